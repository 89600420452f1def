//! Hands each message to the view, the dialog or the part of the context that it is for.

use ipnet::IpNet;
use jiff::Timestamp;
use protocol::deploy::{BanOutcome, Deployment};
use protocol::monitor::{Firewall, Page};
use space::{Error, Explanation, Result};

use super::App;
use crate::client::wording;
use crate::ui::action::Action;
use crate::ui::context::event_log::may_change_fleet;
use crate::ui::context::session::Connection;
use crate::ui::dialogs::FormDialog;
use crate::ui::ids::FirewallId;
use crate::ui::message::{Computed, Effect, Message};
use crate::ui::screen::Screen;
use crate::ui::views::View;
use crate::ui::{describe, theme};

const NOTICE_SECONDS: i64 = 8;
const VIEW_POLL_SECONDS: i64 = 3;

impl App {
    pub(super) fn dispatch(&mut self, message: Message) {
        let Self { views, context, .. } = self;
        match message {
            Message::Input(event) => self.on_input(event),
            Message::Tick(now) => self.on_tick(now),

            Message::Profiles(profiles) => self.on_profiles(profiles),
            Message::LoggedIn(outcome) => self.on_logged_in(outcome),
            Message::Connected(answer) => self.on_connected(answer),

            Message::Firewalls(answer) => self.on_firewalls(answer),
            Message::Details(answer) => {
                let action = views.fleet.on_details(answer, context);
                self.perform(action);
            }
            Message::PastEvents(answer) => self.on_past_events(answer),
            Message::NewEvents(answer) => self.on_new_events(answer),

            Message::Pulled(answer) => self.on_pulled(answer),
            Message::Pushed(answer) => self.on_pushed(answer),
            Message::Computed(Computed(output)) => self.on_computed(output),
            Message::Edited(text) => self.on_editor_closed(text),
            Message::Hits(firewall, answer) => views.rules.on_hits(&firewall, answer, context),

            Message::Plan(selection, answer) => views.plan.on_plan(&selection, answer),
            Message::DeploymentStarted(answer) => self.on_deployment_started(answer),
            Message::DeploymentUpdated(answer) => {
                let actions = views.progress.on_update(answer, self.screen, context);
                self.perform_all(actions);
            }
            Message::Cancelled(Ok(())) => self.load_view(),
            Message::Cancelled(Err(error)) => self.show_failed_change("Not aborted", &error),
            Message::History(firewall, answer) => {
                let firewall = firewall.map(FirewallId::new);
                views.history.on_history(firewall, answer, context);
            }

            Message::Bans(answer) => views.bans.on_bans(answer, context),
            Message::BanSet {
                address,
                lift: false,
                outcome,
            } => self.on_banned(address, outcome),
            Message::BanSet {
                address,
                lift: true,
                outcome,
            } => self.on_unbanned(address, outcome),

            Message::Permissions(answer) => views.permissions.on_permissions(answer),
            Message::Policy(answer) => views.policy.on_policy(answer, context),
            Message::Explained(answer) => self.on_explained(answer),
            Message::Audit(before, answer) => views.audit.on_page(before, answer, context),
        }
    }

    pub(super) fn show_failed_change(&mut self, title: &str, error: &Error) {
        self.dialogs
            .show_text(title, describe::failed_change(error));
    }

    fn on_tick(&mut self, now: Timestamp) {
        self.context.now = now;
        self.notice
            .take_if(|(_, since)| now.as_second() - since.as_second() >= NOTICE_SECONDS);
        self.context.events.tick(now);
        self.views.events.on_tick(&self.context.events);

        match self.context.session.connection {
            // The user may log in from another terminal.
            Connection::LoggedOut => self.effects.push(Effect::LoadProfiles),
            Connection::Connecting | Connection::Lost { .. } => self.connect(),
            Connection::Live => self.poll(now),
        }
    }

    fn poll(&mut self, now: Timestamp) {
        if self.context.fleet.is_poll_due(now) {
            self.load_fleet();
        }
        if self.context.events.should_retry() {
            self.follow_events();
        }

        // A deployment is followed from every view, so that its outcome reaches the user.
        if self.views.progress.is_running() {
            let actions = self.views.progress.poll(&self.context);
            self.perform_all(actions);
        }

        if now.as_second() % VIEW_POLL_SECONDS == 0 {
            let actions = self.views.get(self.screen).poll(&self.context);
            self.perform_all(actions);
        }
    }

    fn on_firewalls(&mut self, answer: Result<Vec<Firewall>>) {
        let selected = self.views.fleet.selected_id(&self.context);
        self.context.fleet.firewalls.finish_loading(answer);
        self.views
            .fleet
            .on_fleet_changed(selected.as_ref(), &self.context);
    }

    fn on_past_events(&mut self, answer: Result<Page>) {
        let log = &mut self.context.events;
        log.tick(self.context.now);

        match answer {
            Ok(page) => {
                for query in log.add_past(page) {
                    self.ask(query);
                }
                self.views.events.on_past_events(&self.context.events);
            }
            // Once the first page has come, the log does without older ones.
            Err(_) if log.is_loaded() => {}
            Err(error) => log.fail(error),
        }
    }

    fn on_new_events(&mut self, answer: Result<Page>) {
        let page = match answer {
            Ok(page) => page,
            Err(error) => return self.context.events.fail(error),
        };

        if page.events.iter().any(may_change_fleet) {
            self.context.fleet.refresh_soon(self.context.now);
        }

        let log = &mut self.context.events;
        let first_new = log.numbers().end;
        log.add_new(page);
        self.views.events.on_new_events(first_new, log);

        self.follow_events();
    }

    fn on_deployment_started(&mut self, answer: Result<Deployment>) {
        let deployment = match answer {
            Ok(deployment) => deployment,
            Err(error) => {
                let actions = self.views.plan.on_start_failed(&error, &self.context);
                return self.perform_all(actions);
            }
        };

        self.views.plan.on_started();
        self.views.fleet.clear_marks();
        self.notice = None;

        let actions = self.views.progress.watch(deployment, &self.context);
        self.perform_all(actions);
        if self.screen == Screen::Plan {
            self.replace_view(Screen::Progress);
        }
    }

    fn on_banned(&mut self, address: IpNet, answer: Result<BanOutcome>) {
        match (answer, self.dialogs.busy_form()) {
            (Ok(outcome), form) => {
                if matches!(form, Some(FormDialog::Ban(_))) {
                    self.dialogs.close_form();
                }
                self.report_ban("Banned", address, &outcome);
            }
            (Err(error), Some(form @ FormDialog::Ban(_))) => form.on_request_failed(&error),
            (Err(error), _) => self.show_failed_change("Not banned", &error),
        }
    }

    fn on_unbanned(&mut self, address: IpNet, answer: Result<BanOutcome>) {
        match answer {
            Ok(outcome) => self.report_ban("Unbanned", address, &outcome),
            Err(error) => self.show_failed_change("The ban is not lifted", &error),
        }
    }

    fn report_ban(&mut self, verb: &str, address: IpNet, outcome: &BanOutcome) {
        let report = format!(
            "{verb} {}: {}.",
            describe::network(address),
            wording::ban(outcome)
        );
        if outcome.refusing.is_empty() {
            self.perform(Action::inform(report));
        } else {
            let text = vec![(theme::WARNING, report)];
            self.dialogs.show_text("Not on every firewall", text);
        }

        let actions = self.views.bans.load(&self.context);
        self.perform_all(actions);
    }

    fn on_explained(&mut self, answer: Result<Explanation>) {
        if let Some(FormDialog::Explain(form)) = self.dialogs.busy_form() {
            let actions = form.on_explained(answer);
            self.perform_all(actions);
        }
    }
}
