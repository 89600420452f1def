//! Groups and firewalls with their names looked up, and how they add up to a rule set.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::resolver::Resolver;
use crate::address::AddressSet;
use crate::config::{Body, DraftFirewall, Group, SourceLocation, nat_chain};
use crate::model::{Action, Block, Builtin, Chain, Match, Mode, Role, Rule, Translation};
use crate::{Hook, InventoryEntry, Origin, RuleSet, Verdict};

/// What a firewall's own table says. Hosts with equal settings and groups share a rule set.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct FirewallSettings {
    pub(super) mode: Mode,
    pub(super) builtin: BTreeSet<Builtin>,
    defaults: [Verdict; 3],
    pub(super) block: Vec<Block>,
    pub(super) chains: Chains,
    /// The targets of DNAT rules that are the host's own addresses.
    local: AddressSet,
}

/// A group, resolved once for all its hosts.
pub(super) struct ResolvedGroup<'a> {
    pub(super) name: &'a str,
    pub(super) written: &'a Group,
    pub(super) chains: Chains,
    pub(super) tests: Vec<Arc<Test>>,
    dnat_targets: AddressSet,
    /// Whether any of its rules accepts.
    pub(super) accepts: bool,
    /// Whether any of its rules drops or rejects.
    pub(super) refuses: bool,
}

/// A `[[...test]]`, resolved.
#[derive(Clone, Debug)]
pub(crate) struct Test {
    pub(crate) name: String,
    pub(crate) origin: Origin,
    pub(crate) chain: Hook,
    pub(crate) matches: Vec<Match>,
    pub(crate) expect: Verdict,
    pub(crate) location: SourceLocation,
}

/// The chains of one group or firewall.
pub(super) type Chains = BTreeMap<String, (Role, Vec<Arc<Rule>>)>;

impl<'a> ResolvedGroup<'a> {
    pub(super) fn new(name: &'a str, written: &'a Group, resolver: &mut Resolver<'a>) -> Self {
        let chains = resolve_chains(&written.body, &format!("{name}/"), resolver);
        let verdicts = || {
            written
                .body
                .rules
                .iter()
                .filter_map(|draft| draft.rule.action.verdict())
        };

        Self {
            name,
            written,
            tests: resolve_tests(&written.body, &Origin::Group(name.into()), resolver),
            dnat_targets: dnat_targets(&chains),
            accepts: verdicts().any(|verdict| verdict == Verdict::Accept),
            refuses: verdicts().any(|verdict| verdict != Verdict::Accept),
            chains,
        }
    }

    pub(super) fn applies_to(&self, host: &InventoryEntry) -> bool {
        let selector = self.written.applies_to.as_ref();
        selector.is_some_and(|selector| selector.matches(&host.labels))
    }
}

impl FirewallSettings {
    pub(super) fn new<'a>(draft: &'a DraftFirewall, resolver: &mut Resolver<'a>) -> Self {
        Self {
            chains: resolve_chains(&draft.body, "", resolver),
            block: resolver.blocks(&draft.block),
            ..Self::without_rules(draft)
        }
    }

    /// The settings of a host that has no table of its own, and gets its rules from `group`.
    pub(super) fn default_for(group: &Group) -> Self {
        Self::without_rules(&DraftFirewall::new(group.body.location.clone()))
    }

    fn without_rules(draft: &DraftFirewall) -> Self {
        Self {
            mode: draft.mode,
            builtin: draft.builtin.clone(),
            defaults: draft.defaults,
            block: Vec::new(),
            chains: Chains::new(),
            local: AddressSet::default(),
        }
    }

    /// Notes which targets of its own and its groups' DNAT rules are the host's addresses.
    pub(super) fn find_local_targets(
        &mut self,
        groups: &[&ResolvedGroup<'_>],
        host: &InventoryEntry,
    ) {
        let mut targets = dnat_targets(&self.chains);
        for group in groups {
            targets = targets.union(&group.dnat_targets);
        }

        self.local = targets.intersection(&host.addresses.iter().copied().collect());
    }

    /// The rule set in which each chain has the rules of the groups placed before, then the
    /// firewall's own, then those of the groups placed after.
    pub(super) fn assemble(&self, groups: &[&ResolvedGroup<'_>]) -> RuleSet {
        let before = groups.iter().filter(|group| group.written.is_before);
        let after = groups.iter().filter(|group| !group.written.is_before);
        let owners = before
            .map(|group| &group.chains)
            .chain([&self.chains])
            .chain(after.map(|group| &group.chains));

        let mut chains = Vec::new();
        for (hook, default) in Hook::MAIN.into_iter().zip(self.defaults) {
            chains.push(Chain {
                name: hook.to_string(),
                role: Role::Main { hook, default },
                rules: Vec::new(),
            });
        }

        let mut positions: HashMap<&str, usize> =
            [("input", 0), ("forward", 1), ("output", 2)].into();
        for (name, (role, rules)) in owners.flatten() {
            let at = *positions.entry(name).or_insert(chains.len());
            if at == chains.len() {
                chains.push(Chain {
                    name: name.clone(),
                    role: *role,
                    rules: Vec::new(),
                });
            }
            chains[at].rules.extend(rules.iter().cloned());
        }

        RuleSet {
            mode: self.mode,
            builtin: self.builtin.clone(),
            block: self.block.clone(),
            chains,
            local: self.local.clone(),
        }
    }
}

/// The chains of a group or firewall. `prefix` goes before the names of the named ones.
fn resolve_chains<'a>(body: &'a Body, prefix: &str, resolver: &mut Resolver<'a>) -> Chains {
    let declared = body
        .chains
        .iter()
        .map(|(name, role)| (format!("{prefix}{name}"), (*role, Vec::new())));

    let mut chains: Chains = declared.collect();
    let nat_chains = Hook::NAMES.map(|(_, hook)| (nat_chain(hook), hook));
    for draft in &body.rules {
        let mut rule = Rule {
            matches: resolver.matches(&draft.traffic),
            ..draft.rule.clone()
        };

        if let Action::Jump(target) | Action::Goto(target) = &mut rule.action {
            target.insert_str(0, prefix);
        }

        let (name, role) = match nat_chains.iter().find(|(name, _)| *name == draft.chain) {
            Some((name, hook)) => (name.clone(), Role::Nat { hook: *hook }),
            // The main chains get their roles when a rule set is assembled.
            None if matches!(draft.chain.as_str(), "input" | "forward" | "output") => {
                (draft.chain.clone(), Role::Named)
            }
            None => (format!("{prefix}{}", draft.chain), Role::Named),
        };

        let (_, rules) = chains.entry(name).or_insert((role, Vec::new()));
        rules.push(Arc::new(rule));
    }

    chains
}

pub(super) fn resolve_tests<'a>(
    body: &'a Body,
    origin: &Origin,
    resolver: &mut Resolver<'a>,
) -> Vec<Arc<Test>> {
    let tests = body.tests.iter().map(|draft| Test {
        name: draft.name.clone(),
        origin: origin.clone(),
        chain: draft.chain,
        matches: resolver.matches(&draft.traffic),
        expect: draft.expect,
        location: draft.location.clone(),
    });

    tests.map(Arc::new).collect()
}

pub(super) fn all_rules(chains: &Chains) -> impl Iterator<Item = &Rule> {
    chains
        .values()
        .flat_map(|(_, rules)| rules)
        .map(Arc::as_ref)
}

fn dnat_targets(chains: &Chains) -> AddressSet {
    let target = |rule: &Rule| match rule.action {
        Action::Translate(Translation::Dnat { address, .. }) => Some(address),
        _ => None,
    };

    all_rules(chains).filter_map(target).collect()
}
