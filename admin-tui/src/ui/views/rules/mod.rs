//! One firewall's effective rules in the draft, and the keys that edit them.

mod builtin;
mod draw;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use protocol::configure::Goal;
use protocol::event::Event;
use protocol::monitor::RuleHits;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Delete, Enter};
use ratatui::layout::Rect;
use ruleset::Origin;
use space::Result;

use super::View;
use crate::ui::action::{Action, Confirmation, DraftAction, FormKind, PacketTask, Route, RuleRef};
use crate::ui::context::Context;
use crate::ui::draft::{Direction, Edit, FieldValues, ListedRule, RuleList, SourceRule};
use crate::ui::ids::FirewallId;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::Remote;
use crate::ui::widgets::{Filter, FilteredList, Motion};
use crate::ui::{describe, theme};

#[derive(Default)]
pub(crate) struct RulesView {
    /// Of the rules in the context's listing.
    list: FilteredList,
    /// Whether each built-in step has a row of its own.
    is_unfolded: bool,
    /// By the names that the SMC counts them under.
    hits: Remote<HashMap<String, RuleHits>>,
    /// What to do once the rules are listed.
    pub(crate) pending_task: Option<PacketTask>,
    /// What was typed into the trace form the last time.
    last_trace: FieldValues,
}

impl Keymap for RulesView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Char('p')],
            "Save any edits, and show the plan",
            Self::open_plan,
        )
        .hint_if("save+plan", Self::has_unsaved_edits),
        Binding::new(&[Char('u')], "Undo the last unsaved edit", |_, _| {
            vec![Action::Draft(DraftAction::UndoLast)]
        })
        .hint_if("undo", Self::has_unsaved_edits)
        .makes_changes(),
        Binding::new(&[Char('a')], "Add a rule", Self::add)
            .hint("add")
            .makes_changes(),
        Binding::new(&[Char('e'), Enter], "Edit the rule", Self::edit)
            .hint("edit")
            .makes_changes(),
        Binding::new(&[Char('d'), Delete], "Delete the rule", Self::delete)
            .hint("delete")
            .makes_changes(),
        Binding::new(
            &[Char('t')],
            "Trace a packet through these rules",
            Self::trace,
        )
        .hint("trace"),
        Binding::new(&[Char('K')], "Move the rule up", Self::move_up)
            .hint("up")
            .makes_changes(),
        Binding::new(&[Char('J')], "Move the rule down", Self::move_down)
            .hint("down")
            .makes_changes(),
        Binding::new(&[Char('E')], "Open its file in $EDITOR", Self::open_editor)
            .hint("editor")
            .makes_changes(),
        Binding::new(
            &[Char('s')],
            "Save the edits on the SMC, as a new revision",
            |_, _| vec![Action::OpenForm(FormKind::Save { then_plan: None })],
        )
        .hint_if("save", Self::has_unsaved_edits)
        .makes_changes(),
        Binding::new(
            &[Char('f')],
            "List what the analysis has found",
            Self::show_findings,
        )
        .hint("findings"),
        Binding::new(
            &[Char('i')],
            "Unfold or fold the built-in steps",
            Self::toggle_folding,
        )
        .hint("built-ins"),
    ];
}

impl RulesView {
    /// Forgets everything but the filter.
    pub(super) fn reset(&mut self) {
        let filter = std::mem::take(&mut self.list.filter);
        *self = Self::default();
        self.list.filter = filter;
    }

    pub(crate) fn on_firewall_changed(&mut self) {
        self.list = FilteredList::default();
        self.hits = Remote::default();
    }

    /// Follows a firewall's first listing, with the cursor on the first rule that can be edited.
    pub(crate) fn on_first_listing(&mut self, context: &Context) {
        self.apply_filter(context);
        self.list
            .select_where(context.editing.rules(), |rule| rule.source.is_some());
    }

    pub(crate) fn on_hits(
        &mut self,
        firewall: &FirewallId,
        answer: Result<Vec<RuleHits>>,
        context: &Context,
    ) {
        if context.editing.firewall.as_ref() != Some(firewall) {
            return;
        }

        let by_rule = |all: Vec<RuleHits>| {
            all.into_iter()
                .map(|hits| (hits.rule.clone(), hits))
                .collect()
        };
        self.hits.finish_loading(answer.map(by_rule));
    }

    pub(crate) fn remember_trace(&mut self, values: FieldValues) {
        self.last_trace = values;
    }

    /// Puts the cursor on a rule, even a filtered or folded one. False if there is no such rule.
    pub(crate) fn select(&mut self, wanted: &RuleRef, context: &Context) -> bool {
        let rules = context.editing.rules();
        let is_wanted = |ListedRule { row, .. }: &ListedRule| {
            row.origin == wanted.origin
                && row.name == wanted.name
                && wanted
                    .chain
                    .as_ref()
                    .is_none_or(|chain| row.chain == *chain)
        };
        if self.list.select_where(rules, is_wanted) {
            return true;
        }

        if wanted.origin == Origin::Builtin && wanted.name != "default" {
            self.is_unfolded = true;
        }
        self.list.filter.text.clear();
        self.apply_filter(context);
        self.list.select_where(rules, is_wanted)
    }

    pub(crate) fn run_task(&mut self, task: PacketTask, context: &Context) -> Vec<Action> {
        match task {
            PacketTask::SelectDecidingRule(event) => self.select_deciding_rule(&event, context),
            PacketTask::DraftAllowRule(event) => vec![Action::OpenForm(FormKind::AllowRule(event))],
            PacketTask::Trace(event) => {
                vec![Action::OpenForm(FormKind::Trace(trace_values(&event)))]
            }
        }
    }

    fn select_deciding_rule(&mut self, event: &Event, context: &Context) -> Vec<Action> {
        let name = event.rule.clone().unwrap_or_default();
        let written = RuleRef {
            origin: event.group.clone().map_or(Origin::Firewall, Origin::Group),
            name: name.clone(),
            chain: None,
        };
        let built_in = RuleRef {
            origin: Origin::Builtin,
            name: name.clone(),
            chain: event.chain.clone(),
        };

        if self.select(&written, context) || self.select(&built_in, context) {
            return Vec::new();
        }
        vec![Action::warn(format!(
            "{name} is not among the saved rules: it is a ban, or has been deleted."
        ))]
    }

    fn load_hits(&mut self, context: &Context) -> Vec<Action> {
        let Some(firewall) = &context.editing.firewall else {
            return Vec::new();
        };
        if !self.hits.start_loading() {
            return Vec::new();
        }
        vec![Action::Ask(Query::Hits(firewall.clone()))]
    }

    fn has_unsaved_edits(&self, context: &Context) -> bool {
        context.editing.has_unsaved_edits()
    }

    fn selected<'a>(&self, context: &'a Context) -> Option<&'a ListedRule> {
        self.list.selected(context.editing.rules())
    }

    fn selected_source(&self, context: &Context) -> Option<Arc<SourceRule>> {
        self.selected(context)?.source.clone()
    }

    /// The action for the selected rule, or a warning if that is a built-in step.
    fn if_editable(
        &self,
        context: &Context,
        action: impl FnOnce(&ListedRule, Arc<SourceRule>) -> Action,
    ) -> Vec<Action> {
        let Some(selected) = self.selected(context) else {
            return Vec::new();
        };

        vec![match &selected.source {
            Some(source) => action(selected, source.clone()),
            None => Action::warn(
                "This step comes from the firewall's settings; E opens them in your editor.",
            ),
        }]
    }

    fn add(&mut self, context: &Context) -> Vec<Action> {
        let after = self.selected_source(context).filter(|rule| {
            rule.owner.origin() == Origin::Firewall && rule.list == RuleList::Filter
        });
        let chain = self.selected(context).map(|rule| rule.row.chain.clone());
        vec![Action::OpenForm(FormKind::NewRule { after, chain })]
    }

    fn edit(&mut self, context: &Context) -> Vec<Action> {
        self.if_editable(context, |_, rule| {
            Action::OpenForm(FormKind::EditRule(rule))
        })
    }

    fn delete(&mut self, context: &Context) -> Vec<Action> {
        self.if_editable(context, |ListedRule { row, .. }, rule| {
            let mut text = vec![(theme::for_action(&row.action), describe::rule(row))];
            text.extend(describe::group_warning(&rule.owner, context));

            Action::Confirm(Confirmation {
                title: format!("Delete {} of {}?", rule.name, rule.owner),
                text,
                yes_label: "delete",
                on_yes: vec![Action::Draft(DraftAction::Apply(Edit::Delete { rule }))],
            })
        })
    }

    fn move_up(&mut self, context: &Context) -> Vec<Action> {
        self.move_rule(Direction::Up, context)
    }

    fn move_down(&mut self, context: &Context) -> Vec<Action> {
        self.move_rule(Direction::Down, context)
    }

    fn move_rule(&self, direction: Direction, context: &Context) -> Vec<Action> {
        self.if_editable(context, |_, rule| {
            Action::Draft(DraftAction::Apply(Edit::Move { rule, direction }))
        })
    }

    fn open_editor(&mut self, context: &Context) -> Vec<Action> {
        let rule = self.selected_source(context);
        vec![Action::Draft(DraftAction::OpenEditor(rule))]
    }

    fn trace(&mut self, _: &Context) -> Vec<Action> {
        vec![Action::OpenForm(FormKind::Trace(self.last_trace.clone()))]
    }

    /// Plans for this firewall. With unsaved edits, it plans for all that they affect.
    fn open_plan(&mut self, context: &Context) -> Vec<Action> {
        let firewalls = match &context.editing.firewall {
            Some(id) if !context.editing.has_unsaved_edits() => vec![id.clone()],
            _ => Vec::new(),
        };

        vec![Action::Open(Route::Plan {
            firewalls,
            goal: Goal::Latest,
        })]
    }

    fn show_findings(&mut self, context: &Context) -> Vec<Action> {
        let editing = &context.editing;
        let (Some(id), Some(_)) = (&editing.firewall, &editing.findings) else {
            return Vec::new();
        };

        let mut text = describe::findings(editing.firewall_findings());
        if text.is_empty() {
            text.push((
                theme::GOOD,
                "The analysis has found nothing wrong.".to_owned(),
            ));
        }
        vec![Action::show_text(format!("Findings for {id}"), text)]
    }

    fn toggle_folding(&mut self, context: &Context) -> Vec<Action> {
        let selected = self.selected(context);
        self.is_unfolded = !self.is_unfolded;
        self.apply_filter(context);

        if let Some(selected) = selected {
            self.list
                .select_where(context.editing.rules(), |rule| rule.row == selected.row);
        }
        Vec::new()
    }
}

impl View for RulesView {
    fn about(&self) -> &'static str {
        "The rules that a packet meets, in order; the first match wins. The path to the SMC, failsafe SSH and bans come before them. Edits stay here (*) until you save them, and reach no host until you deploy."
    }

    fn load(&mut self, context: &Context) -> Vec<Action> {
        let mut actions = Vec::new();
        if context.editing.firewall.is_some() && !context.editing.has_unsaved_edits() {
            actions.push(Action::Draft(DraftAction::Pull));
        }
        actions.extend(self.load_hits(context));
        actions
    }

    fn poll(&mut self, context: &Context) -> Vec<Action> {
        let editing = &context.editing;
        let firewall = editing
            .firewall
            .as_ref()
            .and_then(|id| context.fleet.find(id));
        let latest_revision = firewall.and_then(|firewall| firewall.pushed_revision);
        let is_outdated = match (&editing.draft, latest_revision) {
            (Some(draft), Some(latest)) => draft.pulled.revision < latest,
            _ => false,
        };

        if is_outdated || editing.is_pushed {
            self.load(context)
        } else {
            self.load_hits(context)
        }
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.list.scroll(motion);
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.list.filter)
    }

    fn apply_filter(&mut self, context: &Context) {
        let rules = context.editing.rules();
        let mut rows = self.list.filter.select(rules, draw::search_text);

        if !self.is_unfolded {
            // The first of each run of built-in steps stands for the others.
            rows.dedup_by(|later, first| {
                *later < *first + builtin::foldable_steps(&rules[*first..]).len()
            });
        }
        self.list.set_rows(rows);
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        draw::draw(self, frame, area, context);
    }
}

/// The trace form's values for the packet that an event reports.
fn trace_values(event: &Event) -> FieldValues {
    let values = [
        ("from", event.from.as_ref().map(IpAddr::to_string)),
        ("to", event.to.as_ref().map(IpAddr::to_string)),
        ("service", event.service.clone()),
        ("chain", event.chain.clone()),
    ];

    values
        .into_iter()
        .filter_map(|(key, text)| Some((key, text?)))
        .collect()
}
