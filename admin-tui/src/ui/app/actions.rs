//! Carries out the actions that views and dialogs return.

use super::App;
use crate::ui::action::{Action, FormKind};
use crate::ui::dialogs::FormDialog;
use crate::ui::message::{Change, Effect, Job, Query};

impl App {
    pub(super) fn perform_all(&mut self, actions: Vec<Action>) {
        for action in actions {
            self.perform(action);
        }
    }

    pub(super) fn perform(&mut self, action: Action) {
        let now = self.context.now;
        match action {
            Action::Ask(query) => self.ask(query),
            Action::Change(change) => self.send_change(change),
            Action::Compute(task) => self.effects.push(Effect::Compute(Job(task))),
            Action::Refresh => self.refresh(),
            Action::LoadFleet => self.load_fleet(),
            Action::FollowEvents => self.follow_events(),
            Action::RefreshFleetSoon => self.context.fleet.refresh_soon(now),

            Action::Open(route) => self.open(route),
            Action::OpenTab(tab) => self.open_tab(tab),
            Action::ReplaceView(screen) => self.replace_view(screen),
            Action::Scroll(motion) => {
                let actions = self.view().scroll(motion);
                self.perform_all(actions);
            }
            Action::BeginFilter => self.begin_filter(),
            Action::Escape => self.escape(),

            Action::Notify(notice) => self.notice = Some((notice, now)),
            Action::ShowText { title, text } => self.dialogs.show_text(title, text),
            Action::UpdateText { title, text } => self.dialogs.update_text(&title, text),
            Action::ShowHelp => self.show_help(),
            Action::Confirm(confirmation) => self.dialogs.confirm(confirmation),
            Action::OpenForm(kind) => self.open_form(kind),
            Action::SetFormBusy => self.dialogs.set_form_busy(),
            Action::CloseForm => self.dialogs.close_form(),

            Action::Draft(action) => self.change_draft(action),
            Action::SelectRule(rule) => {
                self.views.rules.select(&rule, &self.context);
            }
            Action::RememberTrace(values) => self.views.rules.remember_trace(values),
            Action::SetDeployOptions(options) => self.views.plan.set_options(options),
            Action::UndoDeployment(deployment) => {
                self.perform(self.views.history.plan_undo(&deployment, None));
            }

            Action::ActFor { organisation, then } => {
                if self.act_for(organisation) {
                    self.perform_all(then);
                }
            }
            Action::OpenLogin => self.open_login(),
            Action::CloseLogin => self.login = None,
            Action::LogIn {
                name,
                profile,
                ca_file,
                password,
            } => self.effects.push(Effect::LogIn {
                name,
                profile,
                ca_file,
                password,
            }),
            Action::UseProfile(login) => self.ask_to_use_profile(login),
            Action::UseProfileWithoutAsking(login) => self.use_profile(login),
            Action::Quit => self.ask_to_quit(),
            Action::QuitWithoutAsking => self.effects.push(Effect::Quit),
        }
    }

    pub(super) fn ask(&mut self, query: Query) {
        self.effects.push(Effect::Ask(query));
    }

    /// Every change goes through here, so that none gets past `--read-only`.
    pub(super) fn send_change(&mut self, change: Change) {
        if self.context.settings.read_only {
            return;
        }

        if matches!(change, Change::Deploy(_) | Change::Approve(_)) {
            self.views.plan.on_start_requested();
        }
        self.effects.push(Effect::Change(change));
    }

    pub(super) fn refresh(&mut self) {
        self.load_fleet();
        self.follow_events();
        self.load_view();
    }

    pub(super) fn load_fleet(&mut self) {
        if let Some(query) = self.context.fleet.load(self.context.now) {
            self.ask(query);
        }
    }

    pub(super) fn follow_events(&mut self) {
        if let Some(query) = self.context.events.load() {
            self.ask(query);
        }
    }

    pub(super) fn load_view(&mut self) {
        let actions = self.views.get(self.screen).load(&self.context);
        self.perform_all(actions);
    }

    pub(super) fn open_form(&mut self, kind: FormKind) {
        if matches!(kind, FormKind::Save { .. }) && !self.has_edits_to_save() {
            return;
        }

        if let Some(form) = FormDialog::new(kind, &self.context) {
            let actions = self.dialogs.open_form(form, &self.context);
            self.perform_all(actions);
        }
    }
}
