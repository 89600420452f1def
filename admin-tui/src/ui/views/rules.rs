//! One firewall's effective rules, and the draft that edits them.

use std::collections::HashMap;
use std::sync::Arc;

use protocol::configure::{Goal, Pull, Pulled};
use protocol::monitor::RuleHits;
use ratatui::crossterm::event::KeyCode::{Char, Delete, Enter};
use ruleset::Origin;
use ruleset::analysis::Finding;
use space::{Error, Result};

use super::{Screen, View, fleet, plan, rule_form, rules_table, saving, trace};
use crate::client::wording::counted;
use crate::ui::app::Remote;
use crate::ui::dialog::Dialog;
use crate::ui::draft::{
    Computed, Draft, Edit, EditError, Job, ListedRule, Listing, Outcome, Owner, SourceRule, Task,
};
use crate::ui::keys::bind;
use crate::ui::widgets::{Cursor, Text, WordFilter};
use crate::ui::{App, Effect, Query, theme};

pub(super) const VIEW: View = View {
    tab: 1,
    about: "The rules that a packet meets, in order; the first match wins. The path to the SMC, failsafe SSH and bans come before them. Edits stay here (*) until you save them, and reach no host until you deploy.",
    keys: &[
        bind(
            &[Char('p')],
            "save+plan",
            "Save any edits, and show the plan",
            plan_it,
        )
        .hinted_if(|app| app.rules.unsaved() > 0),
        bind(&[Char('u')], "undo", "Undo the last unsaved edit", undo)
            .changing()
            .hinted_if(|app| app.rules.unsaved() > 0),
        bind(&[Char('a')], "add", "Add a rule", rule_form::add).changing(),
        bind(
            &[Char('e'), Enter],
            "edit",
            "Edit the rule",
            rule_form::edit,
        )
        .changing(),
        bind(&[Char('d'), Delete], "delete", "Delete the rule", delete).changing(),
        bind(
            &[Char('t')],
            "trace",
            "Trace a packet through these rules",
            |app| trace::open(app, None),
        ),
        bind(&[Char('K')], "up", "Move the rule up", |app| {
            shift(app, true)
        })
        .changing(),
        bind(&[Char('J')], "down", "Move the rule down", |app| {
            shift(app, false)
        })
        .changing(),
        bind(
            &[Char('E')],
            "editor",
            "Open its file in $EDITOR",
            saving::open_editor,
        )
        .changing(),
        bind(
            &[Char('s')],
            "save",
            "Save the edits on the SMC, as a new revision",
            |app| saving::open(app, None),
        )
        .changing()
        .hinted_if(|app| app.rules.unsaved() > 0),
        bind(
            &[Char('f')],
            "findings",
            "List what the analysis has found",
            rules_table::show_findings,
        ),
        bind(
            &[Char('i')],
            "built-ins",
            "Unfold or fold the built-in steps",
            |app| {
                let selected = app.rules.selected().map(|line| line.row.clone());
                app.rules.is_unfolded ^= true;
                arrange(app);
                point_at(app, |line| Some(&line.row) == selected.as_ref());
            },
        ),
    ],
    draw: rules_table::draw,
    scroll: |app, motion| app.rules.cursor.scroll(motion, app.rules.shown.len()),
    load,
    poll: Some(poll),
    filter: Some(arrange),
};

#[derive(Default)]
pub(crate) struct Rules {
    pub(super) firewall: Option<String>,
    pub(super) pull: Remote<()>,
    pub(super) draft: Option<Arc<Draft>>,
    /// The cause of the draft that is being built.
    building: Option<Cause>,
    /// It came while a draft was being built.
    is_pull_missed: bool,
    pub(super) listing: Option<Listing>,
    /// Places in the sheet.
    pub(super) shown: Vec<usize>,
    pub(super) cursor: Cursor,
    /// Otherwise one row stands for each run of the steps that every firewall has.
    pub(super) is_unfolded: bool,
    /// What to do once the sheet is there.
    arrival: Option<Arrival>,
    /// None until the analysis is done.
    pub(super) findings: Option<Vec<Finding>>,
    is_analysing: bool,
    pub(super) hits: Remote<HashMap<String, RuleHits>>,
    pub(super) saving: saving::Saving,
    pub(super) tracing: trace::Tracing,
}

pub(super) type Arrival = Box<dyn FnOnce(&mut App)>;

pub(super) enum Cause {
    Pull,
    Undo,
    Edit(Edit),
}

impl Rules {
    pub(crate) fn unsaved(&self) -> usize {
        self.draft
            .as_ref()
            .filter(|_| !self.saving.is_saved)
            .map_or(0, |draft| draft.edits.len())
    }

    pub(super) fn selected(&self) -> Option<&ListedRule> {
        self.listing
            .as_ref()?
            .lines
            .get(*self.shown.get(self.cursor.selected)?)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.building.is_none() && !self.saving.is_under_way && !self.saving.is_saved
    }
}

pub(super) fn open_tab(app: &mut App) {
    let selected = app.fleet.selected().map(|firewall| firewall.id.clone());
    let id = if app.screen == Screen::Fleet {
        selected
    } else {
        app.rules.firewall.clone().or(selected)
    };

    match id {
        Some(id) => open(app, id, None),
        None => app.go(Screen::Rules),
    }
}

pub(super) fn open(app: &mut App, id: String, arrival: Option<Arrival>) {
    if !fleet::act_for(app, &id) {
        return;
    }

    let rules = &mut app.rules;
    rules.arrival = arrival;

    if rules.firewall.as_ref() != Some(&id) {
        (rules.listing, rules.shown, rules.cursor, rules.hits) = Default::default();
        rules.firewall = Some(id.clone());
        app.set_filter(Screen::Rules, "");

        if let Some(draft) = app.rules.draft.clone() {
            compute(
                app,
                Task::List {
                    draft,
                    firewall: id,
                },
            );
        }
    }

    app.go(Screen::Rules);
    arrive(app);
}

fn load(app: &mut App) {
    if app.rules.firewall.is_some() && app.rules.unsaved() == 0 {
        pull(app);
    }
    load_hits(app);
}

fn poll(app: &mut App) {
    let rules = &app.rules;
    let pushed = rules
        .firewall
        .as_ref()
        .and_then(|id| app.fleet.find(id)?.pushed_revision);

    let is_old = rules
        .draft
        .as_ref()
        .is_some_and(|draft| Some(draft.pulled.revision) < pushed);

    if is_old || rules.saving.is_saved {
        load(app)
    } else {
        load_hits(app)
    }
}

fn load_hits(app: &mut App) {
    if let Some(id) = app
        .rules
        .firewall
        .clone()
        .filter(|_| app.rules.hits.begin())
    {
        app.ask(Query::Hits(id));
    }
}

pub(crate) fn hits_loaded(app: &mut App, id: &str, hits: Result<Vec<RuleHits>>) {
    if app.rules.firewall.as_deref() == Some(id) {
        let by_rule = |hits: Vec<RuleHits>| {
            hits.into_iter()
                .map(|hits| (hits.rule.clone(), hits))
                .collect()
        };
        app.rules.hits.settle(hits.map(by_rule));
    }
}

pub(super) fn pull(app: &mut App) {
    if app.rules.pull.begin() {
        app.ask(Query::Pull(Pull {
            organisation: app.organisation.clone(),
        }));
    }
}

/// Any unsaved edits are made again on what has come.
pub(crate) fn pulled(app: &mut App, answer: Result<Arc<Pulled>>) {
    let rules = &mut app.rules;
    rules
        .pull
        .settle(answer.as_ref().map(|_| ()).map_err(Error::clone));

    let Ok(pulled) = answer else { return };
    let is_ours = app
        .organisation
        .as_ref()
        .is_none_or(|ours| *ours == pulled.organisation);

    if !is_ours || pulled.revision < rules.saving.revision {
        return pull(app);
    }

    let is_known = |draft: &Arc<Draft>| {
        let old = &draft.pulled;
        (old.revision, &old.inventory, &old.folder)
            == (pulled.revision, &pulled.inventory, &pulled.folder)
    };

    if rules.building.is_some() || rules.saving.is_under_way {
        rules.is_pull_missed = true;
    } else if rules.saving.is_saved || !rules.draft.as_ref().is_some_and(is_known) {
        let edits = rules
            .draft
            .iter()
            .flat_map(|draft| &draft.edits)
            .take(rules.unsaved())
            .cloned()
            .collect();
        build(app, pulled, edits, Cause::Pull);
    }
}

pub(super) fn compute(app: &mut App, task: Task) {
    app.effects.push(Effect::Compute(Job(task)));
}

fn build(app: &mut App, pulled: Arc<Pulled>, edits: Vec<Edit>, cause: Cause) {
    app.rules.building = Some(cause);
    let firewall = app.rules.firewall.clone().unwrap_or_default();
    compute(
        app,
        Task::Build {
            pulled,
            edits,
            firewall,
        },
    );
}

/// The draft, if it can take an edit now.
pub(super) fn settled_draft(app: &mut App) -> Option<Arc<Draft>> {
    if !app.rules.is_settled() {
        app.warn("The last change is still being worked in. Try again in a moment.");
        return None;
    }
    app.rules.draft.clone()
}

/// Whether the edit was taken on. It joins the draft only if the folder is valid with it.
pub(super) fn propose(app: &mut App, edit: Edit) -> bool {
    let Some(draft) = settled_draft(app) else {
        return false;
    };
    let edits = draft.edits.iter().chain([&edit]).cloned().collect();
    build(app, draft.pulled.clone(), edits, Cause::Edit(edit));
    true
}

pub(crate) fn computed(app: &mut App, Computed(outcome): Computed) {
    match outcome {
        Outcome::Built(outcome) => {
            match (app.rules.building.take(), outcome) {
                (Some(cause), Ok((draft, listing))) => built(app, &cause, draft, listing),
                (Some(cause), Err(problem)) => refused(app, cause, problem),
                (None, _) => {}
            }

            if std::mem::take(&mut app.rules.is_pull_missed) {
                pull(app);
            }
        }
        Outcome::Listed(draft, listing) if is_current(app, &draft) => listed(app, listing),
        Outcome::Listed(..) => {}
        Outcome::Analysed(draft, findings) => {
            app.rules.is_analysing = false;
            if is_current(app, &draft) {
                app.rules.findings = Some(findings)
            } else {
                analyse(app)
            }
        }
        Outcome::Previewed(values, outcome) => rule_form::checked(app, &values, outcome),
        Outcome::Traced(values, outcome) => trace::traced(app, &values, outcome),
    }
}

fn is_current(app: &App, draft: &Arc<Draft>) -> bool {
    app.rules
        .draft
        .as_ref()
        .is_some_and(|current| Arc::ptr_eq(current, draft))
}

fn built(app: &mut App, cause: &Cause, draft: Arc<Draft>, listing: Listing) {
    if app
        .organisation
        .as_ref()
        .is_some_and(|ours| *ours != draft.pulled.organisation)
    {
        return pull(app);
    }

    let rules = &mut app.rules;
    rules.draft = Some(draft.clone());
    rules.findings = None;
    rules.saving.is_saved = false;

    match rules.firewall.clone() {
        Some(firewall) if firewall != listing.firewall => compute(
            app,
            Task::List {
                draft: draft.clone(),
                firewall,
            },
        ),
        _ => listed(app, listing),
    }

    analyse(app);

    match cause {
        Cause::Edit(edit) => {
            if matches!(edit, Edit::Add { .. } | Edit::Change { .. }) {
                app.dialogs
                    .retain(|dialog| !matches!(dialog, Dialog::Form(_, form) if form.is_busy));
            }

            if let Some((owner, name)) = edit.resulting_rule() {
                select(app, &owner.origin(), name, None);
            }

            app.tell("p saves and shows the plan.");
        }
        Cause::Pull if !draft.edits.is_empty() => {
            app.tell(format!(
                "Your edits now stand on revision {}. Look them over, and save.",
                draft.pulled.revision
            ));
        }
        Cause::Pull | Cause::Undo => {}
    }
}

fn refused(app: &mut App, cause: Cause, problem: EditError) {
    match cause {
        Cause::Edit(Edit::Add { .. } | Edit::Change { .. }) => rule_form::refused(app, problem),
        Cause::Edit(Edit::File {
            path,
            before,
            after,
        }) => saving::file_refused(app, path, before, after, problem),
        Cause::Edit(Edit::Move { .. }) => app.warn(problem.brief),
        Cause::Pull if app.rules.unsaved() > 0 => {
            let advice =
                "Your edits are kept as they were. Undo (u) the one that clashes, and save again.";
            app.show(
                "Your edits do not fit the new revision",
                vec![
                    (theme::BAD, problem.full),
                    (theme::PLAIN, advice.to_owned()),
                ],
            );
        }
        Cause::Pull => {
            app.rules.draft = None;
            app.rules.listing = None;
            app.rules.saving.is_saved = false;
            app.rules.pull.error = Some(Error::invalid(problem.full));
        }
        Cause::Undo | Cause::Edit(Edit::Delete { .. }) => {
            app.show("That cannot be done", vec![(theme::BAD, problem.full)])
        }
    }
}

fn analyse(app: &mut App) {
    if let Some(draft) = app.rules.draft.clone().filter(|_| !app.rules.is_analysing) {
        app.rules.is_analysing = true;

        compute(
            app,
            Task::Analyse {
                draft,
                now: app.now,
            },
        );
    }
}

fn listed(app: &mut App, listing: Listing) {
    if app.rules.firewall.as_ref() != Some(&listing.firewall) {
        return;
    }

    let is_first = app.rules.listing.replace(listing).is_none();
    arrange(app);

    if is_first {
        point_at(app, |line| line.written.is_some());
    }

    arrive(app);
}

fn arrive(app: &mut App) {
    let is_there = app.rules.listing.is_some();
    let is_awaited = app.screen == Screen::Rules && app.dialogs.is_empty();
    if let Some(arrival) = app
        .rules
        .arrival
        .take_if(|_| is_there)
        .filter(|_| is_awaited)
    {
        arrival(app);
    }
}

fn arrange(app: &mut App) {
    let words = WordFilter::new(app.filter(Screen::Rules));
    let rules = &mut app.rules;
    let lines = rules
        .listing
        .as_ref()
        .map_or(&[][..], |listing| &listing.lines);
    rules.shown = words.select(lines, rules_table::words);

    if !rules.is_unfolded {
        rules
            .shown
            .dedup_by(|later, first| *later < *first + rules_table::run(&lines[*first..]).len());
    }

    rules
        .cursor
        .select(rules.cursor.selected, rules.shown.len());
}

fn point_at(app: &mut App, is_it: impl Fn(&ListedRule) -> bool) -> bool {
    let Rules {
        listing: Some(listing),
        shown,
        cursor,
        ..
    } = &mut app.rules
    else {
        return false;
    };

    let row = shown.iter().position(|&place| is_it(&listing.lines[place]));
    row.inspect(|&row| cursor.selected = row).is_some()
}

/// Puts the cursor on a rule, even one that is filtered out. False if there is none such.
pub(super) fn select(app: &mut App, origin: &Origin, name: &str, chain: Option<&str>) -> bool {
    let is_it = |ListedRule { row, .. }: &ListedRule| {
        row.origin == *origin && row.name == name && chain.is_none_or(|chain| row.chain == chain)
    };
    if point_at(app, is_it) {
        return true;
    }

    app.rules.is_unfolded |= *origin == Origin::Builtin && name != "default";
    app.set_filter(Screen::Rules, "");
    arrange(app);
    point_at(app, is_it)
}

/// The selected rule, if it is one that can be edited.
pub(super) fn selected_rule(app: &mut App) -> Option<Arc<SourceRule>> {
    let written = app.rules.selected()?.written.clone();
    if written.is_none() {
        app.warn("This step comes from the firewall's settings; E opens them in your editor.");
    }
    written
}

/// Warns that a group's rule is not this firewall's alone.
pub(super) fn reach(app: &App, owner: &Owner) -> Text {
    let (Owner::Group(group), Some(draft)) = (owner, &app.rules.draft) else {
        return Text::new();
    };

    let members = draft
        .resolved
        .firewalls
        .values()
        .filter(|firewall| firewall.groups.contains(group));

    vec![(
        theme::WARNING,
        format!(
            "The group {group} applies to {}.",
            counted(members.count(), "firewall")
        ),
    )]
}

fn shift(app: &mut App, up: bool) {
    if let Some(rule) = selected_rule(app) {
        propose(app, Edit::Move { rule, up });
    }
}

fn delete(app: &mut App) {
    let Some(rule) = selected_rule(app) else {
        return;
    };

    let mut text: Text = app
        .rules
        .selected()
        .iter()
        .map(|line| rules_table::sentence(&line.row))
        .collect();
    text.extend(reach(app, &rule.owner));

    app.confirm(
        format!("Delete {} of {}?", rule.name, rule.owner),
        text,
        "delete",
        |app| {
            propose(app, Edit::Delete { rule });
        },
    );
}

fn undo(app: &mut App) {
    let Some(draft) = settled_draft(app) else {
        return;
    };

    let Some((last, others)) = draft.edits.split_last() else {
        return app.warn("There is no unsaved edit. 4 History rolls a deployment back.");
    };

    app.tell(format!("Undone: {last}."));
    build(app, draft.pulled.clone(), others.to_vec(), Cause::Undo);
}

fn plan_it(app: &mut App) {
    let firewalls = if app.rules.unsaved() > 0 {
        Vec::new()
    } else {
        app.rules.firewall.iter().cloned().collect()
    };
    plan::open(app, firewalls, Goal::Latest);
}

/// Does it at once, or after asking if it would lose edits.
pub(crate) fn unless_unsaved(app: &mut App, what: &str, act: impl FnOnce(&mut App) + 'static) {
    match app.rules.unsaved() {
        0 => act(app),
        count => app.confirm(
            format!("{what}, and lose {}?", counted(count, "unsaved edit")),
            saving::edit_list(app),
            "lose them",
            act,
        ),
    }
}
