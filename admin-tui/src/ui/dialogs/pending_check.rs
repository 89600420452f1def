//! Keeps a form to one check at a time on another thread, however fast the user types.

use crate::ui::draft::FieldValues;
use crate::ui::widgets::Form;

#[derive(Default)]
pub(super) struct PendingCheck {
    is_running: bool,
}

impl PendingCheck {
    /// The values to check, unless a check is under way.
    pub(super) fn start(&mut self, form: &Form) -> Option<FieldValues> {
        if self.is_running {
            return None;
        }

        self.is_running = true;
        Some(form.values())
    }

    /// Whether the form still holds the values that were checked. If not, check it again.
    pub(super) fn finish(&mut self, form: &Form, checked: &FieldValues) -> bool {
        self.is_running = false;
        form.values() == *checked
    }
}
