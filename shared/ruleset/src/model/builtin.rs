//! The built-in steps as ordinary rules, so that tracing, analysis and compiling share them.

use std::sync::Arc;

use super::{Action, Addresses, Builtin, Chain, Hook, Match, Origin, Role, Rule, RuleSet, State};
use crate::address::{AddressSet, Family};
use crate::interface::{Interfaces, LOOPBACK};
use crate::service::Services;

/// The name under which a chain's default shows in traces and events.
pub(crate) const DEFAULT: &str = "default";

/// IPv6 neighbour and router discovery.
pub(crate) const DISCOVERY: &[&str] = &["icmpv6/133-136"];

/// IPv6 multicast listener messages, and the sources that they may have.
pub(crate) const LISTENERS: &[&str] = &["icmpv6/130-132", "icmpv6/143"];
pub(crate) const ON_LINK: &[&str] = &["fe80::/10", "::"];

impl RuleSet {
    /// The chains with their built-in steps and defaults written out, in the order of their hooks
    /// and priorities. Named chains come first.
    pub(crate) fn expanded(&self) -> Vec<Chain> {
        let expand = |chain: &Chain| {
            let mut rules = Vec::new();
            if let Role::Main { hook, .. } = chain.role {
                let steps = [
                    self.before_bans(hook),
                    self.blocks(hook),
                    self.established(),
                ];
                rules.extend(steps.into_iter().flatten());
            }

            rules.extend(chain.rules.iter().cloned());
            rules.extend(chain.default_rule());

            Chain {
                name: chain.name.clone(),
                role: chain.role,
                rules,
            }
        };

        let mut chains: Vec<Chain> = self.chains.iter().map(expand).collect();
        chains.sort_by_key(|chain| chain.role.hook_and_priority());
        chains
    }

    /// The steps that come before the bans: loopback and neighbour discovery.
    pub(crate) fn before_bans(&self, hook: Hook) -> Vec<Arc<Rule>> {
        let mut rules = Vec::new();
        if hook != Hook::Forward && self.builtin.contains(&Builtin::Loopback) {
            let side = if hook == Hook::Input {
                Match::In
            } else {
                Match::Out
            };
            let loopback = side(Interfaces::new(vec![LOOPBACK.into()]));
            rules.push(step("loopback", vec![loopback], Action::Accept));
        }

        if hook != Hook::Forward && self.builtin.contains(&Builtin::Neighbours) {
            rules.extend(neighbour_rules());
        }

        rules
    }

    /// The steps that drop the sources in the block lists.
    pub(crate) fn blocks(&self, hook: Hook) -> Vec<Arc<Rule>> {
        if hook == Hook::Output {
            return Vec::new();
        }

        self.block
            .iter()
            .map(|block| {
                let from = Match::From(block.addresses.clone());
                step(&format!("block:{}", block.name), vec![from], Action::Drop)
            })
            .collect()
    }

    /// The steps that accept known connections and drop invalid packets.
    pub(crate) fn established(&self) -> Vec<Arc<Rule>> {
        if !self.builtin.contains(&Builtin::Established) {
            return Vec::new();
        }

        let known = Match::State([State::Established, State::Related].into());
        vec![
            step("established", vec![known], Action::Accept),
            step(
                "invalid",
                vec![Match::State([State::Invalid].into())],
                Action::Drop,
            ),
        ]
    }
}

impl Chain {
    pub(crate) fn default_rule(&self) -> Option<Arc<Rule>> {
        self.role
            .default()
            .map(|verdict| step(DEFAULT, Vec::new(), verdict.into()))
    }
}

/// Neighbour and router discovery, and the multicast listener messages without which a snooping
/// switch stops delivering them.
pub(crate) fn neighbour_rules() -> [Arc<Rule>; 2] {
    let discovery = Match::Service(Services::constant(DISCOVERY));
    let listeners = Match::Service(Services::constant(LISTENERS));
    let on_link = Match::From(Addresses::Ranges(AddressSet::constant(ON_LINK)));
    [
        step(
            "neighbours",
            vec![Match::Family(Family::Ipv6), discovery],
            Action::Accept,
        ),
        step("neighbours", vec![on_link, listeners], Action::Accept),
    ]
}

fn step(name: &str, matches: Vec<Match>, action: Action) -> Arc<Rule> {
    Arc::new(Rule::new(name, Origin::Builtin, matches, action))
}
