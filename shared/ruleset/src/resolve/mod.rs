//! Gives each firewall its rule set, from the configuration and the inventory.

mod resolver;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::address::AddressSet;
use crate::config::{Body, DraftFirewall, Group, Spot, nat_chain};
use crate::model::{
    Action, Block, Builtin, Chain, Effect, Match, Mode, NewMark, Property, Role, Rule, Translation,
};
use crate::{Config, Errors, Hook, Inventory, Lists, Origin, RuleSet, Verdict};
use resolver::Resolver;

/// Every firewall's rule set, and the lists that they need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Resolved {
    /// Each firewall that has a table of its own or that a group applies to.
    pub firewalls: BTreeMap<String, Firewall>,
    pub lists: Lists,
    pub(crate) inventory: Inventory,
    /// The selectors, as written, that match no address.
    pub(crate) empty_selectors: BTreeSet<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Firewall {
    /// Identical hosts share one.
    pub rules: Arc<RuleSet>,
    /// The groups that apply, in the order in which a packet meets them. Each can pre-empt those
    /// after it, and any can translate a packet before the others see it.
    pub groups: Vec<String>,
    /// How the firewall's own settings can overrule the groups placed before it.
    pub bypasses: Vec<Bypass>,
    pub(crate) tests: Vec<Arc<Test>>,
}

/// A setting that takes effect ahead of a group's rules.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bypass {
    pub group: String,
    pub setting: Setting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Setting {
    /// Audit mode lets through what the group drops.
    Audit,
    /// DNAT or a redirect changes a packet before the group sees it.
    Nat,
    /// A block list drops what the group accepts.
    Block,
    /// Another chain on a hook drops what the group accepts.
    Chain,
    /// Without a built-in step, the replies to what the group accepts can be dropped.
    Builtin,
    /// `notrack` changes the state that the group sees, and keeps a packet from its translations.
    Notrack,
    /// A helper makes connections `related`, which the built-in step accepts first.
    Helper,
    /// A rule changes a mark or a header field that the group tests, or by which routing can pick
    /// the interface that it tests.
    Rewrite,
}

/// A `[[...test]]`, resolved.
#[derive(Clone, Debug)]
pub(crate) struct Test {
    pub(crate) name: String,
    pub(crate) origin: Origin,
    pub(crate) chain: Hook,
    pub(crate) matches: Vec<Match>,
    pub(crate) expect: Verdict,
    pub(crate) spot: Spot,
}

/// The chains of one group or firewall.
type Chains = BTreeMap<String, (Role, Vec<Arc<Rule>>)>;

/// What a firewall's own table says.
#[derive(PartialEq, Eq, Hash)]
struct FirewallSettings {
    mode: Mode,
    builtin: BTreeSet<Builtin>,
    defaults: [Verdict; 3],
    block: Vec<Block>,
    chains: Chains,
    local: AddressSet,
}

/// A group, resolved once for all its hosts.
struct ResolvedGroup<'a> {
    name: &'a str,
    group: &'a Group,
    chains: Chains,
    tests: Vec<Arc<Test>>,
    targets: AddressSet,
    accepts: bool,
    refuses: bool,
}

impl Setting {
    /// Whether it can let in what the group refuses. The others can only refuse more.
    pub fn can_open(self) -> bool {
        matches!(
            self,
            Self::Audit | Self::Nat | Self::Notrack | Self::Helper | Self::Rewrite
        )
    }
}

impl fmt::Display for Bypass {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let setting = match self.setting {
            Setting::Audit => "audit mode",
            Setting::Nat => "a dnat or redirect rule",
            Setting::Block => "a block list",
            Setting::Chain => "a chain with its own hook",
            Setting::Builtin => "leaving out a built-in step",
            Setting::Notrack => "a notrack rule",
            Setting::Helper => "a connection helper",
            Setting::Rewrite => "a rule that changes marks or headers",
        };

        write!(
            formatter,
            "{setting} can overrule the group {}",
            text::printable(&self.group)
        )
    }
}

impl Config {
    /// Labels and selectors are looked up in `inventory`, not in the folder's own.
    pub fn resolve(&self, inventory: &Inventory) -> Result<Resolved, Errors> {
        let mut resolver = Resolver::new(self, inventory);
        let mut groups: Vec<ResolvedGroup<'_>> = self
            .groups
            .iter()
            .map(|(name, group)| ResolvedGroup::new(name, group, &mut resolver))
            .collect();
        groups.sort_by_key(|shared| (!shared.group.is_before, shared.group.priority));

        for shared in &groups {
            // A group that applies to no host today is checked all the same.
            let own = FirewallSettings::new(
                &DraftFirewall::new(shared.group.body.spot.clone()),
                Chains::new(),
                Vec::new(),
            );

            self.check(
                &own.assemble(&[shared]),
                &shared.group.body,
                &mut resolver.errors,
            );
        }

        let mut firewalls = BTreeMap::new();
        let mut known = HashMap::new();
        let unlisted = crate::InventoryEntry::default();
        for id in self
            .firewalls
            .keys()
            .chain(inventory.keys())
            .collect::<BTreeSet<_>>()
        {
            let host = inventory.get(id).unwrap_or(&unlisted);
            let applies = |shared: &&ResolvedGroup<'_>| {
                shared
                    .group
                    .applies_to
                    .as_ref()
                    .is_some_and(|to| to.matches(&host.labels))
            };

            let applied: Vec<&ResolvedGroup<'_>> = groups.iter().filter(applies).collect();
            let mut tests: Vec<Arc<Test>> = applied
                .iter()
                .flat_map(|shared| shared.tests.iter().cloned())
                .collect();

            let (mut own, body) = match (self.firewalls.get(id), applied.first()) {
                (Some(draft), _) => {
                    tests.extend(resolve_tests(&draft.body, &Origin::Firewall, &mut resolver));

                    (
                        FirewallSettings::new(
                            draft,
                            resolve_chains(&draft.body, "", &mut resolver),
                            resolver.blocks(&draft.block),
                        ),
                        &draft.body,
                    )
                }
                (None, Some(ResolvedGroup { group, .. })) => (
                    FirewallSettings::new(
                        &DraftFirewall::new(group.body.spot.clone()),
                        Chains::new(),
                        Vec::new(),
                    ),
                    &group.body,
                ),
                (None, None) => continue,
            };

            let targets = applied
                .iter()
                .fold(dnat_targets(&own.chains), |all, shared| {
                    all.union(&shared.targets)
                });
            own.local = targets.intersection(&host.addresses.iter().copied().collect());

            let bypasses = applied
                .iter()
                .flat_map(|shared| own.bypasses(shared))
                .collect();

            let groups: Vec<String> = applied
                .iter()
                .map(|shared| shared.name.to_owned())
                .collect();

            let key = (own, groups.clone());
            let copied = if known.contains_key(&key) {
                0
            } else {
                applied
                    .iter()
                    .map(|shared| shared.group.body.rules.len())
                    .sum()
            };

            if !resolver.charge(copied + tests.len() + groups.len(), &body.spot) {
                break;
            }

            let rules = known.entry(key).or_insert_with_key(|(own, _)| {
                let rules = own.assemble(&applied);
                self.check(&rules, body, &mut resolver.errors);
                Arc::new(rules)
            });

            firewalls.insert(
                id.clone(),
                Firewall {
                    rules: rules.clone(),
                    groups,
                    bypasses,
                    tests,
                },
            );
        }

        let Resolver {
            lists,
            empty_selectors,
            errors,
            ..
        } = resolver;

        errors.or(Resolved {
            firewalls,
            lists,
            inventory: inventory.clone(),
            empty_selectors,
        })
    }

    /// Where a rule of a firewall with this `body` is written.
    pub(crate) fn spot_of<'a>(&'a self, rule: &Rule, body: &'a Body) -> Option<&'a Spot> {
        let body = match &rule.origin {
            Origin::Group(name) => &self.groups.get(name)?.body,
            _ => body,
        };

        body.rules
            .iter()
            .find(|draft| draft.rule.name == rule.name)
            .map(|draft| &draft.spot)
    }

    fn check(&self, rules: &RuleSet, body: &Body, errors: &mut Errors) {
        if let Err(error) = rules.check_structure() {
            let spot = error.rule.and_then(|rule| self.spot_of(rule, body));
            self.refuse(errors, spot.unwrap_or(&body.spot), error.flaw);
        }
    }
}

impl<'a> ResolvedGroup<'a> {
    fn new(name: &'a str, group: &'a Group, resolver: &mut Resolver<'a>) -> Self {
        let chains = resolve_chains(&group.body, &format!("{name}/"), resolver);
        let verdicts = || {
            group
                .body
                .rules
                .iter()
                .filter_map(|draft| draft.rule.action.verdict())
        };

        Self {
            name,
            group,
            tests: resolve_tests(&group.body, &Origin::Group(name.into()), resolver),
            targets: dnat_targets(&chains),
            accepts: verdicts().any(|verdict| verdict == Verdict::Accept),
            refuses: verdicts().any(|verdict| verdict != Verdict::Accept),
            chains,
        }
    }

    /// Whether a change to a packet can make one of the group's rules match otherwise.
    fn is_affected_by(&self, effect: &Effect) -> bool {
        use Property::*;

        let changed: &[Property] = match effect {
            Effect::Mark { .. } | Effect::ConnectionMark { .. } => {
                &[Mark, ConnectionMark, MarkedReversePath, IpsecOut]
            }
            Effect::Dscp(_) => &[Dscp],
            Effect::HopLimit(_) => &[HopLimit],
            Effect::ClampMss(_) => &[Mss],
            _ => return false,
        };

        let is_mark = changed.contains(&Mark);
        let steers = is_mark || changed == [Dscp];
        let notices = |rule_match: &Match| match rule_match {
            Match::Property(test) => changed.contains(&test.property),
            Match::Out(_) => steers,
            Match::Not(inner) => steers && matches!(**inner, Match::Out(_)),
            _ => false,
        };

        let copies = |effect: &Effect| {
            matches!(
                effect,
                Effect::Mark {
                    to: NewMark::Other,
                    ..
                } | Effect::ConnectionMark {
                    to: NewMark::Other,
                    ..
                }
            )
        };

        self.chains
            .values()
            .flat_map(|(_, rules)| rules)
            .any(|rule| {
                rule.matches.iter().any(notices) || is_mark && rule.effects.iter().any(copies)
            })
    }
}

impl FirewallSettings {
    fn new(draft: &DraftFirewall, chains: Chains, block: Vec<Block>) -> Self {
        let DraftFirewall { mode, defaults, .. } = *draft;
        Self {
            mode,
            builtin: draft.builtin.clone(),
            defaults,
            block,
            chains,
            local: AddressSet::default(),
        }
    }

    fn assemble(&self, groups: &[&ResolvedGroup<'_>]) -> RuleSet {
        let main = Hook::MAIN
            .into_iter()
            .zip(self.defaults)
            .map(|(hook, default)| Chain {
                name: hook.to_string(),
                role: Role::Main { hook, default },
                rules: Vec::new(),
            });

        let mut chains: Vec<Chain> = main.collect();
        let mut places: HashMap<&str, usize> = [("input", 0), ("forward", 1), ("output", 2)].into();
        let placed = |before: bool| {
            groups
                .iter()
                .filter(move |shared| shared.group.is_before == before)
                .map(|shared| &shared.chains)
        };

        for (name, (role, rules)) in placed(true)
            .chain([&self.chains])
            .chain(placed(false))
            .flatten()
        {
            let at = *places.entry(name).or_insert_with(|| {
                chains.push(Chain {
                    name: name.clone(),
                    role: *role,
                    rules: Vec::new(),
                });
                chains.len() - 1
            });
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

    fn bypasses(&self, shared: &ResolvedGroup<'_>) -> Vec<Bypass> {
        let moves_packets = self
            .chains
            .values()
            .flat_map(|(_, rules)| rules)
            .any(|rule| {
                matches!(
                    rule.action,
                    Action::Translate(Translation::Dnat { .. } | Translation::Redirect { .. })
                )
            });

        let has_hooks = self
            .chains
            .values()
            .any(|(role, _)| matches!(role, Role::Extra { .. }));

        let effects = || {
            self.chains
                .values()
                .flat_map(|(_, rules)| rules)
                .flat_map(|rule| &rule.effects)
        };

        let has_rules = !shared.group.body.rules.is_empty();
        let settings = [
            (
                Setting::Notrack,
                has_rules && effects().any(|effect| *effect == Effect::Untrack),
            ),
            (
                Setting::Helper,
                shared.refuses && effects().any(|effect| matches!(effect, Effect::Helper(_))),
            ),
            (
                Setting::Rewrite,
                effects().any(|effect| shared.is_affected_by(effect)),
            ),
            (Setting::Audit, shared.refuses && self.mode == Mode::Audit),
            (
                Setting::Nat,
                (shared.refuses || shared.accepts) && moves_packets,
            ),
            (Setting::Block, shared.accepts && !self.block.is_empty()),
            (Setting::Chain, shared.accepts && has_hooks),
            (Setting::Builtin, shared.accepts && self.builtin.len() < 3),
        ];

        let settings = settings
            .into_iter()
            .filter(|(_, holds)| *holds && shared.group.is_before);
        settings
            .map(|(setting, _)| Bypass {
                group: shared.name.into(),
                setting,
            })
            .collect()
    }
}

/// `prefix` goes before the names of the named chains.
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

        chains
            .entry(name)
            .or_insert((role, Vec::new()))
            .1
            .push(Arc::new(rule));
    }

    chains
}

fn resolve_tests<'a>(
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
        spot: draft.spot.clone(),
    });

    tests.map(Arc::new).collect()
}

fn dnat_targets(chains: &Chains) -> AddressSet {
    let targets = chains
        .values()
        .flat_map(|(_, rules)| rules)
        .filter_map(|rule| match rule.action {
            Action::Translate(Translation::Dnat { address, .. }) => Some(address),
            _ => None,
        });

    targets.collect()
}
