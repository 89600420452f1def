//! `plan`: which firewalls would move to which rules, and what that means for their traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use protocol::configure::{Plan, PlanGroup, Selection};
use protocol::deploy::Move;
use protocol::facts::Facts;
use ruleset::analysis::{self, Change};
use ruleset::{Digest, Inventory, Lists, Origin, RuleSet};
use space::Result;

use super::warnings::WarningFinder;
use crate::model::planning::moves;
use crate::model::records::{Deployed, FourEyes, Presence, Registration, StoredFacts, by_id};
use crate::model::rule_sets::{load_lists, load_rules};
use crate::model::store;
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;

const MAX_DIFF_BYTES: usize = 256 << 10;
/// Of the warnings from the facts of one group's hosts, and of the hosts that one of them names.
const MAX_WARNINGS: usize = 200;
const MAX_NAMED: usize = 8;

pub(super) async fn plan(view: &OrganisationView, selection: &Selection) -> Result<Plan> {
    let OrganisationView {
        as_service: records,
        organisation,
        ..
    } = view;

    let moves = moves(view, selection).await?;
    let mut rules = BTreeMap::new();
    let mut lists = Lists::new();

    let digests: BTreeSet<Digest> = moves
        .iter()
        .flat_map(|planned| planned.from.into_iter().chain([planned.to]))
        .collect();

    for digest in digests {
        let loaded = load_rules(records, organisation, digest).await?;
        load_lists(records, organisation, loaded.lists(), &mut lists).await?;
        rules.insert(digest, loaded);
    }

    let hosts = Registration::of(&view.as_caller, organisation).await?;
    let inputs = PlanInputs {
        rules,
        lists,
        inventory: hosts
            .into_iter()
            .map(|(id, host)| (id, host.inventory_entry()))
            .collect(),
        deployed: by_id(
            store::owned_by(records, organisation).await?,
            |host: &Deployed| &host.id,
        ),
        presences: by_id(
            store::owned_by(records, organisation).await?,
            |host: &Presence| &host.id,
        ),
        facts: by_id(
            store::owned_by(&view.as_caller, organisation).await?,
            |host: &StoredFacts| &host.id,
        ),
        now: Timestamp::now(),
    };

    let ids = moves.iter().map(|planned| planned.firewall.clone());
    let offline = ids
        .filter(|id| !inputs.presences.get(id).is_some_and(|host| host.online))
        .collect();

    let (organisation, needs_approval) = (
        organisation.clone(),
        FourEyes::is_required(records, organisation).await?,
    );

    compute(move || {
        Ok(Plan {
            organisation,
            groups: inputs.groups(&moves),
            moves,
            offline,
            needs_approval,
        })
    })
    .await
}

/// All that describing a plan takes.
struct PlanInputs {
    rules: BTreeMap<Digest, RuleSet>,
    lists: Lists,
    inventory: Inventory,
    deployed: BTreeMap<String, Deployed>,
    presences: BTreeMap<String, Presence>,
    /// Those that the caller may read.
    facts: BTreeMap<String, StoredFacts>,
    now: Timestamp,
}

impl PlanInputs {
    fn groups(&self, moves: &[Move]) -> Vec<PlanGroup> {
        let unknown = Presence::default();
        let mut alike: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for Move {
            firewall, from, to, ..
        } in moves
        {
            let status = &self.presences.get(firewall).unwrap_or(&unknown).status;
            let recorded = self
                .deployed
                .get(firewall)
                .map_or(0, |host| host.version.generation);

            let is_ahead = status
                .standing
                .confirmed
                .is_some_and(|version| version.generation > recorded);

            let local = (&status.failsafe_ssh, status.ssh_port, is_ahead);
            alike
                .entry((*from, *to, local))
                .or_default()
                .push(firewall.clone());
        }

        let mut changes: BTreeMap<_, Vec<Change>> = BTreeMap::new();
        let mut groups: Vec<PlanGroup> = Vec::new();
        for ((from, to, (failsafe_ssh, ssh_port, is_ahead)), firewalls) in alike {
            let old = from.map(|from| &self.rules[&from]);
            let new = &self.rules[&to];
            let changes = changes
                .entry((from, to))
                .or_insert_with(|| analysis::diff(old, new, &self.lists, self.now))
                .clone();

            let overridden = analysis::overridden_by_failsafe(
                new,
                &self.lists,
                failsafe_ssh,
                ssh_port,
                self.now,
            );

            let mut warnings: Vec<String> = overridden
                .iter()
                .map(|rule| format!("failsafe SSH overrides {rule}"))
                .collect();

            warnings.extend(is_ahead.then(|| {
                "it runs rules that this SMC does not know, so more may change than is shown"
                    .to_owned()
            }));

            let failsafe_ssh = failsafe_ssh.clone();
            let text_diff = text_diff(old, new);
            let group = PlanGroup {
                title: String::new(),
                firewalls,
                changes,
                builtin: builtin_steps(new),
                failsafe_ssh,
                warnings,
                text_diff,
            };

            match groups
                .iter_mut()
                .find(|known| have_same_description(known, &group))
            {
                Some(known) => {
                    known.firewalls.extend(group.firewalls);
                    if known.text_diff.len() < MAX_DIFF_BYTES
                        && !known.text_diff.contains(&group.text_diff)
                    {
                        known.text_diff += &group.text_diff;
                    }
                }
                None => groups.push(group),
            }
        }

        let host_warnings = self.host_warnings(moves);
        for group in &mut groups {
            group.firewalls.sort();
            group
                .warnings
                .extend(merge_warnings(&group.firewalls, &host_warnings));
            group.title = analysis::group_title(&group.firewalls, &self.inventory);
        }

        groups.sort_by(|a, b| a.firewalls.cmp(&b.firewalls));
        groups
    }

    /// What the new rules would break on each firewall.
    fn host_warnings<'m>(&self, moves: &'m [Move]) -> BTreeMap<&'m str, Vec<String>> {
        let mut by_rules: BTreeMap<Digest, Vec<&str>> = BTreeMap::new();
        for Move { firewall, to, .. } in moves {
            by_rules.entry(*to).or_default().push(firewall);
        }

        let unknown = Presence::default();
        let mut host_warnings = BTreeMap::new();
        for (rules, ids) in by_rules {
            let presence = |id: &str| self.presences.get(id).unwrap_or(&unknown);
            let facts = |id: &&str| {
                self.facts
                    .get(*id)
                    .filter(|_| presence(id).reports_facts())?
                    .facts()
            };

            let facts: Vec<Option<Facts>> = ids.iter().map(facts).collect();
            let hosts = ids
                .iter()
                .zip(&facts)
                .map(|(id, facts)| (&presence(id).status, facts.as_ref()));

            let mut finder =
                WarningFinder::new(&self.rules[&rules], &self.lists, &self.inventory, self.now);
            host_warnings.extend(
                ids.iter()
                    .copied()
                    .zip(finder.for_hosts(&hosts.collect::<Vec<_>>())),
            );
        }

        host_warnings
    }
}

/// Each warning of a group's firewalls once. One that is not for all of them names those it is for.
fn merge_warnings(
    firewalls: &[String],
    host_warnings: &BTreeMap<&str, Vec<String>>,
) -> Vec<String> {
    let mut places: BTreeMap<&str, usize> = BTreeMap::new();
    let mut warnings: Vec<(&str, Vec<&str>)> = Vec::new();
    for id in firewalls {
        for warning in host_warnings.get(id.as_str()).into_iter().flatten() {
            let place = *places.entry(warning).or_insert_with(|| {
                warnings.push((warning, Vec::new()));
                warnings.len() - 1
            });
            warnings[place].1.push(id);
        }
    }

    let left_out = warnings.len().saturating_sub(MAX_WARNINGS);
    let in_words = |(warning, ids): (&str, Vec<&str>)| match ids.len() {
        all if all == firewalls.len() => warning.to_owned(),
        ..=MAX_NAMED => format!("on {}: {warning}", ids.join(", ")),
        many => {
            format!(
                "on {} and {} more: {warning}",
                ids[..MAX_NAMED].join(", "),
                many - MAX_NAMED
            )
        }
    };

    let more = format!("there are {left_out} more warnings; plan for fewer firewalls to see them");

    let listed = warnings.into_iter().take(MAX_WARNINGS).map(in_words);
    listed.chain((left_out > 0).then_some(more)).collect()
}

fn have_same_description(a: &PlanGroup, b: &PlanGroup) -> bool {
    (&a.changes, &a.warnings, &a.failsafe_ssh, &a.builtin)
        == (&b.changes, &b.warnings, &b.failsafe_ssh, &b.builtin)
}

fn builtin_steps(rules: &RuleSet) -> Vec<String> {
    let rows = rules.rows().into_iter().filter(|row| {
        row.origin == Origin::Builtin && row.chain == "input" && row.name != "default"
    });
    let mut names: Vec<String> = rows.map(|row| row.name).collect();
    names.dedup();
    names
}

fn text_diff(old: Option<&RuleSet>, new: &RuleSet) -> String {
    let old = old.map(RuleSet::listing).unwrap_or_default();
    let new = new.listing();
    let diff = similar::TextDiff::configure()
        .timeout(Duration::from_millis(200))
        .diff_lines(&old, &new);
    let mut text = diff.unified_diff().context_radius(3).to_string();

    if text.len() > MAX_DIFF_BYTES {
        text.truncate(text.floor_char_boundary(MAX_DIFF_BYTES));
        text += "\n(the rest is left out)\n";
    }

    text
}
