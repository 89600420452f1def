//! Accepts the multicast and discovery messages that a link needs to carry the accepted traffic.
//! None of them can come from beyond a router.

use std::sync::Arc;

use crate::address::AddressSet;
use crate::model::{
    Action, Addresses, Builtin, DISCOVERY, LISTENERS, Match, ON_LINK, Property, PropertyMatch, Rule,
};
use crate::service::Services;
use crate::{Hook, Origin, RuleSet, Verdict};

const IGMP: &[&str] = &["igmp"];

/// An agent's additions to the built-in step `neighbours`: IGMP, without which a snooping switch
/// ends IPv4 multicast, and the discovery of guests on a bridge whose frames pass `forward`.
pub(super) fn rules(rules: &RuleSet, hook: Hook) -> Vec<Arc<Rule>> {
    if !rules.builtin.contains(&Builtin::Neighbours) {
        return Vec::new();
    }

    let addresses = |networks: &[&str]| Addresses::Ranges(AddressSet::constant(networks));
    let hop_limit = |value| Match::Property(PropertyMatch::equal(Property::HopLimit, value));
    let to_a_group = Match::To(addresses(&["224.0.0.0/4"]));
    let messages = match hook {
        Hook::Forward => vec![
            (IGMP, vec![to_a_group, hop_limit(1)]),
            // A router has lowered the hop limit by the time that a packet is here.
            (DISCOVERY, vec![hop_limit(255)]),
            (LISTENERS, vec![Match::From(addresses(ON_LINK))]),
        ],
        _ => vec![(IGMP, vec![to_a_group])],
    };

    let left_to_the_rules = refused_by_name(rules);
    let step = |(services, mut matches): (&[&str], Vec<Match>)| {
        let services = Services::constant(services).0.without(&left_to_the_rules.0);
        matches.insert(0, Match::Service(Services(services)));

        Arc::new(Rule::new(
            "neighbours",
            Origin::Builtin,
            matches,
            Action::Accept,
        ))
    };

    messages.into_iter().map(step).collect()
}

/// The messages that a refusing rule names specifically, such as a guest's router advertisements.
/// The built-in step leaves these to the rules.
fn refused_by_name(rules: &RuleSet) -> Services {
    let all = Services::constant(&[IGMP, &["icmpv6/130-143"]].concat());
    let refusing = rules.rules().filter(|rule| {
        rule.action
            .verdict()
            .is_some_and(|verdict| verdict != Verdict::Accept)
    });

    let named = refusing
        .flat_map(|rule| &rule.matches)
        .filter_map(|rule_match| match rule_match {
            Match::Service(services) if services.0.without(&all.0).is_empty() => {
                Some(services.clone())
            }
            _ => None,
        });

    named.collect()
}
