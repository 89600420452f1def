//! What surrounds every view: the tabs, the status line and the hint bar.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Modifier;
use ratatui::text::{Line, Span};

use super::app::Link;
use super::views::{TABS, login};
use super::widgets::{self, cell, short_duration, truncate};
use super::{App, dialog, input, theme};
use crate::client::wording::counted;

const BRAND: &str = " Spacewall ";
const SMALLEST: (u16, u16) = (40, 10);

pub(super) type Hints = Vec<(String, &'static str)>;

pub(super) fn hints(pairs: &[(&str, &'static str)]) -> Hints {
    pairs
        .iter()
        .map(|&(key, hint)| (key.to_owned(), hint))
        .collect()
}

pub(super) fn draw(app: &mut App, frame: &mut Frame<'_>) {
    let area = frame.area();
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        let text = format!("Spacewall needs {}x{} at least.", SMALLEST.0, SMALLEST.1);
        return widgets::paragraph(frame, area, &[(theme::PLAIN, text)]);
    }

    let is_lost = matches!(app.link, Link::Lost { .. });
    let [tabs, banner, body, status, bar] = area.layout(&Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(is_lost.into()),
        Constraint::Fill(1),
        Constraint::Length(1),
        Constraint::Length(1),
    ]));

    if app.profile.is_some() {
        draw_tabs(app, frame, tabs);
        draw_banner(app, frame, banner);
        (app.screen.view().draw)(app, frame, body);
        draw_status(app, frame, status);
    } else {
        frame.render_widget(Span::styled(BRAND, theme::TITLE), tabs);
    }

    if !app.is_live() || app.login.is_some() || !app.dialogs.is_empty() {
        widgets::dim(frame, body);
    }

    let over = body.union(status);
    let hints = match app.login.is_some() && !dialog::is_asking(app) {
        true => login::draw(app, frame, over),
        false => dialog::draw(app, frame, over).unwrap_or_else(|| view_hints(app)),
    };
    draw_hints(frame, bar, &hints);
}

fn tab_labels(app: &App) -> impl Iterator<Item = String> {
    TABS.iter().enumerate().map(|(tab, (name, _))| {
        match app.width >= 80 || tab == app.screen.view().tab {
            true => format!(" {} {name} ", tab + 1),
            false => format!(" {} ", tab + 1),
        }
    })
}

pub(super) fn tab_at(app: &App, column: u16) -> Option<usize> {
    let column = usize::from(column).checked_sub(BRAND.len())?;
    let mut end = 0;
    tab_labels(app).position(|label| {
        end += label.len();
        column < end
    })
}

fn draw_tabs(app: &App, frame: &mut Frame<'_>, area: Rect) {
    let mut line = Line::from(Span::styled(BRAND, theme::TITLE));
    for (tab, label) in tab_labels(app).enumerate() {
        if tab == app.screen.view().tab {
            line.push_span(Span::styled(
                label,
                theme::SELECTED.add_modifier(Modifier::BOLD),
            ));
        } else {
            let (digit, name) = label.split_at(2);
            line.extend([cell(digit, theme::FAINT), cell(name, theme::PLAIN)]);
        }
    }

    let server = app
        .profile
        .as_ref()
        .and_then(|(_, profile)| profile.addresses.first());

    let server = cell(
        format!("{} ", server.map_or("", String::as_str)),
        theme::FAINT,
    );

    if line.width() + server.width() < area.width.into() {
        frame.render_widget(Line::from(server).right_aligned(), area);
    }

    frame.render_widget(line, area);
}

fn draw_banner(app: &App, frame: &mut Frame<'_>, area: Rect) {
    let Link::Lost { since, cause } = &app.link else {
        return;
    };

    let silence = short_duration(app.now.as_second() - since.as_second());
    let text = match app.identity {
        Some(_) => {
            format!(" STALE: no connection to the SMC for {silence}; trying again. ({cause})")
        }
        None => format!(" No connection to the SMC for {silence}; trying again."),
    };

    frame.render_widget(
        Line::from(truncate(cell(text, theme::ALARM), area.width)).style(theme::ALARM),
        area,
    );
}

fn draw_status(app: &App, frame: &mut Frame<'_>, area: Rect) {
    let area = widgets::inset(area);
    if let Some(input) = &app.typing {
        let [slash, rest] = area.layout(&Layout::horizontal([
            Constraint::Length(1),
            Constraint::Fill(1),
        ]));
        frame.render_widget(Span::styled("/", theme::TITLE), slash);
        return input.draw(frame, rest, false, "");
    }

    let mut session = Line::default();
    if app.rules.unsaved() > 0 {
        session.push_span(cell(
            format!("{}  ", counted(app.rules.unsaved(), "unsaved edit")),
            theme::WARNING,
        ));
    }

    if app.settings.read_only {
        session.push_span(cell("read-only  ", theme::WARNING));
    }

    let user = app
        .profile
        .as_ref()
        .map_or("", |(_, profile)| &profile.user);

    let organisation = app
        .organisation
        .iter()
        .map(|name| format!(" at {name}"))
        .collect::<String>();
    session.push_span(cell(format!("{user}{organisation}  "), theme::FAINT));

    session.push_span(match app.link {
        Link::Live => cell("● live", theme::GOOD),
        Link::Connecting => cell("◌ connecting", theme::WARNING),
        Link::Lost { .. } => cell("○ stale", theme::BAD),
        Link::LoggedOut => cell("○ logged out", theme::BAD),
    });

    let left = match (&app.notice, app.filter(app.screen)) {
        (Some((style, text, _)), _) => cell(text, *style),
        (None, "") => Span::default(),
        (None, filter) => cell(format!("/{filter}  (Esc clears)"), theme::ACCENT),
    };

    if left.width() + session.width() < area.width.into() {
        frame.render_widget(session.right_aligned(), area);
    }

    frame.render_widget(truncate(left, area.width), area);
}

fn view_hints(app: &App) -> Hints {
    if app.typing.is_some() {
        return hints(&[("Enter", "keep"), ("Esc", "clear"), ("!word", "leaves out")]);
    }

    let shown =
        input::bindings(app).filter(|binding| !binding.hint.is_empty() && (binding.is_apt)(app));
    let mut all: Hints = shown
        .map(|binding| (binding.key_names().next().unwrap_or_default(), binding.hint))
        .collect();
    all.extend(hints(&[("q", "quit"), ("?", "help")]));

    all
}

/// Where they do not all fit, the last one stays and those before it go.
fn draw_hints(frame: &mut Frame<'_>, area: Rect, hints: &[(String, &'static str)]) {
    let spans = |(key, hint): &(String, &str)| {
        [
            cell(format!(" {key} "), theme::TITLE),
            cell(format!("{hint} "), theme::PLAIN),
        ]
    };

    let width = |hint: &(String, &str)| hint.0.chars().count() + hint.1.chars().count() + 3;

    let Some((last, others)) = hints.split_last() else {
        return;
    };

    let mut used = width(last);
    let fitting = others.iter().take_while(|hint| {
        used += width(hint);
        used <= usize::from(area.width) + 1
    });

    frame.render_widget(
        fitting.chain([last]).flat_map(spans).collect::<Line<'_>>(),
        area,
    );
}
