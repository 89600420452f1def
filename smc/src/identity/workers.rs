//! The machines that run services for the SMC, as `trustedNode`.
//!
//! A worker's first use of its join token binds the token to its key. From then on the token gets
//! a certificate for that key alone. The worker asks for one each time that it connects, so there
//! is nothing to renew.

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::WORKERS;
use protocol::gate::Enrolment;
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{
    Aspect, Attributes, Change, Credential, Error, Handle, Identity, Query, Result, Space,
};

use super::enrolment::encode_join_token;
use super::id_registry::{claim_id, release_id};
use super::keys::{CertificateHolder, SigningRequest, sha256_hex};
use crate::model::errors::{not_found, unauthenticated};
use crate::model::ids::WorkerId;
use crate::model::store::{self, record};

const JOIN_TOKEN_LIFETIME: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
pub(crate) struct Worker {
    pub(crate) name: WorkerId,
    secret_hash: String,
    /// When its join token expires, unless it has been used.
    join_by: Timestamp,
    /// The SHA-256 of the public key that it enrolled with.
    pub(crate) key: Option<String>,
}
record!(Worker: WORKERS, "worker", key WorkerId = |this| this.name.clone());

impl Worker {
    /// Adds a worker, and returns its join token. One that has the name already is replaced.
    pub(crate) async fn invite(system: &Handle, name: &WorkerId) -> Result<String> {
        if store::take::<Self>(system, name).await?.is_none() {
            claim_id(system, "a worker", name).await?;
        }

        let secret = new_id()?;
        let worker = Self {
            name: name.clone(),
            secret_hash: sha256_hex(secret.as_bytes()),
            join_by: Timestamp::now() + JOIN_TOKEN_LIFETIME,
            key: None,
        };
        store::add(system, &worker).await?;

        encode_join_token(system, secret).await
    }

    pub(crate) async fn remove(system: &Handle, name: &WorkerId) -> Result<()> {
        if store::take::<Self>(system, name).await?.is_none() {
            return Err(not_found(format!("there is no worker `{name}`")));
        }

        release_id(system, name).await
    }

    pub(crate) async fn all(system: &Handle) -> Result<Vec<Self>> {
        store::select(system, Query::all()).await
    }

    /// Grants a certificate to the worker whose join token has this secret.
    pub(super) async fn enrol(
        system: &Handle,
        secret: &str,
        request: &SigningRequest,
    ) -> Result<Enrolment> {
        let query = store::field_is("secret_hash", &sha256_hex(secret.as_bytes()))?;
        let worker: Self = store::select(system, query)
            .await?
            .pop()
            .ok_or_else(unusable_token)?;

        let issued = request.grant(&worker.name)?;
        if worker.key.as_ref() != Some(&issued.key_hash) {
            store::atomically(system, |records| worker.bind_key(records, issued.key_hash)).await?;
        }

        Ok(Enrolment {
            firewall: worker.name.to_string(),
            organisation: String::new(),
            certificate_pem: issued.certificate_pem,
        })
    }

    /// Binds the worker's join token to a key, if it is unused and has not expired.
    async fn bind_key(&self, records: Handle, key_hash: String) -> Result<()> {
        // Of two machines that come at once, only one takes the record.
        let mut current: Self = store::take(&records, &self.name)
            .await?
            .ok_or_else(unusable_token)?;
        let is_usable = current.key.is_none()
            && current.secret_hash == self.secret_hash
            && current.join_by > Timestamp::now();
        if !is_usable {
            return Err(unusable_token());
        }

        current.key = Some(key_hash);
        store::add(&records, &current).await
    }
}

fn unusable_token() -> Error {
    unauthenticated(
        "the worker is removed, or its join token is used, expired or not a worker's; \
         get a new one with `smc worker add`",
    )
}

/// The aspect that authenticates a worker by its certificate. It leaves every other credential to
/// the next aspect.
pub(crate) struct WorkerAuthentication;

impl Aspect for WorkerAuthentication {
    fn authenticate(&self, space: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let Credential::Certificate(certificate) = credential else {
            return None;
        };

        let holder = CertificateHolder::of(certificate).ok()?;
        let worker: Worker = store::committed(space, &WorkerId::new(holder.name)).ok()??;
        if worker.key != Some(holder.key_hash) {
            return None;
        }

        let attributes = Attributes::new()
            .with("userId", worker.name.as_str())
            .with("trustedNode", "true");
        let mut identity = Identity::new(attributes);
        identity.may_delegate = true;

        Some(Ok(identity))
    }

    fn committed(&self, space: &Space, change: &Change) {
        if &*change.container != WORKERS {
            return;
        }

        for entry in &change.removed {
            if let Some(name) = &entry.key {
                space.review(name);
            }
        }
    }
}
