//! The machines that run services for the SMC, as `trustedNode`.
//!
//! A worker's first use of its join token binds the token to its key. From then on the token buys
//! a certificate for that key alone, and the worker asks for one each time that it connects, so
//! there is nothing to renew.

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::WORKERS;
use protocol::gate::{Enrolment, JoinToken};
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{
    Aspect, Attributes, Change, Credential, Error, ErrorKind, Handle, Identity, Query, Result,
    Space,
};

use super::id_registry::{claim_id, release_id};
use super::keys::{CertificateHolder, sha256_hex};
use super::unauthenticated;
use crate::model::records::Server;
use crate::model::store::{self, record};

const JOIN_TOKEN_LIFETIME: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
pub(crate) struct Worker {
    pub(crate) name: String,
    secret_hash: String,
    join_by: Timestamp,
    /// The SHA-256 of the public key that it enrolled with.
    pub(crate) key: Option<String>,
}
record!(Worker: WORKERS, "worker", |this| this.name);

impl Worker {
    /// Returns the join token. A worker that has the name already is replaced.
    pub(crate) async fn invite(system: &Handle, name: &str) -> Result<String> {
        if store::take::<Self>(system, name).await?.is_none() {
            claim_id(system, "a worker", name).await?;
        }

        let secret = new_id()?;
        let worker = Self {
            name: name.to_owned(),
            secret_hash: sha256_hex(secret.as_bytes()),
            join_by: Timestamp::now() + JOIN_TOKEN_LIFETIME,
            key: None,
        };
        store::add(system, &worker).await?;

        let Server { addresses, ca_pem } = Server::load(system).await?;
        JoinToken {
            addresses,
            ca_pem,
            secret,
        }
        .encode()
    }

    pub(crate) async fn remove(system: &Handle, name: &str) -> Result<()> {
        let unknown = || Error::new(ErrorKind::NotFound, format!("there is no worker `{name}`"));
        store::take::<Self>(system, name)
            .await?
            .ok_or_else(unknown)?;
        release_id(system, name).await
    }

    pub(crate) async fn all(system: &Handle) -> Result<Vec<Self>> {
        store::select(system, Query::all()).await
    }

    /// `certify` makes a certificate in a name, and gives its key's hash.
    pub(super) async fn enrol(
        system: &Handle,
        secret: &str,
        certify: impl FnOnce(&str) -> Result<(String, String)>,
    ) -> Result<Enrolment> {
        let refusal = || {
            unauthenticated(
                "the worker is removed, or its join token is used, expired or not a worker's; \
                 get a new one with `smc worker add`",
            )
        };

        let secret_hash = &sha256_hex(secret.as_bytes());
        let found = store::select::<Self>(system, store::field_is("secret_hash", secret_hash)?);
        let worker = found.await?.pop().ok_or_else(refusal)?;
        let (certificate_pem, key) = certify(&worker.name)?;

        if worker.key.as_ref() != Some(&key) {
            let name = &worker.name;
            store::atomically(system, |system| async move {
                // Of two that come at once, one takes it.
                let unused = store::take::<Self>(&system, name).await?.filter(|worker| {
                    worker.key.is_none()
                        && worker.secret_hash == *secret_hash
                        && worker.join_by > Timestamp::now()
                });

                store::add(
                    &system,
                    &Self {
                        key: Some(key),
                        ..unused.ok_or_else(refusal)?
                    },
                )
                .await
            })
            .await?;
        }

        Ok(Enrolment {
            firewall: worker.name,
            organisation: String::new(),
            certificate_pem,
        })
    }
}

/// Knows a worker by its certificate, and leaves every other credential to the next aspect.
pub(crate) struct WorkerAuthentication;

impl Aspect for WorkerAuthentication {
    fn authenticate(&self, space: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let Credential::Certificate(certificate) = credential else {
            return None;
        };

        let holder = CertificateHolder::of(certificate).ok()?;
        let worker: Worker = store::committed(space, &holder.name).ok()??;
        worker.key.filter(|key| *key == holder.key)?;

        let mut identity = Identity::new(
            Attributes::new()
                .with("userId", worker.name)
                .with("trustedNode", "true"),
        );
        identity.may_delegate = true;

        Some(Ok(identity))
    }

    fn committed(&self, space: &Space, change: &Change) {
        if &*change.container == WORKERS {
            let names = change
                .removed
                .iter()
                .filter_map(|entry| entry.key.as_deref());
            names.for_each(|name| space.review(name));
        }
    }
}
