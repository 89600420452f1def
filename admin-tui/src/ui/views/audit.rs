//! The audit trail, newest first. Older pages are fetched as the cursor reaches the end.

use protocol::monitor::{AuditRecord, GetAudit};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::Enter;
use ratatui::layout::Rect;
use space::Result;

use super::{Screen, View, access};
use crate::client::wording::counted;
use crate::ui::app::Remote;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Column, Cursor, Motion, WordFilter, cell};
use crate::ui::{App, Query, theme};

const PAGE: usize = 500;
const MAX_RECORDS: usize = 50_000;

pub(super) const VIEW: View = View {
    tab: 6,
    about: "Who did what, and who was denied, newest first. Older records are fetched when you reach the end.",
    keys: &[
        bind(&[Enter], "view", "Show all of the record", show),
        access::NEXT,
        access::PREVIOUS,
        access::EXPLAIN,
    ],
    draw,
    scroll,
    load: |app| ask(app, None),
    poll: None,
    filter: Some(arrange),
};

#[derive(Default)]
pub(crate) struct Trail {
    records: Remote<Vec<AuditRecord>>,
    has_older: bool,
    shown: Vec<usize>,
    cursor: Cursor,
}

impl Trail {
    fn all(&self) -> &[AuditRecord] {
        self.records.value.as_deref().unwrap_or_default()
    }
}

fn ask(app: &mut App, before: Option<u64>) {
    if app.audit.records.begin() {
        app.ask(Query::Audit(GetAudit {
            before,
            limit: PAGE,
        }));
    }
}

pub(crate) fn loaded(app: &mut App, before: Option<u64>, page: Result<Vec<AuditRecord>>) {
    let trail = &mut app.audit;
    let records = page.map(|page| {
        let mut records = trail
            .records
            .value
            .take()
            .filter(|_| before.is_some())
            .unwrap_or_default();
        trail.has_older = !page.is_empty() && records.len() < MAX_RECORDS;
        records.extend(page.into_iter().rev());

        records
    });

    trail.records.settle(records);
    arrange(app);
}

fn arrange(app: &mut App) {
    let words = |record: &AuditRecord| format!("{} {} {}", record.who, record.kind, record.what);
    app.audit.shown = WordFilter::new(app.filter(Screen::Audit)).select(app.audit.all(), words);
}

fn scroll(app: &mut App, motion: Motion) {
    let trail = &mut app.audit;
    trail.cursor.scroll(motion, trail.shown.len());
    if trail.has_older && trail.cursor.selected + 1 >= trail.shown.len() {
        ask(app, app.audit.all().last().map(|oldest| oldest.id));
    }
}

fn show(app: &mut App) {
    let Some(record) = app
        .audit
        .shown
        .get(app.audit.cursor.selected)
        .map(|&place| &app.audit.all()[place])
    else {
        return;
    };

    let text = vec![
        (theme::FAINT, record.time.to_string()),
        (theme::PLAIN, record.what.clone()),
    ];
    app.show(format!("{} by {}", record.kind, record.who), text);
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let trail = &app.audit;
    let mut cursor = app.audit.cursor;
    let remark = trail
        .all()
        .first()
        .map(|_| counted(trail.all().len(), "record"))
        .unwrap_or_default();

    let body = access::page(app, frame, area, &remark);
    let records = match trail.records.value.as_deref() {
        None => return widgets::loading_or_error(frame, body, trail.records.error.as_ref()),
        Some([]) => {
            return widgets::empty_state(
                frame,
                body,
                "There is no audit record that you may read.",
                "Whoever keeps the policy can let you read auditC.",
            );
        }
        Some(_) if trail.shown.is_empty() => return widgets::nothing_matches(frame, body),
        Some(records) => records,
    };

    let columns = [
        Column::fitted(
            "TIME",
            records
                .last()
                .map_or(0, |oldest| app.when(oldest.time).len()),
            12,
        ),
        Column::fitted(
            "WHO",
            records
                .iter()
                .map(|record| record.who.len())
                .max()
                .unwrap_or(0),
            body.width / 6,
        ),
        Column::fixed("KIND", 13),
        Column::fill("WHAT", 1),
    ];

    widgets::table(
        frame,
        body,
        columns,
        Some(&mut cursor),
        trail.shown.len(),
        |row| {
            let record = &records[trail.shown[row]];
            [
                cell(app.when(record.time), theme::FAINT),
                cell(&record.who, theme::STRONG),
                cell(
                    &record.kind,
                    if record.kind == "denial" {
                        theme::BAD
                    } else {
                        theme::ACCENT
                    },
                ),
                cell(&record.what, theme::PLAIN),
            ]
        },
    );

    app.audit.cursor = cursor;
}
