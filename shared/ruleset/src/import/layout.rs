//! Brings the chains of all tables and both families together under one set of names.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::draft::{Body, DraftChain, DraftRule, Entry, draft_chain};
use super::names::{UniqueNames, slug};
use super::parsed::{Location, Parsed, Table};
use super::traffic::Traffic;
use super::{Import, builtin, hooks, owners};
use crate::address::Family;
use crate::model::Action;
use crate::{Folder, Hook, Verdict};

/// Longer chains of two families are put one after the other, without looking for common rules.
const MAX_COMPARISONS: usize = 4_000_000;

/// A firewall, ready to be written.
pub(super) struct Layout {
    /// Without its tables.
    pub(super) parsed: Parsed,
    /// Those on hooks first, at their final priorities.
    pub(super) chains: Vec<DraftChain>,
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

impl Layout {
    pub(super) fn new(mut parsed: Parsed) -> Self {
        let mut names = UniqueNames::default();
        let mut groups: Vec<Vec<DraftChain>> = Vec::new();
        let mut unpaired = HashMap::<(Key, Family), usize>::new();
        let mut owners = HashMap::new();

        for table in std::mem::take(&mut parsed.tables) {
            let (table, chains) = draft_table(table);
            let mut renamed = HashMap::new();
            let mut members = Vec::new();
            for mut chain in chains {
                let key = match chain.base {
                    Some(base) => Key::Hooked {
                        hook: base.hook,
                        priority: base.priority,
                        is_nat: base.is_nat,
                    },
                    None => Key::Named {
                        table: table.clone(),
                        chain: chain.name.clone(),
                    },
                };

                let partner = chain
                    .family
                    .and_then(|family| unpaired.remove(&(key.clone(), other_family(family))));
                let at = partner.unwrap_or(groups.len());

                let name = match partner {
                    Some(at) => groups[at][0].name.clone(),
                    None => {
                        groups.push(Vec::new());
                        unpaired.extend(chain.family.map(|family| ((key, family), at)));
                        chain_name(&table, &chain.name, &mut names)
                    }
                };
                owners.extend(owners::owner(&table, &chain.name).map(|tool| (name.clone(), tool)));
                renamed.insert(std::mem::replace(&mut chain.name, name.clone()), name);
                members.push((at, groups[at].len()));
                groups[at].push(chain);
            }

            for (group, member) in members {
                for draft in groups[group][member].drafts_mut() {
                    if let Action::Jump(target) | Action::Goto(target) = &mut draft.rule.action {
                        // No chain has the name that is left for an unknown target.
                        *target = renamed
                            .get(target)
                            .cloned()
                            .unwrap_or_else(|| format!("{target}?"));
                    }
                }
            }
        }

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

pub(super) fn other_family(family: Family) -> Family {
    family.pick(Family::Ipv6, Family::Ipv4)
}

/// The table's name and chains. No rule tests for the family that its table has anyway.
fn draft_table(
    Table {
        name,
        family,
        chains,
    }: Table,
) -> (String, Vec<DraftChain>) {
    let mut names = UniqueNames::default();
    chains
        .iter()
        .for_each(|chain| drop(names.claim(&chain.name)));

    let mut chains: Vec<DraftChain> = chains
        .into_iter()
        .flat_map(|chain| draft_chain(chain, family, &mut names))
        .collect();
    hooks::move_helpers(&mut chains, &mut names);
    chains.retain(|chain| {
        !chain.entries.is_empty() || chain.base.is_none_or(|base| base.policy != Verdict::Accept)
    });

    let mut sharers = HashMap::<String, usize>::new();
    for bucket in chains
        .iter()
        .flat_map(DraftChain::drafts)
        .filter_map(|draft| draft.rule.bucket.clone())
    {
        *sharers.entry(bucket).or_default() += 1;
    }

    for DraftRule { traffic, rule } in chains.iter_mut().flat_map(DraftChain::drafts_mut) {
        rule.bucket.take_if(|bucket| sharers[bucket] == 1);
        if family.is_some() && traffic.family.take().is_some_and(|own| Some(own) != family) {
            *traffic = Traffic::nothing();
        }
    }

    (name, chains)
}

/// A chain keeps its name where it can, and otherwise gets its table's in front.
fn chain_name(table: &str, chain: &str, names: &mut UniqueNames) -> String {
    let own = slug(chain, "chain");
    match own.parse::<Hook>() {
        Ok(hook) => names.claim(&slug(&format!("{table}-{hook}"), "chain")),
        Err(_) if names.has(&own) => names.claim(&slug(&format!("{table}-{own}"), "chain")),
        Err(_) => names.claim(&own),
    }
}

/// A rule that does not suit its kind of chain becomes a gap.
fn nat_chains(chains: &mut [DraftChain]) -> HashSet<String> {
    let translates = |draft: &DraftRule| matches!(draft.rule.action, Action::Translate(_));
    let mut names = HashSet::new();
    for chain in chains.iter() {
        if chain
            .base
            .map_or_else(|| chain.drafts().any(translates), |base| base.is_nat)
        {
            names.insert(chain.name.clone());
            names.extend(
                chain
                    .base
                    .into_iter()
                    .flat_map(|_| hooks::reachable(chain, chains)),
            );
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
        owners
            .get(&chain.name)
            .iter()
            .for_each(|tool| by_tool.entry(tool).or_default().push(chain));
    }

    for (tool, chains) in by_tool {
        let names: Vec<&str> = chains.iter().map(|chain| chain.name.as_str()).collect();
        parsed.note(&chains[0].location, owners::advice(tool, &names));
    }
}

/// One chain for both families, in which the rules that they have in common stand once.
fn merge(mut group: Vec<DraftChain>) -> Option<DraftChain> {
    group.sort_by_key(|chain| chain.family);
    let mut members = group.into_iter();
    let mut v4 = members.next()?;
    let Some(mut v6) = members.next() else {
        return Some(v4);
    };

    if let (Some(base), Some(other)) = (&mut v4.base, v6.base)
        && base.policy != other.policy
    {
        // The stricter policy stays the default.
        let lenient = if base.policy == Verdict::Accept {
            &mut v4.entries
        } else {
            &mut v6.entries
        };
        lenient.push(DraftRule::new(Traffic::default(), Action::Accept).at(&v6.location));
        base.policy = Verdict::Drop;
    }

    let pairs = common(&v4.entries, &v6.entries);
    let mut left = v4.entries.iter().cloned();
    let mut right = v6.entries.iter().cloned();
    let mut entries = Vec::new();
    let mut done = (0, 0);

    for (at4, at6) in pairs
        .into_iter()
        .chain([(v4.entries.len(), v6.entries.len())])
    {
        entries.extend(
            left.by_ref()
                .take(at4 - done.0)
                .map(|entry| only_for(entry, Family::Ipv4)),
        );

        entries.extend(
            right
                .by_ref()
                .take(at6 - done.1)
                .map(|entry| only_for(entry, Family::Ipv6)),
        );
        entries.extend(left.next());
        right.next();
        done = (at4 + 1, at6 + 1);
    }

    Some(DraftChain {
        entries,
        family: None,
        ..v4
    })
}

pub(super) fn only_for(mut entry: Entry, family: Family) -> Entry {
    if let Body::Rule(draft) = &mut entry.body {
        draft.traffic.family = Some(family);
    }
    entry
}

/// The positions of a longest sequence of rules that both chains have.
fn common(left: &[Entry], right: &[Entry]) -> Vec<(usize, usize)> {
    if left.len() * right.len() > MAX_COMPARISONS {
        return Vec::new();
    }

    // Each family has a count of its own, unless the count is by address anyway.
    let is_same = |a: &Entry, b: &Entry| {
        matches!(&a.body, Body::Rule(draft) if a.body == b.body
            && draft.rule.scopes().all(|scope| scope.source || scope.destination))
    };

    let mut longest = vec![vec![0_u16; right.len() + 1]; left.len() + 1];
    for (a, b) in (0..left.len())
        .rev()
        .flat_map(|a| (0..right.len()).rev().map(move |b| (a, b)))
    {
        longest[a][b] = match is_same(&left[a], &right[b]) {
            true => longest[a + 1][b + 1] + 1,
            false => longest[a + 1][b].max(longest[a][b + 1]),
        };
    }

    let mut a = 0;
    let mut b = 0;
    let mut pairs = Vec::new();
    while a < left.len() && b < right.len() {
        if is_same(&left[a], &right[b]) {
            pairs.push((a, b));
            a += 1;
            b += 1;
        } else if longest[a + 1][b] >= longest[a][b + 1] {
            a += 1;
        } else {
            b += 1;
        }
    }

    pairs
}
