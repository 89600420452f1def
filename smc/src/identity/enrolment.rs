//! Join tokens, and the enrolment that they buy.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use protocol::configure::Register;
use protocol::container::JOIN_TOKENS;
use protocol::gate::{Enrolment, JoinToken};
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{Error, ErrorKind, Handle, Query, Result, Timeout};

use super::id_registry::claim_id;
use super::keys::sha256_hex;
use super::unauthenticated;
use crate::model::records::{Registration, Server};
use crate::model::store::{self, Record, record};
use crate::model::view::OrganisationView;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(86_400);
/// Well within the time that a peer has before it must authenticate.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// What is stored of a join token.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredJoinToken {
    secret_hash: String,
    organisation: String,
    author: String,
    firewall: Option<String>,
    labels: BTreeMap<String, String>,
    uses: u32,
    expires: Timestamp,
}
record!(StoredJoinToken: JOIN_TOKENS, "invite", |this| this.secret_hash);

impl StoredJoinToken {
    /// Returns the token, which is not stored.
    pub(crate) async fn issue(view: &OrganisationView, request: Register) -> Result<String> {
        let Register {
            firewall,
            labels,
            uses,
            lifetime_seconds,
            ..
        } = request;

        let lifetime = lifetime_seconds.map_or(DEFAULT_LIFETIME, Duration::from_secs);
        let expires = Timestamp::now()
            .checked_add(lifetime)
            .map_err(|_| Error::invalid("that lifetime is too long"))?;
        let uses = uses.filter(|_| firewall.is_none()).unwrap_or(1);
        let secret = new_id()?;
        let organisation = view.organisation.clone();

        Self {
            secret_hash: sha256_hex(secret.as_bytes()),
            organisation,
            author: view.author.clone(),
            firewall,
            labels,
            uses,
            expires,
        }
        .store(&view.as_caller)
        .await?;

        let server: Option<Server> = store::get(&view.as_service, Server::KEY).await?;
        let Server { addresses, ca_pem } =
            server.ok_or_else(|| Error::invalid("the database lacks the SMC's address"))?;
        JoinToken {
            addresses,
            ca_pem,
            secret,
        }
        .encode()
    }

    /// Withdraws the tokens that were made for one firewall.
    pub(crate) async fn withdraw(records: &Handle, firewall: &str) -> Result<()> {
        records
            .take(
                JOIN_TOKENS,
                &store::field_is("firewall", firewall)?,
                Timeout::ZERO,
            )
            .await
            .map(drop)
    }

    /// Withdraws the tokens that one admin made.
    pub(super) async fn withdraw_by(records: &Handle, author: &str) -> Result<()> {
        records
            .take(
                JOIN_TOKENS,
                &store::field_is("author", author)?,
                Timeout::ZERO,
            )
            .await
            .map(drop)
    }

    async fn store(&self, space: &Handle) -> Result<()> {
        let left =
            Duration::try_from(self.expires.duration_since(Timestamp::now())).unwrap_or_default();
        space
            .write(
                JOIN_TOKENS,
                [self.entry()?.expiring_in(left)],
                Timeout::ZERO,
            )
            .await
    }
}

/// `certify` makes a firewall's certificate, and returns it with its key's hash.
pub(super) async fn enrol(
    system: &Handle,
    secret: &str,
    name: Option<String>,
    certify: impl FnOnce(&str) -> Result<(String, String)>,
) -> Result<Enrolment> {
    let key = sha256_hex(secret.as_bytes());
    let refusal = || {
        unauthenticated(
            "the join token is used, expired or not from this SMC; get a new one with `smc firewall add`",
        )
    };

    let organisation = store::get::<StoredJoinToken>(system, &key)
        .await?
        .ok_or_else(refusal)?
        .organisation;

    store::atomically(system, |records| async move {
        // Hosts that share a token take turns here.
        let view = OrganisationView::local(records.clone(), &organisation)?;
        let busy = |_| {
            Error::new(
                ErrorKind::Busy,
                "the organisation has other changes under way",
            )
        };

        let revision = tokio::time::timeout(LOCK_TIMEOUT, view.lock_configuration())
            .await
            .map_err(busy)??;
        let taken = records
            .take(JOIN_TOKENS, &Query::key(&key).optional(), Timeout::ZERO)
            .await?;
        let invite = store::decode::<StoredJoinToken>(&taken)?
            .pop()
            .filter(|invite| invite.expires > Timestamp::now());
        let mut invite = invite.ok_or_else(refusal)?;

        let mut registration = match (&invite.firewall, name) {
            (Some(id), _) => store::get(&records, id).await?.ok_or_else(refusal)?,
            // A host that names itself must not step into the labels and rules of a known one.
            (None, Some(id)) => {
                claim_id(&records, "a firewall", &id).await?;

                Registration {
                    id,
                    organisation,
                    labels: invite.labels.clone(),
                    managed: true,
                    ..Registration::default()
                }
            }
            (None, None) => return Err(Error::invalid("this token is for many hosts; add --name")),
        };

        let (certificate_pem, key) = certify(&registration.id)?;
        registration.key = Some(key);
        store::put(&records, std::slice::from_ref(&registration)).await?;
        invite.uses = invite.uses.saturating_sub(1);

        if invite.uses > 0 {
            invite.store(&records).await?;
        }

        if invite.firewall.is_none() {
            view.refresh(revision, None, &format!("{} enrolled", registration.id))
                .await?;
        }

        Ok(Enrolment {
            firewall: registration.id,
            organisation: registration.organisation,
            certificate_pem,
        })
    })
    .await
}
