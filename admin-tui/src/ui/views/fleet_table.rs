//! Draws the fleet.

use std::collections::BTreeMap;

use protocol::monitor::{Details, Firewall, State};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::{Line, Span};

use super::events;
use super::fleet::{Order, addresses, labels, state_name};
use crate::client::facts;
use crate::client::wording::{NO_FACTS, counted, failsafe, short_list};
use crate::ui::widgets::{self, Column, Text, cell, short_count, to_u16};
use crate::ui::{App, Query, theme};

/// The border, the summary, a gap and the headings.
const TABLE_EXTRA_ROWS: u16 = 5;
const MIN_EVENT_ROWS: u16 = 5;

pub(super) fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    if app.fleet.all().is_empty() {
        let inner = widgets::pane(frame, area, "Fleet", "");
        return match &app.fleet.firewalls.value {
            None => widgets::loading_or_error(frame, inner, app.fleet.firewalls.error.as_ref()),
            Some(_) => widgets::empty_state(
                frame,
                inner,
                "There are no firewalls that you may see.",
                HOW_TO_ADD,
            ),
        };
    }

    let details = if area.height >= 30 { 5 } else { 4 };
    let wanted = to_u16(app.fleet.all().len()).saturating_add(TABLE_EXTRA_ROWS);
    let spare = area.height.saturating_sub(wanted).saturating_sub(details);
    let latest = spare.max(if area.height >= 36 {
        area.height / 4
    } else {
        0
    });

    let latest = if latest >= MIN_EVENT_ROWS { latest } else { 0 };
    let [list, about, below] = area.layout(&Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(details),
        Constraint::Length(latest),
    ]));
    draw_list(app, frame, list);

    match app.fleet.selected() {
        Some(firewall) => widgets::details(frame, about, &firewall.id, &describe(app, firewall)),
        None => widgets::details(frame, about, "Firewall", &[]),
    }

    events::draw_latest(app, frame, below);
}

const HOW_TO_ADD: &str = "\nTo add one, get a join token:\n    admin-tui firewall add ID\nand use it on the host:\n    firewall-agent enroll --token-file FILE\nIt then shows here by itself.";

fn draw_list(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let App { fleet, log, .. } = app;
    let all = fleet.firewalls.value.as_deref().unwrap_or_default();
    let mut remark = counted(all.len(), "firewall");
    if fleet.shown.len() < all.len() {
        remark = format!("{} of {remark}", fleet.shown.len());
    }

    if !fleet.marked.is_empty() {
        remark += &format!(", {} marked", fleet.marked.len());
    }

    let [top, rows] = widgets::split_top(widgets::pane(frame, area, "Fleet", &remark), 2);
    frame.render_widget(summary(all), top);

    if fleet.shown.is_empty() {
        return widgets::nothing_matches(frame, rows);
    }

    let title = |order: Order, title: &str| {
        format!("{title}{}", if fleet.order == order { "▾" } else { "" })
    };
    let titles = [
        (Order::Id, "  ID"),
        (Order::State, "STATE"),
        (Order::Revision, "REV"),
        (Order::Drops, "DROPS, 5m"),
    ]
    .map(|(order, text)| title(order, text));

    let steps_a_bar = if rows.width >= 130 {
        1
    } else if rows.width >= 90 {
        2
    } else {
        3
    };

    let widest = all
        .iter()
        .map(|firewall| firewall.id.len())
        .max()
        .unwrap_or(0);

    let columns = [
        Column::fitted(&titles[0], widest + 2, rows.width / 4),
        Column::fixed("LINK", 9),
        Column::fixed(&titles[1], 12),
        Column::fixed(&titles[2], 4).min_table_width(50),
        Column::fixed(&titles[3], 30 / steps_a_bar).min_table_width(60),
        Column::fixed("", 5).min_table_width(60),
        Column::fill("LABELS", 3),
        Column::fill("ADDRESSES", 2).min_table_width(110),
        Column::fixed("AGENT", 7).min_table_width(140),
    ];

    widgets::table(
        frame,
        rows,
        columns,
        Some(&mut fleet.cursor),
        fleet.shown.len(),
        |row| {
            let firewall = &all[fleet.shown[row]];
            let drops: Vec<u64> = log
                .drops(&firewall.id)
                .chunks(steps_a_bar.into())
                .map(widgets::sum)
                .collect();

            let total = widgets::sum(&drops);
            [
                match fleet.marked.contains(&firewall.id) {
                    true => cell(format!("■ {}", firewall.id), theme::TITLE),
                    false => cell(format!("  {}", firewall.id), theme::STRONG),
                },
                if firewall.online {
                    cell("● online", theme::GOOD)
                } else {
                    cell("○ offline", theme::BAD)
                },
                state(firewall.state, ""),
                cell(
                    firewall
                        .revision
                        .map_or("-".to_owned(), |revision| revision.to_string()),
                    theme::PLAIN,
                ),
                cell(
                    widgets::sparkline(&drops),
                    if total == 0 {
                        theme::FAINT
                    } else {
                        theme::ACCENT
                    },
                ),
                cell(
                    short_count(total),
                    if total == 0 {
                        theme::FAINT
                    } else {
                        theme::PLAIN
                    },
                ),
                cell(labels(firewall), theme::PLAIN),
                cell(addresses(firewall), theme::PLAIN),
                cell(
                    firewall.version.as_deref().unwrap_or_default(),
                    theme::FAINT,
                ),
            ]
        },
    );
}

fn look(state: State) -> (char, Style) {
    match state {
        State::InSync => ('✓', theme::GOOD),
        State::Pending => ('↑', theme::WARNING),
        State::Deploying => ('»', theme::ACCENT),
        State::Behind | State::Ahead => ('≠', theme::WARNING),
        State::Cloned | State::Drifted => ('!', theme::BAD),
        State::Suspended => ('‖', theme::BAD),
        State::Unconfigured | State::NotEnrolled | State::Unknown => ('·', theme::FAINT),
    }
}

fn state(state: State, count: &str) -> Span<'static> {
    let (sign, style) = look(state);
    cell(format!("{sign} {count}{}", state_name(state)), style)
}

/// What is wrong comes first, since the line may not fit.
fn summary(all: &[Firewall]) -> Line<'static> {
    let mut counts: BTreeMap<State, usize> = BTreeMap::new();
    all.iter()
        .for_each(|firewall| *counts.entry(firewall.state).or_default() += 1);

    let offline = all.iter().filter(|firewall| !firewall.online).count();
    let link = match offline {
        0 => cell("● all online", theme::GOOD),
        _ => cell(format!("○ {offline} offline"), theme::BAD),
    };

    let states = counts
        .into_iter()
        .map(|(which, count)| state(which, &format!("{count} ")));
    [link]
        .into_iter()
        .chain(states)
        .flat_map(|span| [Span::raw("  "), span])
        .collect()
}

pub(super) fn show(app: &mut App) {
    let Some(firewall) = app.fleet.selected() else {
        return;
    };

    let id = firewall.id.clone();
    let text = all_about(app, firewall);

    app.show(id.clone(), text);
    app.ask(Query::Details(id));
}

pub(super) fn with_facts(app: &App, details: &Details) -> Text {
    let mut text = all_about(app, &details.firewall);
    let Some(facts) = &details.facts else {
        text.push((theme::FAINT, format!("Facts: {NO_FACTS}")));
        return text;
    };

    for (heading, lines) in facts::sections(facts) {
        text.push((theme::STRONG, format!("\n{heading}")));
        text.extend(
            lines
                .into_iter()
                .map(|line| (theme::PLAIN, format!("  {line}"))),
        );
    }

    text
}

fn all_about(app: &App, firewall: &Firewall) -> Text {
    let mut text = describe(app, firewall);
    let agent = firewall.version.as_deref().unwrap_or("unknown");
    text.push((
        theme::PLAIN,
        format!(
            "Organisation: {}\nLabels: {}\nMode: {}\nAgent: {agent}",
            firewall.organisation,
            labels(firewall),
            firewall.mode
        ),
    ));

    text
}

fn describe(app: &App, firewall: &Firewall) -> Text {
    let pushed = firewall
        .pushed_revision
        .map_or("Rules are".to_owned(), |revision| {
            format!("Revision {revision} is")
        });

    let meaning = match firewall.state {
        State::InSync => "It runs the rules that were last saved for it.".to_owned(),
        State::Pending => format!("{pushed} saved and not deployed; p shows the plan."),
        State::Deploying => "A deployment is under way; h shows it.".to_owned(),
        State::Behind => "It moves to the last deployment's outcome when it can.".to_owned(),
        State::Ahead => {
            "It runs a later deployment than the SMC knows of; deploy again.".to_owned()
        }
        State::Cloned => "Nothing can be deployed to it.".to_owned(),
        State::Drifted => {
            "Its table was changed on the host, and the agent cannot repair it.".to_owned()
        }
        State::Suspended => {
            "Suspended at its console; `firewall-agent resume` there ends that.".to_owned()
        }
        State::Unconfigured => {
            "No rules are saved for it; Enter, then a, adds the first.".to_owned()
        }
        State::NotEnrolled => {
            "Its join token has not been used: run `firewall-agent enroll` there.".to_owned()
        }
        State::Unknown => "This client does not know its state; a newer one may.".to_owned(),
    };

    let style = if firewall.state == State::InSync {
        theme::PLAIN
    } else {
        look(firewall.state).1
    };

    let mut text = vec![(style, meaning)];
    let troubles = firewall.problem.iter().chain(&firewall.troubles);
    text.extend(troubles.map(|problem| (theme::BAD, problem.clone())));

    if !firewall.other_firewalls.is_empty() {
        text.push((
            theme::WARNING,
            format!(
                "Also filtered by {}.",
                short_list(&firewall.other_firewalls)
            ),
        ));
    }

    let link = if firewall.online { "online" } else { "offline" };
    let facts = [
        firewall
            .since
            .map(|since| format!("{link} since {}", app.when(since))),
        firewall.addresses.first().map(|_| addresses(firewall)),
        Some(failsafe(&firewall.failsafe_ssh)),
    ];

    text.push((
        theme::FAINT,
        facts.into_iter().flatten().collect::<Vec<_>>().join(" · "),
    ));

    text
}
