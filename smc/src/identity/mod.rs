//! Who is who: logins, enrolment and keys.
//!
//! A peer first gets a credential from [`auth_endpoint`]: a person a login token, a firewall or a
//! worker a certificate. When it connects with that, [`authentication`] or [`workers`] gives it
//! the attributes that the policy sees.

mod auth_endpoint;
mod authentication;
mod enrolment;
mod id_registry;
mod job_tokens;
mod keyring;
mod keys;
mod locking;
mod oidc;
mod renewal;
mod users;
mod workers;

pub(crate) use self::auth_endpoint::AuthEndpoint;
pub(crate) use self::authentication::Authentication;
pub(crate) use self::enrolment::StoredJoinToken;
pub(crate) use self::id_registry::{claim_id, release_id};
pub(crate) use self::job_tokens::{JobToken, JobTokenKey};
pub(crate) use self::keys::Keys;
pub(crate) use self::renewal::{renew_keys, rotate_token_key};
pub(crate) use self::users::{User, hash_password, still_has_rights};
pub(crate) use self::workers::{Worker, WorkerAuthentication};
