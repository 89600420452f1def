//! Who is logged in, for which organisation, and whether the SMC can be reached.

use jiff::Timestamp;

use crate::client::{NamedProfile, Profile};
use crate::ui::ids::Organisation;
use crate::ui::message::Identity;

pub(crate) struct Session {
    /// None until the first login.
    pub(crate) login: Option<NamedProfile>,
    /// None until the first connection.
    pub(crate) identity: Option<Identity>,
    /// The one that edits, plans and bans are for.
    pub(crate) organisation: Option<Organisation>,
    pub(crate) connection: Connection,
}

pub(crate) enum Connection {
    Connecting,
    Live,
    Lost { since: Timestamp, cause: String },
    LoggedOut,
}

impl Session {
    pub(super) fn logged_out(organisation: Option<Organisation>) -> Self {
        Self {
            login: None,
            identity: None,
            organisation,
            connection: Connection::LoggedOut,
        }
    }

    pub(crate) fn profile(&self) -> Option<&Profile> {
        self.login.as_ref().map(|login| &login.profile)
    }

    pub(crate) fn is_logged_out(&self) -> bool {
        matches!(self.connection, Connection::LoggedOut)
    }

    /// The organisations that the user belongs to.
    pub(crate) fn affiliations(&self) -> &[String] {
        match &self.identity {
            Some(identity) => identity.attributes.values("affiliation"),
            None => &[],
        }
    }

    /// The value for a request's `organisation`.
    pub(crate) fn organisation_for_request(&self) -> Option<String> {
        self.organisation.as_ref().map(Organisation::to_string)
    }

    /// Whether the session acts for this organisation, or for none in particular.
    pub(crate) fn acts_for(&self, organisation: &str) -> bool {
        self.organisation
            .as_ref()
            .is_none_or(|ours| ours.as_str() == organisation)
    }
}
