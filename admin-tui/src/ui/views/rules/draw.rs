//! Draws a firewall's rules, and the details of the selected one.

use std::collections::HashMap;

use protocol::monitor::RuleHits;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;
use ruleset::analysis::Finding;
use ruleset::{Origin, Row};

use super::RulesView;
use super::builtin::{foldable_steps, step_names};
use crate::client::wording::counted;
use crate::ui::context::Context;
use crate::ui::draft::{ListedRule, Listing, Location};
use crate::ui::ids::FirewallId;
use crate::ui::views::placeholder;
use crate::ui::widgets::{self, Column, Text, cell, short_count, widest};
use crate::ui::{describe, theme};

const HOW_TO_BEGIN: &str = "a adds the first. Once that is deployed, the firewall drops all incoming and forwarded traffic that no rule accepts.";

type Cells = [Span<'static>; 8];

pub(super) fn draw(view: &mut RulesView, frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let listing = context.editing.listing.as_ref();
    let Some(listing) = listing.filter(|listing| !listing.rules.is_empty()) else {
        return draw_placeholder(frame, area, context);
    };

    let details_height = if area.height >= 30 { 7 } else { 5 };
    let [list, details] = widgets::split_bottom(area, details_height);
    draw_details(view, frame, details, context);

    let mut title = listing.firewall.to_string();
    if listing.is_audit {
        title += ", in audit mode: nothing is dropped";
    }
    let inner = widgets::pane(frame, list, &title, &remark(listing, context));

    if view.list.rows.is_empty() {
        placeholder::nothing_matches(frame, inner);
    } else {
        draw_table(view, frame, inner, context);
    }
}

fn draw_placeholder(frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let editing = &context.editing;
    let title = editing
        .firewall
        .as_ref()
        .map_or("Rules", FirewallId::as_str);
    let inner = widgets::pane(frame, area, title, "");

    if editing.firewall.is_none() {
        placeholder::empty(
            frame,
            inner,
            "No firewall is chosen.",
            "Choose one in 1 Fleet.",
        );
    } else if editing.listing.is_none() {
        placeholder::loading_or_error(frame, inner, editing.pull.error.as_ref());
    } else {
        placeholder::empty(
            frame,
            inner,
            "This firewall has no rules that you may see.",
            HOW_TO_BEGIN,
        );
    }
}

/// The revision, whether it is deployed, and what the analysis says.
fn remark(listing: &Listing, context: &Context) -> String {
    let editing = &context.editing;
    let revision = editing
        .draft
        .as_ref()
        .map_or(0, |draft| draft.pulled.revision);

    let status = match context.fleet.find(&listing.firewall) {
        _ if editing.has_unsaved_edits() => " with edits",
        Some(firewall) if !firewall.in_sync => ", not deployed",
        _ => "",
    };
    let findings = match editing.firewall_findings().count() {
        _ if editing.findings.is_none() => "analysing…".to_owned(),
        0 => "no findings".to_owned(),
        count => format!("{} (f)", counted(count, "finding")),
    };

    format!("revision {revision}{status} · {findings}")
}

fn draw_table(view: &mut RulesView, frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let rules = context.editing.rules();
    let width_of = |text: fn(&Row) -> &str| widest(rules, |rule| text(&rule.row).len());
    let columns = [
        Column::fitted("CHAIN", width_of(|row| &row.chain), area.width / 9),
        Column::fixed("", 1),
        Column::fitted("RULE", width_of(|row| &row.name), area.width / 5),
        Column::fitted("ACTION", width_of(|row| &row.action), area.width / 9),
        Column::fill("TRAFFIC", 3),
        Column::fill("NOTES", 2).min_table_width(120),
        Column::fitted("OWNER", width_of(owner), area.width / 8).min_table_width(60),
        Column::fixed("HITS", 5).right(),
    ];

    // In reverse, so that each rule ends up with its first finding.
    let mut findings = HashMap::new();
    for finding in context.editing.firewall_findings().rev() {
        findings.insert((finding.origin.as_ref(), finding.rule.as_deref()), finding);
    }

    let rows = &view.list.rows;
    let cursor = &mut view.list.cursor;
    cursor.scroll_into_view(area.height.saturating_sub(1).into(), rows.len());
    let top = cursor.top();

    widgets::table(frame, area, columns, Some(cursor), rows.len(), |position| {
        let index = rows[position];
        let row = &rules[index].row;
        let starts_chain = position == top || rules[rows[position - 1]].row.chain != row.chain;
        let chain = if starts_chain { &row.chain } else { "" };

        let steps = foldable_steps(&rules[index..]);
        if !view.is_unfolded && steps.len() > 1 {
            return folded_cells(chain, steps);
        }

        let finding = findings.get(&(Some(&row.origin), Some(&row.name))).copied();
        let hits = hits_of(row, view.hits.value.as_ref());
        rule_cells(chain, &rules[index], finding, hits)
    });
}

fn folded_cells(chain: &str, steps: &[ListedRule]) -> Cells {
    let count = format!("{} steps", steps.len());
    let names = step_names(steps);

    let mut cells =
        ["", "", &count, "", &names, "", "built-in", ""].map(|text| cell(text, theme::FAINT));
    cells[0] = cell(chain, theme::TITLE);
    cells
}

fn rule_cells(
    chain: &str,
    rule: &ListedRule,
    finding: Option<&Finding>,
    hits: Option<&RuleHits>,
) -> Cells {
    let row = &rule.row;
    let mark = match finding {
        Some(finding) => cell("!", describe::finding_style(finding).patch(theme::STRONG)),
        None if rule.is_unsaved => cell("*", theme::WARNING),
        None => cell("", theme::WARNING),
    };

    let is_foldable = !foldable_steps(std::slice::from_ref(rule)).is_empty();
    let (plain, action_style) = if is_foldable {
        (theme::FAINT, theme::FAINT)
    } else {
        (theme::PLAIN, theme::for_action(&row.action))
    };
    let (name_style, owner_style) = match rule.source {
        Some(_) => (theme::STRONG, plain),
        None => (plain, theme::FAINT),
    };

    let hits = match hits.map(|hits| hits.packets) {
        None => cell("-", theme::FAINT),
        Some(0) => cell("0", theme::FAINT),
        Some(packets) => cell(short_count(packets), plain),
    };

    [
        cell(chain, theme::TITLE),
        mark,
        cell(&row.name, name_style),
        cell(&row.action, action_style),
        cell(&row.traffic, plain),
        cell(notes(row), theme::FAINT),
        cell(owner(row), owner_style),
        hits,
    ]
}

fn draw_details(view: &RulesView, frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let Some(index) = view.list.selected_index() else {
        return widgets::details(frame, area, "Rule", &[]);
    };
    let rules = context.editing.rules();

    let steps = foldable_steps(&rules[index..]);
    if !view.is_unfolded && steps.len() > 1 {
        let text = [
            (theme::PLAIN, step_names(steps)),
            (theme::FAINT, "i unfolds them, with their hits.".to_owned()),
        ];
        return widgets::details(frame, area, "Built-in steps", &text);
    }

    let rule = &rules[index];
    let title = rule.row.origin.title(&rule.row.name);
    let hits = hits_of(&rule.row, view.hits.value.as_ref());
    widgets::details(frame, area, &title, &rule_details(rule, hits, context));
}

fn rule_details(rule: &ListedRule, hits: Option<&RuleHits>, context: &Context) -> Text {
    let row = &rule.row;
    let mut text = vec![(theme::for_action(&row.action), describe::rule(row))];

    for finding in context.editing.firewall_findings() {
        if finding.origin.as_ref() == Some(&row.origin) && finding.rule.as_ref() == Some(&row.name)
        {
            text.push((
                describe::finding_style(finding),
                format!("! {}", finding.message),
            ));
        }
    }

    let mut remarks = Vec::new();
    if let Some(source) = &rule.source {
        // The first line has addresses and ports. These are the names that they came from.
        for key in ["service", "from", "to"] {
            let value = source.field(key);
            if !row.traffic.contains(value) {
                remarks.push(format!("{key}: {value}"));
            }
        }

        let Location { file, line } = &source.location;
        remarks.push(format!("{file}:{line}"));
    } else {
        remarks.push("built in".to_owned());
    }

    if rule.is_unsaved {
        remarks.push("not saved".to_owned());
    }
    if let Some(hits) = hits {
        remarks.push(format!(
            "{} matched",
            counted(hits.packets as usize, "packet")
        ));
        if let Some(time) = hits.last_hit {
            remarks.push(format!("last at {}", context.format_time(time)));
        }
    }
    remarks.extend(row.comment.clone());

    text.push((theme::FAINT, remarks.join(" · ")));
    text
}

/// What the filter looks in: the text of a rule's row.
pub(super) fn search_text(ListedRule { row, .. }: &ListedRule) -> String {
    [
        &row.chain,
        &row.name,
        &row.action,
        &row.traffic,
        &notes(row),
        owner(row),
    ]
    .join(" ")
}

fn owner(row: &Row) -> &str {
    match &row.origin {
        Origin::Group(name) => name,
        Origin::Firewall => "own",
        _ => "built-in",
    }
}

fn notes(row: &Row) -> String {
    match &row.comment {
        None => row.notes.clone(),
        Some(comment) if row.notes.is_empty() => comment.clone(),
        Some(comment) => format!("{} · {comment}", row.notes),
    }
}

fn hits_of<'a>(row: &Row, all: Option<&'a HashMap<String, RuleHits>>) -> Option<&'a RuleHits> {
    let name = match row.origin {
        Origin::Builtin => format!("{}:{}", row.chain, row.name),
        _ => row.origin.title(&row.name),
    };
    all?.get(&name)
}
