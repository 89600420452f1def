//! Draws a firewall's rules.

use std::collections::HashMap;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ruleset::analysis::{Finding, Severity};
use ruleset::{Origin, Row};

use super::rules::Rules;
use crate::client::wording::counted;
use crate::ui::draft::{ListedRule, Listing};
use crate::ui::widgets::{self, Column, Text, cell, short_count};
use crate::ui::{App, theme};

pub(super) fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let Some(listing) = app
        .rules
        .listing
        .as_ref()
        .filter(|listing| !listing.lines.is_empty())
    else {
        let inner = widgets::pane(
            frame,
            area,
            app.rules.firewall.as_deref().unwrap_or("Rules"),
            "",
        );

        return match (&app.rules.firewall, &app.rules.listing) {
            (None, _) => widgets::empty_state(
                frame,
                inner,
                "No firewall is chosen.",
                "Choose one in 1 Fleet.",
            ),
            (_, None) => widgets::loading_or_error(frame, inner, app.rules.pull.error.as_ref()),
            _ => widgets::empty_state(
                frame,
                inner,
                "This firewall has no rules that you may see.",
                HOW_TO_BEGIN,
            ),
        };
    };

    let [list, about] = widgets::split_bottom(area, if area.height >= 30 { 7 } else { 5 });
    let folded = app
        .rules
        .shown
        .get(app.rules.cursor.selected)
        .map(|&place| run(&listing.lines[place..]));

    match app.rules.selected() {
        _ if let Some(steps @ [_, _, ..]) = folded
            && !app.rules.is_unfolded =>
        {
            let text = [
                (theme::PLAIN, step_names(steps)),
                (theme::FAINT, "i unfolds them, with their hits.".to_owned()),
            ];
            widgets::details(frame, about, "Built-in steps", &text);
        }
        Some(line) => widgets::details(
            frame,
            about,
            &line.row.origin.title(&line.row.name),
            &describe(app, line),
        ),
        None => widgets::details(frame, about, "Rule", &[]),
    }

    let title = format!(
        "{}{}",
        listing.firewall,
        if listing.is_audit {
            ", in audit mode: nothing is dropped"
        } else {
            ""
        }
    );

    let inner = widgets::pane(frame, list, &title, &remark(app, listing));
    if app.rules.shown.is_empty() {
        return widgets::nothing_matches(frame, inner);
    }

    draw_rows(&mut app.rules, frame, inner);
}

const HOW_TO_BEGIN: &str = "a adds the first. Once that is deployed, the firewall drops all incoming and forwarded traffic that no rule accepts.";

fn draw_rows(rules: &mut Rules, frame: &mut Frame<'_>, area: Rect) {
    let Rules {
        listing: Some(listing),
        shown,
        cursor,
        hits,
        findings,
        is_unfolded,
        ..
    } = rules
    else {
        return;
    };

    let flagged: HashMap<(Option<&Origin>, Option<&str>), &Finding> =
        concerning(findings, &listing.firewall)
            .rev()
            .map(|finding| ((finding.origin.as_ref(), finding.rule.as_deref()), finding))
            .collect();

    let widest = |text: fn(&Row) -> &str| {
        listing
            .lines
            .iter()
            .map(|line| text(&line.row).len())
            .max()
            .unwrap_or(0)
    };

    let columns = [
        Column::fitted("CHAIN", widest(|row| &row.chain), area.width / 9),
        Column::fixed("", 1),
        Column::fitted("RULE", widest(|row| &row.name), area.width / 5),
        Column::fitted("ACTION", widest(|row| &row.action), area.width / 9),
        Column::fill("TRAFFIC", 3),
        Column::fill("NOTES", 2).min_table_width(120),
        Column::fitted("OWNER", widest(|row| owner(&row.origin)), area.width / 8)
            .min_table_width(60),
        Column::fixed("HITS", 5).right(),
    ];

    cursor.scroll_into_view(area.height.saturating_sub(1).into(), shown.len());
    let top = cursor.top();
    widgets::table(frame, area, columns, Some(cursor), shown.len(), |place| {
        let ListedRule {
            row,
            written,
            is_unsaved,
        } = &listing.lines[shown[place]];

        let opens_chain = place == top || listing.lines[shown[place - 1]].row.chain != row.chain;
        let chain = cell(if opens_chain { &row.chain } else { "" }, theme::TITLE);
        let steps = run(&listing.lines[shown[place]..]);
        if !*is_unfolded && steps.len() > 1 {
            let [name, names] = [format!("{} steps", steps.len()), step_names(steps)];
            let mut cells = ["", "", &name, "", &names, "", "built-in", ""]
                .map(|text| cell(text, theme::FAINT));
            cells[0] = chain;
            return cells;
        }

        let is_step = !steps.is_empty();
        let plain = if is_step { theme::FAINT } else { theme::PLAIN };
        let packets = hits
            .value
            .as_ref()
            .and_then(|hits| hits.get(&hits_key(row)))
            .map(|hits| hits.packets);

        [
            chain,
            match flagged.get(&(Some(&row.origin), Some(&row.name))) {
                Some(finding) => cell("!", severity(finding).patch(theme::STRONG)),
                None => cell(if *is_unsaved { "*" } else { "" }, theme::WARNING),
            },
            cell(
                &row.name,
                if written.is_some() {
                    theme::STRONG
                } else {
                    plain
                },
            ),
            cell(
                &row.action,
                if is_step {
                    plain
                } else {
                    theme::for_action(&row.action)
                },
            ),
            cell(&row.traffic, plain),
            cell(notes(row), theme::FAINT),
            cell(
                owner(&row.origin),
                if written.is_some() {
                    plain
                } else {
                    theme::FAINT
                },
            ),
            cell(
                packets.map_or("-".to_owned(), short_count),
                if packets > Some(0) {
                    plain
                } else {
                    theme::FAINT
                },
            ),
        ]
    });
}

/// The steps that every firewall has, as far as they go on from the first of these lines.
pub(super) fn run(lines: &[ListedRule]) -> &[ListedRule] {
    let is_routine = |ListedRule { row, .. }: &&ListedRule| {
        row.origin == Origin::Builtin
            && row.chain == lines[0].row.chain
            && row.name != "default"
            && !row.name.starts_with("block:")
    };
    &lines[..lines.iter().take_while(is_routine).count()]
}

fn step_names(steps: &[ListedRule]) -> String {
    let mut names: Vec<&str> = steps.iter().map(|line| line.row.name.as_str()).collect();
    names.dedup();
    names.join(", ")
}

fn remark(app: &App, listing: &Listing) -> String {
    let saved = app
        .rules
        .draft
        .as_ref()
        .map_or(0, |draft| draft.pulled.revision);

    let standing = match app.fleet.find(&listing.firewall) {
        _ if app.rules.unsaved() > 0 => " with edits",
        Some(firewall) if !firewall.in_sync => ", not deployed",
        _ => "",
    };

    let findings = match (
        &app.rules.findings,
        concerning(&app.rules.findings, &listing.firewall).count(),
    ) {
        (None, _) => "analysing…".to_owned(),
        (_, 0) => "no findings".to_owned(),
        (_, count) => format!("{} (f)", counted(count, "finding")),
    };

    format!("revision {saved}{standing} · {findings}")
}

fn describe(
    app: &App,
    ListedRule {
        row,
        written,
        is_unsaved,
    }: &ListedRule,
) -> Text {
    let mut text = vec![sentence(row)];
    let findings = concerning(
        &app.rules.findings,
        app.rules.firewall.as_deref().unwrap_or_default(),
    );

    let own = findings.filter(|finding| {
        finding.origin.as_ref() == Some(&row.origin) && finding.rule.as_ref() == Some(&row.name)
    });
    text.extend(own.map(|finding| (severity(finding), format!("! {}", finding.message))));

    let hits = app
        .rules
        .hits
        .value
        .as_ref()
        .and_then(|hits| hits.get(&hits_key(row)));

    // The sentence has addresses and ports. These are the names that they came from.
    let as_written = |key: &str| {
        let value = written.as_ref()?.field(key);
        (!row.traffic.contains(value)).then(|| format!("{key}: {value}"))
    };

    let facts = [
        as_written("service"),
        as_written("from"),
        as_written("to"),
        Some(written.as_ref().map_or("built in".to_owned(), |rule| {
            format!("{}:{}", rule.file, rule.line)
        })),
        is_unsaved.then(|| "not saved".to_owned()),
        hits.map(|hits| format!("{} matched", counted(hits.packets as usize, "packet"))),
        hits.and_then(|hits| hits.last_hit)
            .map(|time| format!("last at {}", app.when(time))),
        row.comment.clone(),
    ];

    text.push((
        theme::FAINT,
        facts.into_iter().flatten().collect::<Vec<_>>().join(" · "),
    ));

    text
}

pub(super) fn sentence(row: &Row) -> (Style, String) {
    let notes = if row.notes.is_empty() {
        String::new()
    } else {
        format!(", {}", row.notes)
    };

    (
        theme::for_action(&row.action),
        format!("{} {}{notes}", row.action, row.traffic),
    )
}

pub(super) fn words(ListedRule { row, .. }: &ListedRule) -> String {
    [
        &row.chain,
        &row.name,
        &row.action,
        &row.traffic,
        &notes(row),
        owner(&row.origin),
    ]
    .join(" ")
}

pub(super) fn show_findings(app: &mut App) {
    let (Some(id), findings @ Some(_)) = (app.rules.firewall.clone(), &app.rules.findings) else {
        return;
    };

    let mut text = finding_list(concerning(findings, &id));
    if text.is_empty() {
        text.push((
            theme::GOOD,
            "The analysis has found nothing wrong.".to_owned(),
        ));
    }

    app.show(format!("Findings for {id}"), text);
}

pub(super) fn finding_list<'a>(findings: impl Iterator<Item = &'a Finding>) -> Text {
    findings
        .map(|finding| (severity(finding), format!("• {finding}")))
        .collect()
}

/// Those about this firewall, and those about no firewall in particular.
fn concerning<'a>(
    findings: &'a Option<Vec<Finding>>,
    id: &'a str,
) -> impl DoubleEndedIterator<Item = &'a Finding> {
    findings.iter().flatten().filter(move |finding| {
        finding.firewall.as_ref().is_none_or(|first| first == id)
            || finding.also_on.iter().any(|other| other == id)
    })
}

fn severity(finding: &Finding) -> Style {
    if finding.severity == Severity::Error {
        theme::BAD
    } else {
        theme::WARNING
    }
}

fn owner(origin: &Origin) -> &str {
    match origin {
        Origin::Group(name) => name,
        Origin::Firewall => "own",
        _ => "built-in",
    }
}

fn notes(row: &Row) -> String {
    let parts = [
        Some(&row.notes).filter(|notes| !notes.is_empty()),
        row.comment.as_ref(),
    ];

    parts
        .into_iter()
        .flatten()
        .map(String::as_str)
        .collect::<Vec<_>>()
        .join(" · ")
}

fn hits_key(row: &Row) -> String {
    match row.origin {
        Origin::Builtin => format!("{}:{}", row.chain, row.name),
        _ => row.origin.title(&row.name),
    }
}
