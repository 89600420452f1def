//! Takes a file of the draft through the user's `$EDITOR`.

use space::Result;

use super::App;
use crate::ui::action::{Action, Confirmation, DraftAction};
use crate::ui::draft::{Edit, EditError, EditorFile, Location, Owner, SourceRule};
use crate::ui::message::Effect;
use crate::ui::theme;

impl App {
    pub(super) fn open_editor_at(&mut self, rule: Option<&SourceRule>) {
        let Some(draft) = self.ready_draft() else {
            return;
        };
        let Some(listing) = &self.context.editing.listing else {
            return;
        };

        let location = rule
            .map_or(&listing.table_location, |rule| &rule.location)
            .clone();
        let before = draft.folder.get(&location.file).map(str::to_owned);
        let text = before.clone().unwrap_or_else(|| {
            let owner = Owner::Firewall(listing.firewall.clone());
            format!("[{}]\n", owner.table_header())
        });

        self.open_editor(EditorFile {
            location,
            before,
            text,
        });
    }

    pub(super) fn open_editor(&mut self, file: EditorFile) {
        self.effects.push(Effect::Edit {
            name: file.location.file.clone(),
            text: file.text.clone(),
            line: file.location.line,
        });
        self.context.editing.in_editor = Some(file);
    }

    pub(super) fn on_editor_closed(&mut self, outcome: Result<String>) {
        let Some(EditorFile {
            location, before, ..
        }) = self.context.editing.in_editor.take()
        else {
            return;
        };
        let path = location.file;

        let after = match outcome {
            Ok(text) => text,
            Err(error) => return self.show_failed_change("Nothing was changed", &error),
        };
        if before.as_ref() == Some(&after) {
            return self.perform(Action::inform(format!("{path} is unchanged.")));
        }

        let edit = Edit::File {
            path: path.clone(),
            before: before.clone(),
            after: after.clone(),
        };
        if !self.apply_edit(edit) {
            let error = EditError::new("The draft was busy.");
            self.offer_editor_again(path, before, after, error);
        }
    }

    pub(super) fn offer_editor_again(
        &mut self,
        path: String,
        before: Option<String>,
        text: String,
        error: EditError,
    ) {
        let title = format!("{path} has a mistake");
        let warning = "\nIf you go back, this edit of the file is dropped.";
        let location = Location {
            file: path,
            line: error.line,
        };
        let file = EditorFile {
            location,
            before,
            text,
        };

        self.dialogs.confirm(Confirmation {
            title,
            text: vec![(theme::BAD, error.full), (theme::PLAIN, warning.to_owned())],
            yes_label: "edit it again",
            on_yes: vec![Action::Draft(DraftAction::ReopenEditor(file))],
        });
    }
}
