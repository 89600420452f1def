//! What surrounds every view: the tabs, the banner, the status line and the hint bar.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Modifier;
use ratatui::text::{Line, Span};

use super::action::Notice;
use super::context::Context;
use super::context::session::Connection;
use super::screen::Tab;
use super::theme;
use super::widgets::{self, Hint, TextInput, cell, short_duration, truncate};
use crate::client::wording::counted;

const BRAND: &str = " Spacewall ";
const MIN_WIDTH: u16 = 40;
const MIN_HEIGHT: u16 = 10;
/// In a narrower terminal only the current tab shows its name.
const WIDTH_FOR_TAB_NAMES: u16 = 80;

/// The parts of the screen, from top to bottom.
pub(crate) struct Areas {
    pub(crate) tabs: Rect,
    /// Empty unless the connection is lost.
    pub(crate) banner: Rect,
    pub(crate) body: Rect,
    pub(crate) status: Rect,
    pub(crate) hints: Rect,
}

impl Areas {
    /// None if the terminal is too small.
    pub(crate) fn new(area: Rect, context: &Context) -> Option<Self> {
        if area.width < MIN_WIDTH || area.height < MIN_HEIGHT {
            return None;
        }

        let is_lost = matches!(context.session.connection, Connection::Lost { .. });
        let [tabs, banner, body, status, hints] = area.layout(&Layout::vertical([
            Constraint::Length(1),
            Constraint::Length(is_lost.into()),
            Constraint::Fill(1),
            Constraint::Length(1),
            Constraint::Length(1),
        ]));

        Some(Self {
            tabs,
            banner,
            body,
            status,
            hints,
        })
    }
}

pub(crate) fn draw_too_small(frame: &mut Frame<'_>) {
    let text = format!("Spacewall needs {MIN_WIDTH}x{MIN_HEIGHT} at least.");
    widgets::paragraph(frame, frame.area(), &[(theme::PLAIN, text)]);
}

/// The top line before the first login.
pub(crate) fn draw_brand(frame: &mut Frame<'_>, area: Rect) {
    frame.render_widget(Span::styled(BRAND, theme::TITLE), area);
}

fn tab_labels(current: Tab, width: u16) -> impl Iterator<Item = (Tab, String)> {
    Tab::ALL.iter().zip(1..).map(move |(&tab, digit)| {
        if width >= WIDTH_FOR_TAB_NAMES || tab == current {
            (tab, format!(" {digit} {} ", tab.name()))
        } else {
            (tab, format!(" {digit} "))
        }
    })
}

/// The tab that is drawn at this column of a terminal that is `width` wide.
pub(crate) fn tab_at(column: u16, current: Tab, width: u16) -> Option<Tab> {
    let column = usize::from(column).checked_sub(BRAND.len())?;

    let mut end = 0;
    for (tab, label) in tab_labels(current, width) {
        end += label.len();
        if column < end {
            return Some(tab);
        }
    }

    None
}

pub(crate) fn draw_tabs(frame: &mut Frame<'_>, area: Rect, current: Tab, context: &Context) {
    let mut line = Line::from(Span::styled(BRAND, theme::TITLE));
    for (tab, label) in tab_labels(current, area.width) {
        if tab == current {
            let style = theme::SELECTED.add_modifier(Modifier::BOLD);
            line.push_span(Span::styled(label, style));
        } else {
            let (digit, name) = label.split_at(2);
            line.extend([cell(digit, theme::FAINT), cell(name, theme::PLAIN)]);
        }
    }

    let profile = context.session.profile();
    let server = profile.map_or("", |profile| profile.first_address());
    let server = cell(format!("{server} "), theme::FAINT);
    if line.width() + server.width() < area.width.into() {
        frame.render_widget(Line::from(server).right_aligned(), area);
    }

    frame.render_widget(line, area);
}

/// Says that the connection is lost, if it is.
pub(crate) fn draw_banner(frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let Connection::Lost { since, cause } = &context.session.connection else {
        return;
    };

    let downtime = short_duration(context.now.as_second() - since.as_second());
    let text = if context.session.identity.is_some() {
        format!(" STALE: no connection to the SMC for {downtime}; trying again. ({cause})")
    } else {
        format!(" No connection to the SMC for {downtime}; trying again.")
    };

    let text = truncate(cell(text, theme::ALARM), area.width);
    frame.render_widget(Line::from(text).style(theme::ALARM), area);
}

/// Takes the place of the status line while a filter is typed.
pub(crate) fn draw_filter_prompt(frame: &mut Frame<'_>, area: Rect, input: &TextInput) {
    let [slash, rest] = widgets::inset(area).layout(&Layout::horizontal([
        Constraint::Length(1),
        Constraint::Fill(1),
    ]));

    frame.render_widget(Span::styled("/", theme::TITLE), slash);
    input.draw(frame, rest, "");
}

/// On the left the notice or else the view's filter, and on the right the session.
pub(crate) fn draw_status(
    frame: &mut Frame<'_>,
    area: Rect,
    notice: Option<&Notice>,
    filter: &str,
    context: &Context,
) {
    let area = widgets::inset(area);
    let left = match notice {
        Some(notice) => cell(&notice.text, notice.style),
        None if filter.is_empty() => Span::default(),
        None => cell(format!("/{filter}  (Esc clears)"), theme::ACCENT),
    };

    let right = session_summary(context);
    if left.width() + right.width() < area.width.into() {
        frame.render_widget(right.right_aligned(), area);
    }

    frame.render_widget(truncate(left, area.width), area);
}

fn session_summary(context: &Context) -> Line<'static> {
    let mut line = Line::default();
    if context.editing.has_unsaved_edits() {
        let edits = counted(context.editing.unsaved_edits().len(), "unsaved edit");
        line.push_span(cell(format!("{edits}  "), theme::WARNING));
    }
    if context.settings.read_only {
        line.push_span(cell("read-only  ", theme::WARNING));
    }

    let session = &context.session;
    let user = session.profile().map_or("", |profile| &profile.user);
    let who = match &session.organisation {
        Some(organisation) => format!("{user} at {organisation}  "),
        None => format!("{user}  "),
    };
    line.push_span(cell(who, theme::FAINT));

    line.push_span(match session.connection {
        Connection::Live => cell("● live", theme::GOOD),
        Connection::Connecting => cell("◌ connecting", theme::WARNING),
        Connection::Lost { .. } => cell("○ stale", theme::BAD),
        Connection::LoggedOut => cell("○ logged out", theme::BAD),
    });

    line
}

/// If the hints do not all fit, the last one stays and those just before it are left out.
pub(crate) fn draw_hints(frame: &mut Frame<'_>, area: Rect, hints: &[Hint]) {
    let Some((last, others)) = hints.split_last() else {
        return;
    };

    let mut line = Line::default();
    let mut used = last.width();
    for hint in others {
        used += hint.width();
        // The space after the last hint need not fit.
        if used > usize::from(area.width) + 1 {
            break;
        }
        line.extend(hint.spans());
    }
    line.extend(last.spans());

    frame.render_widget(line, area);
}
