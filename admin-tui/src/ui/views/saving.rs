//! Pushes the draft to the SMC, and takes a file through `$EDITOR`.

use protocol::configure::{Goal, Push, Pushed};
use ruleset::analysis::Severity;
use space::{ErrorKind, Result};

use super::{fleet, plan, rules, rules_table};
use crate::client::wording::{counted, short_list};
use crate::ui::dialog::Purpose;
use crate::ui::draft::{Edit, EditError, Owner};
use crate::ui::widgets::{self, Field, Form, Text};
use crate::ui::{App, Change, Effect, theme};

#[derive(Default)]
pub(crate) struct Saving {
    pub(super) is_under_way: bool,
    /// The draft's edits are on the SMC, and the pull that shows them has yet to come.
    pub(super) is_saved: bool,
    /// The last one that we made.
    pub(super) revision: u64,
    /// The firewalls to plan for afterwards.
    then_plan: Option<Vec<String>>,
    /// The file that is in the editor, and its text in the draft.
    in_editor: Option<(String, Option<String>)>,
}

pub(super) fn edit_list(app: &App) -> Text {
    let edits = app.rules.draft.iter().flat_map(|draft| &draft.edits);
    edits
        .map(|edit| (theme::PLAIN, format!("• {edit}")))
        .collect()
}

pub(super) fn open(app: &mut App, then_plan: Option<Vec<String>>) {
    let Some(draft) = rules::settled_draft(app) else {
        return;
    };

    if draft.edits.is_empty() {
        return app.warn("There is nothing to save.");
    }

    let field = Field::new(
        "message",
        "Message",
        "Why, for the history. No firewall changes until you deploy",
    );

    let verb = if then_plan.is_some() {
        "save and plan"
    } else {
        "save"
    };

    let mut form = Form::new(
        format!("Save {}", counted(draft.edits.len(), "edit")),
        verb,
        vec![field.placeholder("optional")],
    );

    if !draft.removed.is_empty() {
        form.note.push((
            theme::BAD,
            format!("This deletes {}.", short_list(&draft.removed)),
        ));
    }

    let errors = app
        .rules
        .findings
        .iter()
        .flatten()
        .filter(|finding| finding.severity == Severity::Error);
    form.note.extend(rules_table::finding_list(errors));
    form.note.extend(edit_list(app));
    app.rules.saving.then_plan = then_plan;
    app.open_form(Purpose::Save, form);
}

pub(crate) fn submit(app: &mut App) {
    let (Some(draft), Some((_, form))) = (rules::settled_draft(app), app.form()) else {
        return;
    };

    form.is_busy = true;
    let mut summary: Vec<String> = draft.edits.iter().map(Edit::to_string).collect();
    summary.dedup();

    let message = Some(form.value("message")).filter(|message| !message.is_empty());
    app.rules.saving.is_under_way = true;

    app.change(Change::Push(Push {
        organisation: app.organisation.clone(),
        folder: draft.folder.clone(),
        base: draft.pulled.base.clone(),
        message: message.unwrap_or_else(|| short_list(&summary)),
        prune: !draft.removed.is_empty(),
    }));
}

pub(crate) fn pushed(app: &mut App, answer: Result<Pushed>) {
    app.rules.saving.is_under_way = false;
    let is_awaited = app.waiting_form(&Purpose::Save).is_some();
    let pushed = match answer {
        Ok(pushed) => pushed,
        Err(error) if error.kind() == ErrorKind::Conflict => {
            if is_awaited {
                app.close_form();
            }

            let mut text = widgets::error_text(&error);
            text.push((theme::PLAIN, "Nothing is saved. Your edits can be made again on top of theirs, for you to look over.".to_owned()));

            return app.confirm(
                "Someone else was first",
                text,
                "redo my edits on theirs",
                rules::pull,
            );
        }
        Err(error) => return app.fail(Some(Purpose::Save), "Not saved", &error),
    };

    app.rules.saving.is_saved = true;
    app.rules.saving.revision = pushed.revision;
    rules::pull(app);
    fleet::load(app);

    app.tell(match pushed.affected.len() {
        0 => format!(
            "Saved as revision {}. No firewall's rules change.",
            pushed.revision
        ),
        count => format!(
            "Saved as revision {}, ready for {}.",
            pushed.revision,
            counted(count, "firewall")
        ),
    });

    if is_awaited {
        app.close_form();

        if let Some(firewalls) = app.rules.saving.then_plan.take() {
            plan::open(
                app,
                if firewalls.is_empty() {
                    pushed.affected
                } else {
                    firewalls
                },
                Goal::Latest,
            );
        }
    }
}

pub(super) fn open_editor(app: &mut App) {
    let (Some(draft), Some(listing)) = (rules::settled_draft(app), &app.rules.listing) else {
        return;
    };

    let written = app.rules.selected().and_then(|line| line.written.as_ref());
    let (path, line) = written.map_or_else(
        || listing.home.clone(),
        |rule| (rule.file.clone(), rule.line),
    );
    let before = draft.folder.get(&path).map(str::to_owned);
    let text = before.clone().unwrap_or_else(|| {
        format!(
            "[{}]\n",
            Owner::Firewall(listing.firewall.clone()).table_header()
        )
    });

    edit(app, path, before, text, line);
}

fn edit(app: &mut App, path: String, before: Option<String>, text: String, line: usize) {
    app.rules.saving.in_editor = Some((path.clone(), before));
    app.effects.push(Effect::Edit {
        name: path,
        text,
        line,
    });
}

pub(crate) fn edited(app: &mut App, text: Result<String>) {
    let Some((path, before)) = app.rules.saving.in_editor.take() else {
        return;
    };

    match text {
        Err(error) => app.fail(None, "Nothing was changed", &error),
        Ok(after) if Some(&after) == before.as_ref() => app.tell(format!("{path} is unchanged.")),
        Ok(after) => {
            let edit = Edit::File {
                path: path.clone(),
                before: before.clone(),
                after: after.clone(),
            };

            if !rules::propose(app, edit) {
                file_refused(
                    app,
                    path,
                    before,
                    after,
                    EditError::new("The draft was busy."),
                );
            }
        }
    }
}

pub(super) fn file_refused(
    app: &mut App,
    path: String,
    before: Option<String>,
    after: String,
    problem: EditError,
) {
    let text = vec![
        (theme::BAD, problem.full),
        (
            theme::PLAIN,
            "\nIf you go back, this edit of the file is dropped.".to_owned(),
        ),
    ];

    app.confirm(
        format!("{path} has a mistake"),
        text,
        "edit it again",
        move |app| edit(app, path, before, after, problem.line),
    );
}
