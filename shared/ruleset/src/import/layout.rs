//! Brings the chains of all tables and both families together as those of one firewall.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::draft::{Body, DraftChain, DraftRule, Entry};
use super::families::{merge, other_family};
use super::names::{UniqueNames, slug};
use super::parsed::{Location, Parsed, Table};
use super::split::draft_chain;
use super::traffic::Traffic;
use super::{Import, builtin, helpers, hooks, owners};
use crate::address::Family;
use crate::model::Action;
use crate::{Folder, Hook, Verdict};

/// A firewall, ready to be written.
pub(super) struct Layout {
    /// The objects, gaps and notes. Its tables have become `chains`.
    pub(super) parsed: Parsed,
    /// The base chains first, at their final priorities.
    pub(super) chains: Vec<DraftChain>,
    /// The names of the built-in steps that stay on.
    pub(super) builtin: Vec<&'static str>,
    /// The chains whose rules are written as `nat`.
    pub(super) nat_chains: HashSet<String>,
    /// The tool that manages a chain, by the chain's name.
    pub(super) owners: HashMap<String, &'static str>,
}

/// Chains of two families that have the same key become one.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Hooked {
        hook: Hook,
        priority: i32,
        is_nat: bool,
    },
    Named {
        table: String,
        chain: String,
    },
}

/// Pairs the IPv4 and IPv6 versions of each chain, and gives them their name in the result.
#[derive(Default)]
struct Grouping {
    names: UniqueNames,
    /// One chain each, or one of each family.
    groups: Vec<Vec<DraftChain>>,
    /// The groups that still lack the other family.
    unpaired: HashMap<(Key, Family), usize>,
    owners: HashMap<String, &'static str>,
}

impl Key {
    fn of(table: &str, chain: &DraftChain) -> Self {
        match chain.base {
            Some(base) => Self::Hooked {
                hook: base.hook,
                priority: base.priority,
                is_nat: base.is_nat,
            },
            None => Self::Named {
                table: table.into(),
                chain: chain.name.clone(),
            },
        }
    }
}

impl Grouping {
    fn add(&mut self, table: Table) {
        let (table, chains) = draft_table(table);
        let mut renamed = HashMap::new();
        let mut members = Vec::new();
        for mut chain in chains {
            let (at, name) = self.group_for(&table, &chain);
            if let Some(tool) = owners::owner(&table, &chain.name) {
                self.owners.insert(name.clone(), tool);
            }

            let old_name = std::mem::replace(&mut chain.name, name.clone());
            renamed.insert(old_name, name);
            members.push((at, self.groups[at].len()));
            self.groups[at].push(chain);
        }

        for (group, member) in members {
            for draft in self.groups[group][member].drafts_mut() {
                if let Action::Jump(target) | Action::Goto(target) = &mut draft.rule.action {
                    // An unknown target gets a name that no chain can have.
                    *target = renamed
                        .get(target)
                        .cloned()
                        .unwrap_or_else(|| format!("{target}?"));
                }
            }
        }
    }

    /// The index and name of the chain's group: that of its partner, or else a new one.
    fn group_for(&mut self, table: &str, chain: &DraftChain) -> (usize, String) {
        let key = Key::of(table, chain);
        let next = self.groups.len();
        if let Some(family) = chain.family {
            if let Some(at) = self.unpaired.remove(&(key.clone(), other_family(family))) {
                return (at, self.groups[at][0].name.clone());
            }
            self.unpaired.insert((key, family), next);
        }

        self.groups.push(Vec::new());
        (next, chain_name(table, &chain.name, &mut self.names))
    }
}

impl Layout {
    pub(super) fn new(mut parsed: Parsed) -> Self {
        let mut grouping = Grouping::default();
        for table in std::mem::take(&mut parsed.tables) {
            grouping.add(table);
        }

        let Grouping {
            mut names,
            groups,
            owners,
            ..
        } = grouping;
        let mut chains: Vec<DraftChain> = groups.into_iter().filter_map(merge).collect();
        note_owners(&chains, &owners, &mut parsed);
        chains = hooks::assign(chains, &mut names, &mut parsed);

        let builtin = builtin::enable_equivalent_steps(&mut chains);
        let nat_chains = nat_chains(&mut chains);
        Self {
            parsed,
            chains,
            builtin,
            nat_chains,
            owners,
        }
    }

    /// Turns the rules that come from `location` into a gap.
    pub(super) fn leave_out(&mut self, location: &Location, reason: &str) {
        for entry in self.chains.iter_mut().flat_map(|chain| &mut chain.entries) {
            if entry.location == *location && matches!(entry.body, Body::Rule(_)) {
                entry.body = Body::Gap(reason.into());
            }
        }
    }

    pub(super) fn into_import(self, folder: Folder) -> Import {
        let Parsed {
            mut gaps,
            mut notes,
            ..
        } = self.parsed;

        for Entry { location, body } in self.chains.iter().flat_map(|chain| &chain.entries) {
            if let Body::Gap(reason) = body {
                gaps.push(location.remark(reason));
            }
        }

        gaps.sort();
        gaps.dedup();
        notes.sort();

        let rules = self.chains.iter().flat_map(DraftChain::drafts).count();
        Import {
            folder,
            rules,
            gaps,
            notes,
        }
    }
}

/// The table's name, and its chains as drafts. No rule matches on the family that its table has
/// anyway.
fn draft_table(table: Table) -> (String, Vec<DraftChain>) {
    let Table {
        name,
        family,
        chains,
    } = table;
    let mut names = UniqueNames::default();
    for chain in &chains {
        names.claim(&chain.name);
    }

    let mut chains: Vec<DraftChain> = chains
        .into_iter()
        .flat_map(|chain| draft_chain(chain, family, &mut names))
        .collect();
    helpers::move_after_tracking(&mut chains, &mut names);
    chains.retain(|chain| {
        !chain.entries.is_empty() || chain.base.is_none_or(|base| base.policy != Verdict::Accept)
    });

    // A limit that only one rule uses needs no name.
    let mut sharers = HashMap::<String, usize>::new();
    for draft in chains.iter().flat_map(DraftChain::drafts) {
        if let Some(bucket) = &draft.rule.bucket {
            *sharers.entry(bucket.clone()).or_default() += 1;
        }
    }

    for DraftRule { traffic, rule } in chains.iter_mut().flat_map(DraftChain::drafts_mut) {
        rule.bucket.take_if(|bucket| sharers[bucket] == 1);
        if family.is_some() && traffic.family.take().is_some_and(|own| Some(own) != family) {
            *traffic = Traffic::nothing();
        }
    }

    (name, chains)
}

/// The name of a chain in the result. It keeps its own where it can, and otherwise gets its table's
/// in front.
fn chain_name(table: &str, chain: &str, names: &mut UniqueNames) -> String {
    let own = slug(chain, "chain");
    match own.parse::<Hook>() {
        Ok(hook) => names.claim(&slug(&format!("{table}-{hook}"), "chain")),
        Err(_) if names.has(&own) => names.claim(&slug(&format!("{table}-{own}"), "chain")),
        Err(_) => names.claim(&own),
    }
}

/// Returns the names of the NAT chains. A rule that does not suit its kind of chain becomes a gap.
fn nat_chains(chains: &mut [DraftChain]) -> HashSet<String> {
    let translates = |draft: &DraftRule| matches!(draft.rule.action, Action::Translate(_));
    let mut names = HashSet::new();
    for chain in chains.iter() {
        let is_nat = match chain.base {
            Some(base) => base.is_nat,
            None => chain.drafts().any(translates),
        };

        if is_nat {
            names.insert(chain.name.clone());
            if chain.base.is_some() {
                names.extend(chain.reachable(chains));
            }
        }
    }

    for chain in chains {
        let is_nat = names.contains(&chain.name);
        for entry in &mut chain.entries {
            let Body::Rule(draft) = &entry.body else {
                continue;
            };

            if is_nat && matches!(draft.rule.action, Action::Drop | Action::Reject) {
                entry.body = Body::Gap("a NAT chain cannot drop or reject".into());
            } else if !is_nat && translates(draft) {
                entry.body = Body::Gap("a filter chain cannot hold a translation".into());
            }
        }
    }

    names
}

fn note_owners(chains: &[DraftChain], owners: &HashMap<String, &'static str>, parsed: &mut Parsed) {
    let mut by_tool = BTreeMap::<&str, Vec<&DraftChain>>::new();
    for chain in chains {
        if let Some(tool) = owners.get(&chain.name) {
            by_tool.entry(tool).or_default().push(chain);
        }
    }

    for (tool, chains) in by_tool {
        let names: Vec<&str> = chains.iter().map(|chain| chain.name.as_str()).collect();
        parsed.note(&chains[0].location, owners::advice(tool, &names));
    }
}
