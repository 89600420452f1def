//! The parts that views and dialogs are made of. They know nothing of firewalls.

mod field;
mod filter;
mod form;
mod hints;
mod input;
mod layout;
mod numbers;
mod pager;
mod spans;
mod table;

pub(crate) use self::field::{Field, list_items};
pub(crate) use self::filter::{Filter, FilteredList, WordFilter};
pub(crate) use self::form::{FieldError, Form, FormEvent};
pub(crate) use self::hints::Hint;
pub(crate) use self::input::TextInput;
pub(crate) use self::layout::{
    details, dim, inset, pane, popup, popup_width, split_bottom, split_top,
};
pub(crate) use self::numbers::{short_count, short_duration, sparkline, sum, to_u16};
pub(crate) use self::pager::{Pager, Text, paragraph, wrap};
pub(crate) use self::spans::{cell, truncate};
pub(crate) use self::table::{Column, Cursor, Motion, table, widest};
