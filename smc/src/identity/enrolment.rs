//! Join tokens, and the enrolment of the firewalls that show one.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use protocol::configure::Register;
use protocol::container::JOIN_TOKENS;
use protocol::gate::{Enrolment, JoinToken};
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{Error, ErrorKind, Handle, Result, Timeout};

use super::id_registry::claim_id;
use super::keys::{SigningRequest, sha256_hex};
use crate::model::errors::unauthenticated;
use crate::model::ids::{FirewallId, OrganisationId, UserId};
use crate::model::records::{Registration, Server};
use crate::model::store::{self, Record, record};
use crate::model::view::OrganisationView;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(86_400);
/// How long an enrolment waits for other changes to the organisation. It is well within the time
/// that a peer has to authenticate.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// What is stored of a join token.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredJoinToken {
    secret_hash: String,
    organisation: OrganisationId,
    author: UserId,
    /// The firewall that it is for. With `None`, each host that uses it names itself.
    firewall: Option<FirewallId>,
    /// The labels of a host that names itself.
    labels: BTreeMap<String, String>,
    /// How many more hosts may use it.
    uses: u32,
    expires: Timestamp,
}
record!(StoredJoinToken: JOIN_TOKENS, "invite", key String = |this| this.secret_hash.clone());

impl StoredJoinToken {
    /// Makes a join token, and returns it. Of its secret, only the hash is stored.
    pub(crate) async fn issue(view: &OrganisationView, request: Register) -> Result<String> {
        let lifetime = request
            .lifetime_seconds
            .map_or(DEFAULT_LIFETIME, Duration::from_secs);
        let expires = Timestamp::now()
            .checked_add(lifetime)
            .map_err(|_| Error::invalid("that lifetime is too long"))?;
        let uses = match request.firewall {
            Some(_) => 1,
            None => request.uses.unwrap_or(1),
        };

        let secret = new_id()?;
        let stored = Self {
            secret_hash: sha256_hex(secret.as_bytes()),
            organisation: view.organisation.clone(),
            author: view.author.clone(),
            firewall: request.firewall.map(FirewallId::new),
            labels: request.labels,
            uses,
            expires,
        };
        stored.write(&view.as_caller).await?;

        encode_join_token(&view.as_service, secret).await
    }

    /// Withdraws the tokens that were made for one firewall.
    pub(crate) async fn withdraw(records: &Handle, firewall: &FirewallId) -> Result<()> {
        let query = store::field_is("firewall", firewall.as_str())?;
        records.take(JOIN_TOKENS, &query, Timeout::ZERO).await?;
        Ok(())
    }

    /// Withdraws the tokens that one admin made.
    pub(super) async fn withdraw_by(records: &Handle, author: &UserId) -> Result<()> {
        let query = store::field_is("author", author.as_str())?;
        records.take(JOIN_TOKENS, &query, Timeout::ZERO).await?;
        Ok(())
    }

    /// Stores it, in an entry that expires with it.
    async fn write(&self, space: &Handle) -> Result<()> {
        let time_left = Duration::try_from(self.expires.duration_since(Timestamp::now()));
        let entry = self.entry()?.expiring_in(time_left.unwrap_or_default());
        space.write(JOIN_TOKENS, [entry], Timeout::ZERO).await
    }
}

/// The text of a join token: its secret, with the SMC's addresses and CA.
pub(super) async fn encode_join_token(records: &Handle, secret: String) -> Result<String> {
    let Server { addresses, ca_pem } = Server::load(records).await?;
    let token = JoinToken {
        addresses,
        ca_pem,
        secret,
    };
    token.encode()
}

/// Spends one use of a join token on a firewall's certificate. `name` counts only with a token that
/// is for many hosts.
pub(super) async fn enrol(
    system: &Handle,
    secret: &str,
    name: Option<FirewallId>,
    request: &SigningRequest,
) -> Result<Enrolment> {
    let key = sha256_hex(secret.as_bytes());
    let token: StoredJoinToken = store::get(system, &key).await?.ok_or_else(unusable_token)?;
    let organisation = token.organisation;

    store::atomically(system, |records| async move {
        // Hosts that share a token wait for each other here.
        let view = OrganisationView::local(records.clone(), &organisation)?;
        let counter = match tokio::time::timeout(LOCK_TIMEOUT, view.lock_configuration()).await {
            Ok(locked) => locked?,
            Err(_) => {
                return Err(Error::new(
                    ErrorKind::Busy,
                    "the organisation has other changes under way",
                ));
            }
        };

        let mut token = match store::take::<StoredJoinToken>(&records, &key).await? {
            Some(token) if token.expires > Timestamp::now() => token,
            _ => return Err(unusable_token()),
        };

        let mut host = registration_for(&view, &token, name).await?;
        let issued = request.grant(&host.id)?;
        host.key = Some(issued.key_hash);
        store::put(&records, &host).await?;

        token.uses = token.uses.saturating_sub(1);
        if token.uses > 0 {
            token.write(&records).await?;
        }

        if token.firewall.is_none() {
            view.resolve_again(counter, None, &format!("{} enrolled", host.id))
                .await?;
        }

        Ok(Enrolment {
            firewall: host.id.to_string(),
            organisation: host.organisation.to_string(),
            certificate_pem: issued.certificate_pem,
        })
    })
    .await
}

/// The firewall that a token is for, or a new one for a host that names itself.
async fn registration_for(
    view: &OrganisationView,
    token: &StoredJoinToken,
    name: Option<FirewallId>,
) -> Result<Registration> {
    if let Some(id) = &token.firewall {
        return store::get(&view.as_service, id)
            .await?
            .ok_or_else(unusable_token);
    }

    // The id must be new, so that the host cannot take over the labels and rules of a known one.
    let id = name.ok_or_else(|| Error::invalid("this token is for many hosts; add --name"))?;
    claim_id(&view.as_service, "a firewall", &id).await?;

    Ok(Registration {
        labels: token.labels.clone(),
        managed: true,
        ..Registration::new(id, view.organisation.clone())
    })
}

fn unusable_token() -> Error {
    unauthenticated(
        "the join token is used, expired or not from this SMC; get a new one with `smc firewall add`",
    )
}
