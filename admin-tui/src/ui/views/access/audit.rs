//! The audit trail, newest first. Older pages are fetched as the cursor reaches the end.

use protocol::monitor::{AuditRecord, GetAudit};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::Enter;
use ratatui::layout::Rect;
use ratatui::text::Span;
use space::Result;

use super::Page;
use crate::client::wording::counted;
use crate::ui::action::Action;
use crate::ui::context::Context;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::Remote;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::views::{View, placeholder};
use crate::ui::widgets::{Column, Filter, FilteredList, Motion, cell, widest};

const PAGE_SIZE: usize = 500;
const MAX_RECORDS: usize = 50_000;

#[derive(Default)]
pub(crate) struct AuditView {
    records: Remote<Vec<AuditRecord>>,
    /// The SMC may have older records, and there is room for them.
    has_older: bool,
    list: FilteredList,
}

impl Page for AuditView {
    const SCREEN: Screen = Screen::Audit;
}

impl Keymap for AuditView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(&[Enter], "Show all of the record", Self::show_record).hint("view"),
        Self::NEXT_PAGE,
        Self::PREVIOUS_PAGE,
        Self::EXPLAIN,
    ];
}

impl AuditView {
    /// A page from `before` some record is appended. The newest page replaces the list.
    pub(crate) fn on_page(
        &mut self,
        before: Option<u64>,
        answer: Result<Vec<AuditRecord>>,
        context: &Context,
    ) {
        let records = answer.map(|page| {
            let mut records = match before {
                Some(_) => self.records.value.take().unwrap_or_default(),
                None => Vec::new(),
            };
            self.has_older = !page.is_empty() && records.len() < MAX_RECORDS;
            records.extend(page.into_iter().rev());
            records
        });

        self.records.finish_loading(records);
        self.apply_filter(context);
    }

    fn request_page(&mut self, before: Option<u64>) -> Vec<Action> {
        if !self.records.start_loading() {
            return Vec::new();
        }

        vec![Action::Ask(Query::Audit(GetAudit {
            before,
            limit: PAGE_SIZE,
        }))]
    }

    fn show_record(&mut self, _: &Context) -> Vec<Action> {
        let Some(record) = self.list.selected(self.records.items()) else {
            return Vec::new();
        };

        let title = format!("{} by {}", record.kind, record.who);
        let text = vec![
            (theme::FAINT, record.time.to_string()),
            (theme::PLAIN, record.what.clone()),
        ];
        vec![Action::show_text(title, text)]
    }
}

impl View for AuditView {
    fn about(&self) -> &'static str {
        "Who did what, and who was denied, newest first. Older records are fetched when you reach the end."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        self.request_page(None)
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.list.scroll(motion);

        let is_at_end = self.list.cursor.selected + 1 >= self.list.rows.len();
        if !(is_at_end && self.has_older) {
            return Vec::new();
        }

        let oldest = self.records.items().last().map(|record| record.id);
        self.request_page(oldest)
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.list.filter)
    }

    fn apply_filter(&mut self, _: &Context) {
        let search_text =
            |record: &AuditRecord| format!("{} {} {}", record.who, record.kind, record.what);
        self.list.rows = self.list.filter.select(self.records.items(), search_text);
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let records = self.records.items();
        let remark = match records.len() {
            0 => String::new(),
            count => counted(count, "record"),
        };
        let body = Self::draw_page_frame(frame, area, &remark);

        if self.records.value.is_none() {
            return placeholder::loading_or_error(frame, body, self.records.error.as_ref());
        }
        let Some(oldest) = records.last() else {
            let headline = "There is no audit record that you may read.";
            let advice = "Whoever keeps the policy can let you read auditC.";
            return placeholder::empty(frame, body, headline, advice);
        };
        if self.list.rows.is_empty() {
            return placeholder::nothing_matches(frame, body);
        }

        let columns = [
            Column::fitted("TIME", context.format_time(oldest.time).len(), 12),
            Column::fitted(
                "WHO",
                widest(records, |record| record.who.len()),
                body.width / 6,
            ),
            Column::fixed("KIND", 13),
            Column::fill("WHAT", 1),
        ];
        self.list.draw(frame, body, columns, |index| {
            cells(&records[index], context)
        });
    }
}

fn cells(record: &AuditRecord, context: &Context) -> [Span<'static>; 4] {
    let kind_style = if record.kind == "denial" {
        theme::BAD
    } else {
        theme::ACCENT
    };

    [
        cell(context.format_time(record.time), theme::FAINT),
        cell(&record.who, theme::STRONG),
        cell(&record.kind, kind_style),
        cell(&record.what, theme::PLAIN),
    ]
}
