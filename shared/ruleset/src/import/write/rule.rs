//! Writes the name and the keys of one rule.

use std::collections::BTreeMap;

use super::{Pairs, list, string};
use crate::ENDED_MARK;
use crate::address::AddressSet;
use crate::import::draft::DraftRule;
use crate::import::names::slug;
use crate::import::objects::{Objects, terms};
use crate::import::traffic::Traffic;
use crate::interface::Interfaces;
use crate::model::{
    Action, CountKey, Effect, PropertyMatch, Recent, RejectWith, Rule, Side, Translation, Unit,
    ValueFormat, name_in,
};
use crate::service::Ports;

const MAX_NAME: usize = 40;

/// Makes a name for a rule from its comment, or else from what it does.
pub(super) fn name(DraftRule { traffic, rule }: &DraftRule, objects: &Objects) -> String {
    let first = |terms: Option<Vec<String>>| match terms.as_deref()? {
        [any, except, ..] if any == "any" => Some(except.replace('!', "not ")),
        terms => terms.first().cloned(),
    };

    let side = |word: &str, terms| first(terms).map(|term| format!("{word} {term}"));
    let verb = match (&rule.action, rule.effects.first()) {
        (Action::Continue, _) if rule.log => "log",
        (Action::Continue, Some(effect)) => effect_pair(effect).0,
        (Action::Continue, None) => "count",
        (Action::Jump(target) | Action::Goto(target), _) => &format!("to {target}"),
        (action, _) => action_pairs(action).0,
    };

    let features = [
        first(
            traffic
                .service
                .as_ref()
                .map(|services| objects.service_terms(services)),
        ),
        side("from", objects.address_terms(&traffic.from)),
        side("to", objects.address_terms(&traffic.to)),
        side("in", terms(&traffic.in_interface, patterns)),
        side("out", terms(&traffic.out_interface, patterns)),
        traffic
            .state
            .iter()
            .flatten()
            .next()
            .map(ToString::to_string),
    ];

    let words: Vec<String> = [verb.to_owned()]
        .into_iter()
        .chain(features.into_iter().flatten().take(2))
        .collect();

    let Some(comment) = &rule.comment else {
        return slug(&words.join(" ").replace('_', "-"), "rule");
    };

    let mut name = slug(comment.split(": ").next().unwrap_or_default(), verb).to_lowercase();
    if name.len() > MAX_NAME {
        name.truncate(
            name[..name.floor_char_boundary(MAX_NAME)]
                .rfind('-')
                .unwrap_or(name.len()),
        );
    }

    name
}

/// The keys of a rule, but for its name and chain.
pub(super) fn pairs(
    DraftRule { traffic, rule }: &DraftRule,
    objects: &Objects,
    sets: &BTreeMap<String, AddressSet>,
) -> Pairs {
    let mut pairs = Pairs::new();
    let family = traffic
        .family
        .filter(|&family| !traffic.implies(family, sets));
    pairs.extend(family.map(|family| ("family", string(family.pick("ipv4", "ipv6")))));
    pairs.extend(match_pairs(traffic, objects));
    pairs.extend(limit_pairs(rule));

    for effect in &rule.effects {
        let (key, value) = effect_pair(effect);
        match pairs.iter_mut().find(|(known, _)| *known == key) {
            Some((_, known)) => *known = format!("[{}, {value}]", known.trim_matches(['[', ']'])),
            None => pairs.push((key, value)),
        }
    }

    let (action, target) = action_pairs(&rule.action);
    pairs.push(("action", string(action)));
    pairs.extend(target.map(|target| ("target", target)));

    if rule.answer != RejectWith::default() {
        pairs.push((
            "reject_with",
            string(name_in(&RejectWith::NAMES, &rule.answer)),
        ));
    }

    let ports = rule.mapping.source_ports;
    pairs.extend(ports.map(|(first, last)| ("source_ports", string(&format!("{first}-{last}")))));
    if rule.mapping.random {
        pairs.push(("random", "true".into()));
    }
    if rule.mapping.persistent {
        pairs.push(("persistent", "true".into()));
    }

    if rule.log {
        let log = match rule.log_prefix.as_deref().map(str::trim) {
            None | Some("") => "true".into(),
            Some(prefix) => inline(&[("prefix", string(prefix))]),
        };
        pairs.push(("log", log));
    }

    if let Some(comment) = &rule.comment {
        pairs.push(("comment", string(comment)));
    }

    pairs
}

fn patterns(interfaces: &Interfaces) -> Vec<String> {
    interfaces.patterns().to_vec()
}

fn match_pairs(traffic: &Traffic, objects: &Objects) -> Pairs {
    let lists = [
        ("in", terms(&traffic.in_interface, patterns)),
        ("out", terms(&traffic.out_interface, patterns)),
        ("from", objects.address_terms(&traffic.from)),
        ("to", objects.address_terms(&traffic.to)),
        (
            "service",
            traffic
                .service
                .as_ref()
                .map(|services| objects.service_terms(services)),
        ),
        ("sport", traffic.sport.as_ref().map(Ports::names)),
        ("original_to", traffic.original_to.clone().map(Vec::from)),
        (
            "original_port",
            traffic.original_port.as_ref().map(Ports::names),
        ),
        (
            "state",
            traffic
                .state
                .as_ref()
                .map(|states| states.iter().map(ToString::to_string).collect()),
        ),
    ];

    let mut pairs: Pairs = lists
        .into_iter()
        .filter_map(|(key, terms)| Some((key, list(&terms?))))
        .collect();

    pairs.extend(
        traffic
            .properties
            .values()
            .map(|test| (test.property.key(), property(test))),
    );

    match &traffic.recent.iter().map(recent).collect::<Vec<_>>()[..] {
        [] => {}
        [one] => pairs.push(("recent", one.clone())),
        several => pairs.push(("recent", format!("[{}]", several.join(", ")))),
    }

    pairs
}

fn property(test: &PropertyMatch) -> String {
    match (&test.names()[..], test.property.value_format()) {
        ([word], ValueFormat::Boolean) if word != "any" => word.clone(),
        ([number], ValueFormat::Number) if number.parse::<u64>().is_ok() => number.clone(),
        (names, _) => list(names),
    }
}

fn recent((recent, wanted): &(Recent, bool)) -> String {
    let mut more = Pairs::new();
    if let Some(seconds) = recent.seconds {
        more.push(("seconds", seconds.to_string()));
    }
    if recent.hits > 1 {
        more.push(("hits", recent.hits.to_string()));
    }
    if !wanted {
        more.push(("absent", "true".into()));
    }

    recent_list(&recent.list, recent.side, more)
}

fn recent_list(list: &str, side: Side, more: Pairs) -> String {
    let mut pairs = vec![("list", string(list))];
    if side == Side::To {
        pairs.push(("address", string("to")));
    }
    pairs.extend(more);
    short(&pairs)
}

/// The keys `connections` and `limit`.
fn limit_pairs(rule: &Rule) -> Pairs {
    let mut pairs = Pairs::new();
    if let Some(connections) = rule.connections {
        let count = vec![("count", connections.count.to_string())];
        let value = limit_value(count, connections.per, connections.over);
        pairs.push(("connections", value));
    }

    if let Some(limit) = rule.limit {
        let rate = format!("{}/{}", limit.rate, name_in(&Unit::NAMES, &limit.unit));
        let mut own = vec![("rate", string(&rate))];
        if limit.burst != 5 {
            own.push(("burst", limit.burst.to_string()));
        }
        if let Some(bucket) = &rule.bucket {
            own.push(("shared", string(bucket)));
        }

        pairs.push(("limit", limit_value(own, limit.per, limit.over)));
    }

    pairs
}

/// Writes a limit's own `pairs`, followed by what it counts by and whether it matches the excess.
fn limit_value(mut pairs: Pairs, per: CountKey, over: bool) -> String {
    let words: Vec<String> = per.words().into_iter().map(String::from).collect();
    if !words.is_empty() {
        pairs.push(("per", list(&words)));
    }
    if let Some(length) = per.ipv4_prefix {
        pairs.push(("ipv4_prefix", length.to_string()));
    }
    if let Some(length) = per.ipv6_prefix {
        pairs.push(("ipv6_prefix", length.to_string()));
    }
    if over {
        pairs.push(("over", "true".into()));
    }

    short(&pairs)
}

fn effect_pair(effect: &Effect) -> (&'static str, String) {
    match effect {
        Effect::Untrack => ("notrack", "true".into()),
        Effect::Trace => ("nftrace", "true".into()),
        Effect::Mark { mask, to } => (
            "set_mark",
            string(&to.written(*mask, u32::MAX, "connection")),
        ),
        Effect::ConnectionMark { mask, to } => (
            "set_connection_mark",
            string(&to.written(mask & !ENDED_MARK, !ENDED_MARK, "packet")),
        ),
        Effect::Dscp(value) => ("set_dscp", value.to_string()),
        Effect::HopLimit(value) => ("set_hop_limit", value.to_string()),
        Effect::ClampMss(size) => (
            "clamp_mss",
            size.map_or(string("path"), |size| size.to_string()),
        ),
        Effect::Helper(name) => ("helper", string(name)),
        Effect::Forget { list, side } => ("forget", recent_list(list, *side, Pairs::new())),
        Effect::Remember {
            list,
            side,
            refresh,
        } => {
            let mut more = Pairs::new();
            if !refresh {
                more.push(("refresh", "false".into()));
            }
            ("remember", recent_list(list, *side, more))
        }
    }
}

/// The values of `action` and `target`.
fn action_pairs(action: &Action) -> (&'static str, Option<String>) {
    match action {
        Action::Accept => ("accept", None),
        Action::Drop => ("drop", None),
        Action::Reject => ("reject", None),
        Action::Continue => ("continue", None),
        Action::Return => ("return", None),
        Action::Jump(chain) => ("jump", Some(string(chain))),
        Action::Goto(chain) => ("goto", Some(string(chain))),
        Action::Translate(Translation::Redirect { port }) => (
            "redirect",
            Some(port.map_or(string("same"), |port| port.to_string())),
        ),
        Action::Translate(translation) => match translation.parts() {
            (word, Some(address), Some(port)) => (
                word,
                Some(string(
                    &std::net::SocketAddr::new(address, port).to_string(),
                )),
            ),
            (word, address, _) => (word, address.map(|address| string(&address.to_string()))),
        },
    }
}

/// Writes an inline table, or just the value if it has only its first key.
fn short(pairs: &Pairs) -> String {
    match &pairs[..] {
        [(_, value)] => value.clone(),
        pairs => inline(pairs),
    }
}

fn inline(pairs: &[(&str, String)]) -> String {
    let pairs: Vec<String> = pairs
        .iter()
        .map(|(key, value)| format!("{key} = {value}"))
        .collect();
    format!("{{ {} }}", pairs.join(", "))
}
