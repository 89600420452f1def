//! Logging in, keeping the connection, changing organisation, and quitting.

use space::{Error, ErrorKind, Result};

use super::App;
use crate::client::wording::counted;
use crate::client::{NamedProfile, Profile, Profiles};
use crate::ui::action::{Action, Confirmation};
use crate::ui::context::editing::Editing;
use crate::ui::context::session::Connection;
use crate::ui::describe;
use crate::ui::dialogs::Login;
use crate::ui::ids::{FirewallId, Organisation};
use crate::ui::message::{Effect, Identity, Query};
use crate::ui::remote::is_connection_error;

impl App {
    pub(super) fn start_session(&mut self, profiles: Profiles, name: Option<&str>) {
        match profiles.choose_named(name).ok() {
            Some(chosen) if chosen.profile.has_valid_token(self.context.now) => {
                self.use_profile(chosen)
            }
            chosen => {
                let name = chosen.as_ref().map(|chosen| chosen.name.as_str());
                self.login = Some(Login::at_start(profiles, name));
            }
        }
    }

    pub(super) fn open_login(&mut self) {
        self.login = Some(Login::during_session(&self.context));
        self.effects.push(Effect::LoadProfiles);
    }

    pub(super) fn on_profiles(&mut self, profiles: Profiles) {
        if let Some(login) = &mut self.login {
            let actions = login.on_profiles(profiles, &self.context);
            self.perform_all(actions);
        }
    }

    pub(super) fn on_logged_in(&mut self, outcome: Result<(String, Profile)>) {
        if let Some(login) = &mut self.login {
            let outcome = outcome.map(|(name, profile)| NamedProfile { name, profile });
            let actions = login.on_logged_in(outcome);
            self.perform_all(actions);
        }
    }

    pub(super) fn ask_to_use_profile(&mut self, login: NamedProfile) {
        if self.is_current_user(&login.profile) {
            self.use_profile(login);
        } else {
            self.confirm_losing_edits("Change profile", Action::UseProfileWithoutAsking(login));
        }
    }

    /// The same user goes on where they were. Another starts afresh, and sees nothing of the first.
    pub(super) fn use_profile(&mut self, login: NamedProfile) {
        if self.is_current_user(&login.profile) {
            self.effects.push(Effect::RenewToken(login.profile.clone()));
        } else {
            *self = Self::new(self.context.settings.clone(), self.context.now);
            self.effects.push(Effect::SwitchUser(login.profile.clone()));
        }

        self.login = None;
        self.context.session.login = Some(login);
        self.context.session.connection = Connection::Connecting;
        self.connect();
    }

    fn is_current_user(&self, profile: &Profile) -> bool {
        let current = self.context.session.profile();
        current.is_some_and(|current| current.is_same_user(profile))
    }

    pub(super) fn connect(&mut self) {
        if !self.is_connecting {
            self.is_connecting = true;
            self.ask(Query::Identity);
        }
    }

    pub(super) fn on_connected(&mut self, answer: Result<Identity>) {
        self.is_connecting = false;

        let identity = match answer {
            Ok(identity) => identity,
            Err(error) => return self.lose_connection(&error),
        };
        if matches!(self.context.session.connection, Connection::Lost { .. }) {
            self.perform(Action::inform("Connected again."));
        }

        let session = &mut self.context.session;
        session.identity = Some(identity);
        session.connection = Connection::Live;
        if session.organisation.is_none() {
            session.organisation = session.affiliations().first().map(Organisation::new);
        }

        self.refresh();
    }

    /// Any request may be the first to find that the connection or the login has ended.
    pub(super) fn on_request_error(&mut self, error: &Error) {
        if is_connection_error(error) {
            self.lose_connection(error);
        }
    }

    fn lose_connection(&mut self, error: &Error) {
        let connection = &mut self.context.session.connection;
        let since = match connection {
            Connection::LoggedOut => return,
            Connection::Lost { since, .. } => *since,
            Connection::Connecting | Connection::Live => self.context.now,
        };

        if error.kind() == ErrorKind::Unauthenticated {
            *connection = Connection::LoggedOut;
            self.open_login();
        } else {
            let cause = error.to_string();
            *connection = Connection::Lost { since, cause };
        }
    }

    /// Makes this the organisation that the session acts for. False if that would lose edits.
    pub(super) fn act_for(&mut self, organisation: Organisation) -> bool {
        let current = self.context.session.organisation.as_ref();
        if organisation.as_str().is_empty() || current == Some(&organisation) {
            return true;
        }

        if self.context.editing.has_unsaved_edits() {
            self.perform(Action::warn(
                "That is another organisation's. Save or undo your edits first.",
            ));
            return false;
        }

        self.context.session.organisation = Some(organisation);
        self.context.editing = Editing::default();
        self.views.forget_organisation();
        true
    }

    /// As [`Self::act_for`], for a firewall's organisation. An unknown firewall changes nothing.
    pub(super) fn act_for_owner_of(&mut self, firewall: &FirewallId) -> bool {
        match self.context.fleet.organisation_of(firewall) {
            Some(organisation) => self.act_for(organisation),
            None => true,
        }
    }

    pub(super) fn ask_to_quit(&mut self) {
        if self.dialogs.is_confirmation_on_top() {
            self.dialogs.close_top();
        }
        self.confirm_losing_edits("Quit", Action::QuitWithoutAsking);
    }

    /// Performs the action at once if there are no unsaved edits, and otherwise asks first.
    fn confirm_losing_edits(&mut self, what: &str, action: Action) {
        let edits = self.context.editing.unsaved_edits();
        if edits.is_empty() {
            return self.perform(action);
        }

        self.dialogs.confirm(Confirmation {
            title: format!("{what}, and lose {}?", counted(edits.len(), "unsaved edit")),
            text: describe::edits(edits),
            yes_label: "lose them",
            on_yes: vec![action],
        });
    }
}
