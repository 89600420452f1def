//! `admin-tui diff`: what becomes allowed and blocked from one folder to another.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use console::Output;
use jiff::Timestamp;
use ruleset::analysis::{self, Change};
use ruleset::{Lists, Resolved};
use serde::Serialize;
use serde_json::json;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration folder as it was
    old_dir: PathBuf,
    /// The folder as it is to be
    new_dir: PathBuf,
    /// Compare the rules as of this time, such as 2030-01-31T18:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
}

/// Hosts that change in the same way.
struct Group {
    firewalls: Vec<String>,
    changes: Vec<Change>,
}

/// One change, as `--json` gives it.
#[derive(Serialize)]
struct ChangeJson<'a> {
    firewall: &'a str,
    firewalls: &'a [String],
    #[serde(flatten)]
    change: &'a Change,
}

impl Arguments {
    pub(super) fn run(self, output: Output) -> anyhow::Result<()> {
        let load =
            |dir: &PathBuf| super::load(dir).with_context(|| format!("in {}", dir.display()));
        let (_, old) = load(&self.old_dir)?;
        let (config, new) = load(&self.new_dir)?;
        let groups = compare(&old, &new, self.at.unwrap_or_else(Timestamp::now));

        let removed: Vec<&String> = old
            .firewalls
            .keys()
            .filter(|id| !new.firewalls.contains_key(*id))
            .collect();

        let lines = groups.iter().flat_map(|Group { firewalls, changes }| {
            changes.iter().map(|change| ChangeJson {
                firewall: &firewalls[0],
                firewalls,
                change,
            })
        });

        let (changes, other): (Vec<_>, Vec<_>) =
            lines.partition(|line| line.change.kind.affects_verdicts());
        let report = json!({ "changes": changes, "other_changes": other, "removed": removed });
        output.report(&report, || {
            let mut text = String::new();
            for Group { firewalls, changes } in &groups {
                let title = analysis::group_title(firewalls, config.inventory());
                for change in changes {
                    let _ = writeln!(text, "{title}: {change}");
                }
            }

            for id in &removed {
                let _ = writeln!(
                    text,
                    "{id}: no longer configured; it keeps the rules it has"
                );
            }

            if changes.is_empty() {
                text += "no packet changes verdict";
            }
            text
        })
    }
}

fn compare(old: &Resolved, new: &Resolved, now: Timestamp) -> Vec<Group> {
    let lists: Lists = old
        .lists
        .clone()
        .into_iter()
        .chain(new.lists.clone())
        .collect();

    let mut groups: Vec<Group> = Vec::new();
    // Hosts that share rule sets are compared once. Those with the same changes share a group.
    let mut group_by_rules = HashMap::new();
    let mut group_by_changes = HashMap::new();

    for (id, firewall) in &new.firewalls {
        let before = old.firewalls.get(id).map(|firewall| &firewall.rules);
        let rule_sets = (before.map(Arc::as_ptr), Arc::as_ptr(&firewall.rules));

        let group = *group_by_rules.entry(rule_sets).or_insert_with(|| {
            let changes = analysis::diff(before.map(Arc::as_ref), &firewall.rules, &lists, now);
            let texts: Vec<String> = changes.iter().map(Change::to_string).collect();
            *group_by_changes.entry(texts).or_insert_with(|| {
                groups.push(Group {
                    firewalls: Vec::new(),
                    changes,
                });
                groups.len() - 1
            })
        });
        groups[group].firewalls.push(id.clone());
    }

    groups
}
