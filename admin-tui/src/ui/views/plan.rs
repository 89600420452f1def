//! The plan: which traffic a deployment would allow and block. Deployments start here.
//!
//! [`PlanView::deploy`] makes the request, and `ui/worker.rs` hands it to `client/deploy.rs`.

use protocol::configure::{Goal, Plan, Selection};
use protocol::deploy::{Approve, Deploy, Deployment, Options, State};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::Char;
use ratatui::layout::Rect;
use ratatui::text::{Line, Span};
use ruleset::analysis::ChangeKind;
use space::{Error, ErrorKind, Result};

use super::{View, placeholder};
use crate::client::wording::{self, counted, short_list};
use crate::ui::action::{Action, Confirmation, FormKind};
use crate::ui::context::Context;
use crate::ui::ids::FirewallId;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::{Change, Query};
use crate::ui::remote::Remote;
use crate::ui::widgets::{self, Motion, Pager, Text, cell};
use crate::ui::{describe, theme};

#[derive(Default)]
pub(crate) struct PlanView {
    selection: Selection,
    plan: Remote<Plan>,
    text: Pager,
    shows_diff: bool,
    options: Options,
    /// The id of the deployment whose plan this is, if it awaits approval.
    to_approve: Option<u64>,
    /// A request to deploy or to approve is under way.
    is_starting: bool,
}

impl Keymap for PlanView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(&[Char('d')], "Deploy this plan", Self::deploy)
            .hint_if("deploy", |view, _| view.deployable_plan().is_some())
            .makes_changes(),
        Binding::new(
            &[Char('a')],
            "Approve someone else's plan, which starts it",
            Self::approve,
        )
        .hint_if("approve", |view, _| view.to_approve.is_some())
        .makes_changes(),
        Binding::new(
            &[Char('t')],
            "Switch between the traffic and the text diff",
            Self::toggle_diff,
        )
        .hint_if("text diff", |view, _| view.nonempty_plan().is_some()),
        Binding::new(
            &[Char('o')],
            "Set canaries, waves and what offline hosts do",
            Self::open_options,
        )
        .hint_if("options", |view, _| view.deployable_plan().is_some())
        .makes_changes(),
    ];
}

impl PlanView {
    /// Turns to a new plan, with the default options. No firewalls means all that would change.
    pub(crate) fn show(&mut self, firewalls: &[FirewallId], goal: Goal) {
        let selection = Selection {
            // It is filled in each time that the plan is loaded.
            organisation: None,
            firewalls: firewalls.iter().map(FirewallId::to_string).collect(),
            goal,
        };

        *self = Self {
            selection,
            is_starting: self.is_starting,
            ..Self::default()
        };
    }

    /// Turns to the plan that a deployment was made with.
    pub(crate) fn show_plan_of(&mut self, deployment: &Deployment) {
        self.show(&[], Goal::Deployment(deployment.id));
        if deployment.state == State::AwaitingApproval {
            self.to_approve = Some(deployment.id);
        }
    }

    pub(crate) fn set_options(&mut self, options: Options) {
        self.options = options;
    }

    pub(crate) fn on_plan(&mut self, selection: &Selection, answer: Result<Plan>) {
        if *selection == self.selection {
            self.plan.finish_loading(answer);
            self.update_text();
        }
    }

    pub(crate) fn on_start_requested(&mut self) {
        self.is_starting = true;
    }

    pub(crate) fn on_started(&mut self) {
        self.is_starting = false;
    }

    pub(crate) fn on_start_failed(&mut self, error: &Error, context: &Context) -> Vec<Action> {
        self.is_starting = false;

        let text = describe::failed_change(error);
        let mut actions = vec![Action::show_text("The deployment did not start", text)];
        if error.kind() == ErrorKind::Conflict {
            // The plan may be out of date.
            actions.extend(self.load(context));
        }
        actions
    }

    /// The plan, if it would change anything.
    fn nonempty_plan(&self) -> Option<&Plan> {
        self.plan
            .value
            .as_ref()
            .filter(|plan| !plan.moves.is_empty())
    }

    /// The plan, if it would change anything and is not an existing deployment's.
    fn deployable_plan(&self) -> Option<&Plan> {
        match self.selection.goal {
            Goal::Deployment(_) => None,
            _ => self.nonempty_plan(),
        }
    }

    fn update_text(&mut self) {
        self.text = Pager::new(match &self.plan.value {
            None => Text::new(),
            Some(plan) if self.shows_diff => text_diff(plan),
            Some(plan) => wording::plan(plan)
                .into_iter()
                .map(|(tone, line)| (theme::for_tone(tone), line))
                .collect(),
        });
    }

    /// Asks whether to deploy exactly the plan that is shown.
    fn deploy(&mut self, _: &Context) -> Vec<Action> {
        let Some(plan) = self.deployable_plan() else {
            return Vec::new();
        };
        if self.is_starting {
            return Vec::new();
        }

        let mut text = self.confirmation_text(plan);
        if !plan.offline.is_empty() && !self.options.catch_up {
            let warning = "An offline firewall stops the deployment, unless o lets it catch up.";
            text.push((theme::WARNING, warning.to_owned()));
        }
        let options = describe::deploy_options(&self.options);
        text.push((theme::FAINT, format!("How: {options}.")));

        let (question, yes_label) = match self.selection.goal {
            _ if plan.needs_approval => ("Ask for approval to change", "ask"),
            Goal::Latest => ("Deploy to", "deploy"),
            _ => ("Roll back", "roll back"),
        };
        let request = Deploy {
            selection: self.selection.clone(),
            moves: plan.moves.clone(),
            options: self.options.clone(),
        };

        vec![Action::Confirm(Confirmation {
            title: format!("{question} {}?", counted(plan.moves.len(), "firewall")),
            text,
            yes_label,
            on_yes: vec![Action::Change(Change::Deploy(request))],
        })]
    }

    fn approve(&mut self, context: &Context) -> Vec<Action> {
        let (Some(plan), Some(deployment)) = (self.nonempty_plan(), self.to_approve) else {
            return Vec::new();
        };
        if self.is_starting {
            return Vec::new();
        }

        let request = Approve {
            organisation: context.session.organisation_for_request(),
            deployment,
        };

        vec![Action::Confirm(Confirmation {
            title: format!("Approve and start deployment {deployment}?"),
            text: self.confirmation_text(plan),
            yes_label: "approve",
            on_yes: vec![Action::Change(Change::Approve(request))],
        })]
    }

    fn confirmation_text(&self, plan: &Plan) -> Text {
        let mut text = vec![(theme::STRONG, short_list(&targets(plan)))];
        text.extend(totals(plan));

        if self.text.lines_below() > 0 {
            let lines = counted(self.text.lines_below(), "line");
            text.push((
                theme::WARNING,
                format!("The plan goes on for {lines} below the screen."),
            ));
        }
        text
    }

    fn toggle_diff(&mut self, _: &Context) -> Vec<Action> {
        self.shows_diff = !self.shows_diff;
        self.update_text();
        Vec::new()
    }

    fn open_options(&mut self, _: &Context) -> Vec<Action> {
        let Some(plan) = self.deployable_plan() else {
            return Vec::new();
        };

        vec![Action::OpenForm(FormKind::DeployOptions {
            options: self.options.clone(),
            targets: targets(plan),
        })]
    }

    fn title(&self) -> String {
        let firewalls = match &self.selection.firewalls[..] {
            [] => "all that changed".to_owned(),
            ids => short_list(ids),
        };

        match self.selection.goal {
            Goal::Deployment(id) => format!("Plan of deployment {id}"),
            Goal::Latest => format!("Plan: deploy {firewalls}"),
            Goal::Previous => format!("Plan: roll back {firewalls}"),
            Goal::Revision(revision) => format!("Plan: back to revision {revision} on {firewalls}"),
        }
    }

    fn footer(&self, context: &Context) -> Span<'static> {
        if self.is_starting {
            cell("Starting…", theme::WARNING)
        } else if self.to_approve.is_some() {
            cell(
                "It awaits approval by someone other than its author.",
                theme::WARNING,
            )
        } else if self.deployable_plan().is_none() {
            cell("This is the plan as it was then.", theme::FAINT)
        } else if context.editing.has_unsaved_edits() {
            cell("Your unsaved edits are not in this plan.", theme::WARNING)
        } else {
            let options = describe::deploy_options(&self.options);
            cell(format!("How: {options}"), theme::FAINT)
        }
    }
}

impl View for PlanView {
    fn about(&self) -> &'static str {
        "What would change: + becomes allowed, - becomes blocked, ~ is anything else. Exactly this plan is deployed, to all its firewalls or to none, and a host that loses the SMC goes back by itself."
    }

    fn load(&mut self, context: &Context) -> Vec<Action> {
        if !self.plan.start_loading() {
            return Vec::new();
        }

        self.selection.organisation = context.session.organisation_for_request();
        vec![Action::Ask(Query::Plan(self.selection.clone()))]
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.text.scroll(motion);
        Vec::new()
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let remark = if self.shows_diff {
            "text diff"
        } else {
            "traffic"
        };
        let inner = widgets::pane(frame, area, &self.title(), remark);

        if self.plan.value.is_none() {
            return placeholder::loading_or_error(frame, inner, self.plan.error.as_ref());
        }
        let Some(plan) = self.nonempty_plan() else {
            let advice = "These firewalls have those rules already. Edit and save rules in 2 Rules, or roll back in 4 History.";
            return placeholder::empty(frame, inner, "Nothing to deploy.", advice);
        };

        let [top, rest] = widgets::split_top(inner, 2);
        let [body, bottom] = widgets::split_bottom(rest, 1);

        let mut summary = vec![(theme::STRONG, counted(plan.moves.len(), "firewall"))];
        summary.extend(totals(plan));
        let summary = summary
            .into_iter()
            .map(|(style, text)| cell(text + "   ", style));
        frame.render_widget(Line::from_iter(summary), top);

        frame.render_widget(
            widgets::truncate(self.footer(context), bottom.width),
            bottom,
        );
        self.text.draw(frame, body);
    }
}

fn targets(plan: &Plan) -> Vec<FirewallId> {
    plan.moves
        .iter()
        .map(|planned| FirewallId::new(&planned.firewall))
        .collect()
}

fn text_diff(plan: &Plan) -> Text {
    let mut text = Text::new();
    for group in &plan.groups {
        text.push((theme::STRONG, format!("{}:", group.title)));

        for line in group.text_diff.lines() {
            let style = match line.chars().next() {
                Some('+') => theme::GOOD,
                Some('-') => theme::BAD,
                Some('@') => theme::FAINT,
                _ => theme::PLAIN,
            };
            text.push((style, line.to_owned()));
        }
    }

    text
}

/// The counts of changes, warnings and offline hosts, for those that are not zero.
fn totals(plan: &Plan) -> Text {
    let changes = || plan.groups.iter().flat_map(|group| &group.changes);
    let count = |kind| changes().filter(|change| change.kind == kind).count();
    let allowed = count(ChangeKind::Allowed);
    let blocked = count(ChangeKind::Blocked);
    let others = changes().count() - allowed - blocked;
    let warnings: usize = plan.groups.iter().map(|group| group.warnings.len()).sum();

    let mut text = Text::new();
    if allowed > 0 {
        text.push((theme::GOOD, format!("+ {allowed} allowed")));
    }
    if blocked > 0 {
        text.push((theme::BAD, format!("- {blocked} blocked")));
    }
    if others > 0 {
        text.push((theme::PLAIN, format!("~ {others} other")));
    }
    if warnings > 0 {
        text.push((
            theme::WARNING,
            format!("! {}", counted(warnings, "warning")),
        ));
    }
    if !plan.offline.is_empty() {
        text.push((theme::WARNING, format!("○ {} offline", plan.offline.len())));
    }

    text
}
