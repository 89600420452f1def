//! Gives each firewall its rule set, from the configuration and the inventory.

mod bypass;
mod owner;
mod resolver;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::config::{Body, SourceLocation};
use crate::model::Rule;
use crate::{Config, Errors, Inventory, InventoryEntry, Lists, Origin, RuleSet};
use bypass::bypasses;
pub use bypass::{Bypass, Setting};
pub(crate) use owner::Test;
use owner::{FirewallSettings, ResolvedGroup, resolve_tests};
use resolver::Resolver;

/// Every firewall's rule set, and the lists that they need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Resolved {
    /// Each firewall that has a table of its own or that a group applies to.
    pub firewalls: BTreeMap<String, Firewall>,
    /// The address lists that the rule sets name.
    pub lists: Lists,
    pub(crate) inventory: Inventory,
    /// The selectors, as written, that match no address.
    pub(crate) empty_selectors: BTreeSet<String>,
}

/// One firewall after resolving.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Firewall {
    /// Its rule set. Identical hosts share one.
    pub rules: Arc<RuleSet>,
    /// The groups that apply, in the order in which a packet meets them. Each can pre-empt those
    /// after it, and any can translate a packet before the others see it.
    pub groups: Vec<String>,
    /// How the firewall's own settings can overrule the groups placed before it.
    pub bypasses: Vec<Bypass>,
    pub(crate) tests: Vec<Arc<Test>>,
}

/// The resolver has reached its limit on work, and has reported that.
struct TooLarge;

/// The rule sets made so far, by the firewall's settings and the names of its groups.
type RuleSets = HashMap<(FirewallSettings, Vec<String>), Arc<RuleSet>>;

impl Config {
    /// Gives each firewall its rule set. Labels and host ids are looked up in `inventory`, not in
    /// the folder's own. Fails if a rule set is invalid, or the whole is too large.
    pub fn resolve(&self, inventory: &Inventory) -> Result<Resolved, Errors> {
        let mut resolver = Resolver::new(self, inventory);
        let groups = self.resolve_groups(&mut resolver);

        let ids: BTreeSet<&String> = self.firewalls.keys().chain(inventory.keys()).collect();
        let unlisted = InventoryEntry::default();
        let mut rule_sets = RuleSets::new();
        let mut firewalls = BTreeMap::new();
        for id in ids {
            let host = inventory.get(id).unwrap_or(&unlisted);
            match self.resolve_host(id, host, &groups, &mut rule_sets, &mut resolver) {
                Ok(Some(firewall)) => {
                    firewalls.insert(id.clone(), firewall);
                }
                Ok(None) => {}
                Err(TooLarge) => break,
            }
        }

        resolver.errors.or(Resolved {
            firewalls,
            lists: resolver.lists,
            inventory: inventory.clone(),
            empty_selectors: resolver.empty_selectors,
        })
    }

    /// All groups, in the order in which a packet meets them.
    fn resolve_groups<'a>(&'a self, resolver: &mut Resolver<'a>) -> Vec<ResolvedGroup<'a>> {
        let mut groups = Vec::new();
        for (name, group) in &self.groups {
            groups.push(ResolvedGroup::new(name, group, resolver));
        }
        groups.sort_by_key(|group| (!group.written.is_before, group.written.priority));

        // A group that applies to no host today is checked all the same.
        for group in &groups {
            let alone = FirewallSettings::default_for(group.written).assemble(&[group]);
            self.check(&alone, &group.written.body, &mut resolver.errors);
        }

        groups
    }

    /// `None` if the host has neither a table nor a group.
    fn resolve_host<'a>(
        &'a self,
        id: &str,
        host: &InventoryEntry,
        groups: &[ResolvedGroup<'a>],
        rule_sets: &mut RuleSets,
        resolver: &mut Resolver<'a>,
    ) -> Result<Option<Firewall>, TooLarge> {
        let groups: Vec<&ResolvedGroup<'_>> = groups
            .iter()
            .filter(|group| group.applies_to(host))
            .collect();
        let names: Vec<String> = groups.iter().map(|group| group.name.to_owned()).collect();
        let mut tests: Vec<Arc<Test>> = groups
            .iter()
            .flat_map(|group| group.tests.iter().cloned())
            .collect();

        // Errors are reported at the firewall's table, or else at its first group's.
        let (mut settings, body) = match self.firewalls.get(id) {
            Some(draft) => {
                tests.extend(resolve_tests(&draft.body, &Origin::Firewall, resolver));
                (FirewallSettings::new(draft, resolver), &draft.body)
            }
            None => {
                let Some(first) = groups.first() else {
                    return Ok(None);
                };
                (
                    FirewallSettings::default_for(first.written),
                    &first.written.body,
                )
            }
        };
        settings.find_local_targets(&groups, host);
        let bypasses = groups
            .iter()
            .flat_map(|group| bypasses(&settings, group))
            .collect();

        let key = (settings, names.clone());
        let mut work = tests.len() + names.len();
        if !rule_sets.contains_key(&key) {
            work += groups
                .iter()
                .map(|group| group.written.body.rules.len())
                .sum::<usize>();
        }
        if !resolver.charge(work, &body.location) {
            return Err(TooLarge);
        }

        let rules = rule_sets.entry(key).or_insert_with_key(|(settings, _)| {
            let rules = settings.assemble(&groups);
            self.check(&rules, body, &mut resolver.errors);
            Arc::new(rules)
        });

        Ok(Some(Firewall {
            rules: rules.clone(),
            groups: names,
            bypasses,
            tests,
        }))
    }

    /// Where a rule is written: in its group, or else in `body`, which is the firewall's.
    pub(crate) fn location_of<'a>(
        &'a self,
        rule: &Rule,
        body: &'a Body,
    ) -> Option<&'a SourceLocation> {
        let body = match &rule.origin {
            Origin::Group(name) => &self.groups.get(name)?.body,
            _ => body,
        };

        body.rules
            .iter()
            .find(|draft| draft.rule.name == rule.name)
            .map(|draft| &draft.location)
    }

    fn check(&self, rules: &RuleSet, body: &Body, errors: &mut Errors) {
        if let Err(error) = rules.check_structure() {
            let location = error.rule.and_then(|rule| self.location_of(rule, body));
            self.report(errors, location.unwrap_or(&body.location), error.flaw);
        }
    }
}
