//! The filter that `/` opens, and lists that it narrows.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::{Column, Cursor, Motion, TextInput, table};

/// A view's filter.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) text: String,
    /// The input line, while the filter is being typed.
    pub(crate) prompt: Option<TextInput>,
}

/// A filter's words. A text must contain each of them, and none of those that begin with `!`.
#[derive(Default)]
pub(crate) struct WordFilter(Vec<Word>);

struct Word {
    lowercase: String,
    is_excluded: bool,
}

impl WordFilter {
    pub(crate) fn new(filter: &str) -> Self {
        let words = filter.split_whitespace().map(|word| Word {
            lowercase: word.trim_start_matches('!').to_lowercase(),
            is_excluded: word.starts_with('!'),
        });

        Self(words.filter(|word| !word.lowercase.is_empty()).collect())
    }

    pub(crate) fn matches_lowercase(&self, text: &str) -> bool {
        self.0
            .iter()
            .all(|word| text.contains(&word.lowercase) != word.is_excluded)
    }
}

impl Filter {
    /// Returns whether the text has changed.
    pub(crate) fn set_text(&mut self, text: &str) -> bool {
        let has_changed = self.text != text;
        text.clone_into(&mut self.text);
        has_changed
    }

    /// The indices of the items whose text matches.
    pub(crate) fn select<T>(&self, items: &[T], text: impl Fn(&T) -> String) -> Vec<usize> {
        let words = WordFilter::new(&self.text);
        let matches =
            |item: &T| words.0.is_empty() || words.matches_lowercase(&text(item).to_lowercase());

        (0..items.len())
            .filter(|&index| matches(&items[index]))
            .collect()
    }
}

/// Which items of a list are shown, in what order, and which is selected. It does not hold them.
#[derive(Default)]
pub(crate) struct FilteredList {
    pub(crate) filter: Filter,
    /// For each row, the index of its item.
    pub(crate) rows: Vec<usize>,
    pub(crate) cursor: Cursor,
}

impl FilteredList {
    /// Keeps the cursor on the same row, or on the last if there are now fewer.
    pub(crate) fn set_rows(&mut self, rows: Vec<usize>) {
        self.rows = rows;
        self.cursor.select(self.cursor.selected, self.rows.len());
    }

    /// Forgets the rows and the cursor, and keeps the filter.
    pub(crate) fn clear(&mut self) {
        self.rows.clear();
        self.cursor = Cursor::default();
    }

    pub(crate) fn scroll(&mut self, motion: Motion) {
        self.cursor.scroll(motion, self.rows.len());
    }

    pub(crate) fn selected_index(&self) -> Option<usize> {
        self.rows.get(self.cursor.selected).copied()
    }

    pub(crate) fn selected<'a, T>(&self, items: &'a [T]) -> Option<&'a T> {
        items.get(self.selected_index()?)
    }

    /// Moves the cursor to the first row whose item is wanted. False if there is none.
    pub(crate) fn select_where<T>(&mut self, items: &[T], is_wanted: impl Fn(&T) -> bool) -> bool {
        let is_wanted = |&index: &usize| items.get(index).is_some_and(&is_wanted);
        let row = self.rows.iter().position(is_wanted);
        if let Some(row) = row {
            self.cursor.selected = row;
        }
        row.is_some()
    }

    /// Draws it as a table. `cells` is given the index of each visible row's item.
    pub(crate) fn draw<const N: usize>(
        &mut self,
        frame: &mut Frame<'_>,
        area: Rect,
        columns: [Column<'_>; N],
        cells: impl Fn(usize) -> [Span<'static>; N],
    ) {
        let Self { rows, cursor, .. } = self;
        table(frame, area, columns, Some(cursor), rows.len(), |row| {
            cells(rows[row])
        });
    }
}
