//! `plan`: says what the moves from `model/planning.rs` mean for each firewall's traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use jiff::Timestamp;
use protocol::configure::{Plan, PlanGroup, Selection};
use protocol::deploy::Move;
use protocol::facts::Facts;
use ruleset::analysis::{self, Change};
use ruleset::{Digest, Inventory, Lists, Origin, RuleSet};
use space::Result;

use super::warnings::WarningFinder;
use crate::model::ids::FirewallId;
use crate::model::records::{
    Deployed, FourEyes, Presence, Registration, StoredFacts, inventory_of,
};
use crate::model::rule_sets::{load_lists, load_rules};
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;
use crate::model::{planning, store};

const MAX_DIFF_BYTES: usize = 256 << 10;
/// The most warnings from the facts of one group's hosts.
const MAX_WARNINGS: usize = 200;
/// The most hosts that one warning names.
const MAX_NAMED: usize = 8;

pub(super) async fn plan(view: &OrganisationView, selection: &Selection) -> Result<Plan> {
    let moves = planning::moves(view, selection).await?;
    let inputs = PlanInputs::load(view, &moves).await?;

    let offline = moves
        .iter()
        .map(|planned| planned.firewall.clone())
        .filter(|id| !inputs.presence(&FirewallId::new(id)).online)
        .collect();
    let needs_approval = FourEyes::is_required(&view.as_service, &view.organisation).await?;
    let organisation = view.organisation.to_string();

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

/// All that is needed to describe a plan, so that the analysis can run on another thread.
struct PlanInputs {
    rules: BTreeMap<Digest, RuleSet>,
    lists: Lists,
    inventory: Inventory,
    deployed: BTreeMap<FirewallId, Deployed>,
    presences: BTreeMap<FirewallId, Presence>,
    /// Stands for the presence of a host that has never connected.
    never_seen: Presence,
    /// The facts that the caller may read.
    facts: BTreeMap<FirewallId, StoredFacts>,
    now: Timestamp,
}

/// All that decides how one firewall's move is described, its facts aside.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Case<'a> {
    from: Option<Digest>,
    to: Digest,
    failsafe_ssh: &'a [IpNet],
    ssh_port: u16,
    /// Whether it runs a later generation of rules than the recorded one.
    is_ahead: bool,
}

/// Each firewall's warnings from its own facts.
type HostWarnings = BTreeMap<FirewallId, Vec<String>>;

impl PlanInputs {
    async fn load(view: &OrganisationView, moves: &[Move]) -> Result<Self> {
        let records = &view.as_service;
        let organisation = &view.organisation;
        let digests: BTreeSet<Digest> = moves
            .iter()
            .flat_map(|planned| planned.from.into_iter().chain([planned.to]))
            .collect();

        let mut rules = BTreeMap::new();
        let mut lists = Lists::new();
        for digest in digests {
            let loaded = load_rules(records, organisation, digest).await?;
            load_lists(records, organisation, loaded.lists(), &mut lists).await?;
            rules.insert(digest, loaded);
        }

        let hosts = Registration::of(&view.as_caller, organisation).await?;

        Ok(Self {
            rules,
            lists,
            inventory: inventory_of(&hosts),
            deployed: store::map_owned_by::<Deployed>(records, organisation).await?,
            presences: store::map_owned_by::<Presence>(records, organisation).await?,
            never_seen: Presence::default(),
            facts: store::map_owned_by::<StoredFacts>(&view.as_caller, organisation).await?,
            now: Timestamp::now(),
        })
    }

    /// Describes the moves, with one group for the firewalls whose descriptions are the same.
    fn groups(&self, moves: &[Move]) -> Vec<PlanGroup> {
        let mut cases: BTreeMap<Case<'_>, Vec<String>> = BTreeMap::new();
        for planned in moves {
            let firewalls = cases.entry(self.case_of(planned)).or_default();
            firewalls.push(planned.firewall.clone());
        }

        let mut diffs: BTreeMap<_, Vec<Change>> = BTreeMap::new();
        let mut groups = Vec::new();
        for (case, firewalls) in cases {
            let old = case.from.map(|from| &self.rules[&from]);
            let new = &self.rules[&case.to];
            let changes = diffs
                .entry((case.from, case.to))
                .or_insert_with(|| analysis::diff(old, new, &self.lists, self.now));

            let group = PlanGroup {
                title: String::new(),
                firewalls,
                changes: changes.clone(),
                builtin: builtin_steps(new),
                failsafe_ssh: case.failsafe_ssh.to_vec(),
                warnings: self.case_warnings(&case),
                text_diff: text_diff(old, new),
            };
            add_group(&mut groups, group);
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

    fn case_of(&self, planned: &Move) -> Case<'_> {
        let id = FirewallId::new(&planned.firewall);
        let status = &self.presence(&id).status;
        let recorded = self
            .deployed
            .get(&id)
            .map_or(0, |host| host.version.generation);
        let running = status.standing.confirmed;

        Case {
            from: planned.from,
            to: planned.to,
            failsafe_ssh: &status.failsafe_ssh,
            ssh_port: status.ssh_port,
            is_ahead: running.is_some_and(|version| version.generation > recorded),
        }
    }

    fn case_warnings(&self, case: &Case<'_>) -> Vec<String> {
        let overridden = analysis::overridden_by_failsafe(
            &self.rules[&case.to],
            &self.lists,
            case.failsafe_ssh,
            case.ssh_port,
            self.now,
        );
        let mut warnings: Vec<String> = overridden
            .iter()
            .map(|rule| format!("failsafe SSH overrides {rule}"))
            .collect();

        if case.is_ahead {
            warnings.push(
                "it runs rules that this SMC does not know, so more may change than is shown"
                    .to_owned(),
            );
        }

        warnings
    }

    /// What the new rules would break on each firewall.
    fn host_warnings(&self, moves: &[Move]) -> HostWarnings {
        let mut by_rules: BTreeMap<Digest, Vec<FirewallId>> = BTreeMap::new();
        for planned in moves {
            let firewalls = by_rules.entry(planned.to).or_default();
            firewalls.push(FirewallId::new(&planned.firewall));
        }

        let mut warnings = HostWarnings::new();
        for (rules, ids) in by_rules {
            let facts: Vec<Option<Facts>> = ids.iter().map(|id| self.facts_of(id)).collect();
            let hosts: Vec<_> = ids
                .iter()
                .zip(&facts)
                .map(|(id, facts)| (&self.presence(id).status, facts.as_ref()))
                .collect();

            let mut finder =
                WarningFinder::new(&self.rules[&rules], &self.lists, &self.inventory, self.now);
            let found = finder.for_hosts(&hosts);
            warnings.extend(ids.into_iter().zip(found));
        }

        warnings
    }

    fn presence(&self, id: &FirewallId) -> &Presence {
        self.presences.get(id).unwrap_or(&self.never_seen)
    }

    /// A host's facts, unless its agent no longer reports any, so that they may be stale.
    fn facts_of(&self, id: &FirewallId) -> Option<Facts> {
        if !self.presence(id).reports_facts() {
            return None;
        }

        self.facts.get(id)?.facts()
    }
}

/// Adds a group, or merges it into one that has the same description.
fn add_group(groups: &mut Vec<PlanGroup>, new: PlanGroup) {
    let Some(known) = groups
        .iter_mut()
        .find(|known| have_same_description(known, &new))
    else {
        groups.push(new);
        return;
    };

    known.firewalls.extend(new.firewalls);
    if known.text_diff.len() < MAX_DIFF_BYTES && !known.text_diff.contains(&new.text_diff) {
        known.text_diff += &new.text_diff;
    }
}

fn have_same_description(a: &PlanGroup, b: &PlanGroup) -> bool {
    a.changes == b.changes
        && a.warnings == b.warnings
        && a.failsafe_ssh == b.failsafe_ssh
        && a.builtin == b.builtin
}

/// Lists each warning of a group's firewalls once. One that is not for all of them names those
/// that it is for.
fn merge_warnings(firewalls: &[String], by_host: &HostWarnings) -> Vec<String> {
    let mut in_order: Vec<&str> = Vec::new();
    let mut hosts_of: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for id in firewalls {
        for warning in by_host.get(&FirewallId::new(id)).into_iter().flatten() {
            let hosts = hosts_of.entry(warning).or_default();
            if hosts.is_empty() {
                in_order.push(warning);
            }
            hosts.push(id);
        }
    }

    let mut merged = Vec::new();
    for &warning in in_order.iter().take(MAX_WARNINGS) {
        let hosts = &hosts_of[warning];
        merged.push(match hosts.len() {
            all if all == firewalls.len() => warning.to_owned(),
            ..=MAX_NAMED => format!("on {}: {warning}", hosts.join(", ")),
            many => format!(
                "on {} and {} more: {warning}",
                hosts[..MAX_NAMED].join(", "),
                many - MAX_NAMED
            ),
        });
    }

    let left_out = in_order.len().saturating_sub(MAX_WARNINGS);
    if left_out > 0 {
        merged.push(format!(
            "there are {left_out} more warnings; plan for fewer firewalls to see them"
        ));
    }

    merged
}

/// The names of the built-in rules in the chain `input`, other than its default.
fn builtin_steps(rules: &RuleSet) -> Vec<String> {
    let mut names: Vec<String> = rules
        .rows()
        .into_iter()
        .filter(|row| {
            row.origin == Origin::Builtin && row.chain == "input" && row.name != "default"
        })
        .map(|row| row.name)
        .collect();

    names.dedup();
    names
}

/// A unified diff of the two rule sets' listings.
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
