//! Chooses the packets: for each rule one that reaches it, and then that packet with one field at a
//! time on each edge of the rule's matches. The addresses and numbers in the dump's own text go into
//! more packets, should the import have overlooked some.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use fastrand::Rng;
use ruleset::{Hook, Lists, RuleSet, State, Tracer};
use serde_json::Value as Json;

use crate::edges::{
    Change, EdgeValues, address_range, change, changed, property, service, set_address, step,
};
use crate::probe::{HOST_MAC, ICMPV4, ICMPV6, Probe, SYN, TCP, UDP};

/// Packets drawn in one round. Rounds go on until a packet reaches the rule, up to `ROUNDS`.
const TRIES: usize = 40;
const ROUNDS: usize = 12;
const MAX_JUMP_DEPTH: usize = 16;
const STATES: [State; 5] = [
    State::New,
    State::Established,
    State::Related,
    State::Invalid,
    State::Untracked,
];

/// The source port of a probe that no match has given one. Each gets its own in the end.
const FREE_PORT: u16 = 19_999;

/// A rule of the rule set's JSON, after the chain that it is in.
type ChainAndRule<'a> = (&'a Json, &'a Json);

struct Chooser<'a> {
    random: Rng,
    /// The rules that jump to each chain, with their own chains.
    callers: HashMap<&'a str, Vec<ChainAndRule<'a>>>,
    /// The ends of each prefix and range in the text.
    addresses: Vec<(IpAddr, IpAddr)>,
    interfaces: Vec<String>,
    lists: &'a Lists,
}

/// The packets for a rule set. `text` is the dumps that it was imported from.
pub fn choose(rules: &RuleSet, lists: &Lists, text: &str) -> Vec<Probe> {
    let tracer = Tracer::new(rules, lists).expect("a valid rule set");
    let json = serde_json::to_value(rules).unwrap();
    let all: Vec<ChainAndRule> = list(&json["chains"])
        .iter()
        .flat_map(|chain| list(&chain["rules"]).iter().map(move |rule| (chain, rule)))
        .collect();
    let words: Vec<&str> = text
        .split(|c: char| !(c.is_ascii_alphanumeric() || ".:/-".contains(c)))
        .collect();

    let mut chooser = Chooser::new(&all, &words, lists);
    let mut probes = Vec::new();
    for &target in &all {
        probes.extend(chooser.probes_for_rule(target, &all, &tracer));
    }
    probes.extend(chooser.probes_from_text(&words, &probes));

    let mut known = HashSet::new();
    probes.retain(|probe| known.insert(probe.clone()));

    // A port of its own keeps each probe out of the others' connections.
    let unassigned = probes.iter_mut().filter(|probe| probe.sport == FREE_PORT);
    for (probe, at) in unassigned.zip(0_u32..) {
        probe.sport = 20_000 + (at * 7 % 40_000) as u16;
    }

    probes
}

impl<'a> Chooser<'a> {
    fn new(all: &[ChainAndRule<'a>], words: &[&str], lists: &'a Lists) -> Self {
        let mut callers: HashMap<&str, Vec<ChainAndRule>> = HashMap::new();
        let mut interfaces: Vec<String> = vec!["other0".into(), "other1".into()];

        for &(chain, rule) in all {
            let action = &rule["action"];
            if let Some(target) = action["jump"].as_str().or(action["goto"].as_str()) {
                callers.entry(target).or_default().push((chain, rule));
            }

            for matcher in list(&rule["matches"]).iter().map(without_not) {
                let names = list(&matcher["in"]).iter().chain(list(&matcher["out"]));
                interfaces.extend(names.map(|name| word(name).replace('*', "0")));
            }
        }

        interfaces.sort();
        interfaces.dedup();

        Self {
            random: Rng::with_seed(1),
            callers,
            addresses: words
                .iter()
                .filter_map(|word| address_range(word))
                .collect(),
            interfaces,
            lists,
        }
    }

    /// Packets that reach the rule, and the first of them in every state and on each edge of its matches.
    fn probes_for_rule(
        &mut self,
        (chain, rule): ChainAndRule<'a>,
        all: &[ChainAndRule],
        tracer: &Tracer,
    ) -> Vec<Probe> {
        let breadth = if all.len() < 1000 { 8 } else { 2 };
        let reaches = |probe: &Probe| {
            let trace = tracer.trace(&probe.packet());
            trace.steps.iter().any(|step| step.rule == rule["name"])
        };

        let mut tries: Vec<Probe> = Vec::new();
        for _ in 0..ROUNDS {
            tries = (0..TRIES)
                .filter_map(|_| self.aimed_at(chain, rule, 0))
                .collect();
            if tries.iter().any(reaches) {
                break;
            }
        }

        // A new connection is the least likely to be decided by an earlier rule.
        tries.sort_by_key(|probe| {
            probe.state != State::New || probe.flags.is_some_and(|flags| flags != SYN)
        });

        let mut bases: Vec<&Probe> = tries
            .iter()
            .filter(|probe| reaches(probe))
            .take(breadth)
            .collect();
        if bases.is_empty() {
            bases.extend(tries.first());
        }
        let Some(&base) = bases.first() else {
            return Vec::new();
        };

        let mut probes: Vec<Probe> = bases.iter().copied().cloned().collect();
        probes.extend(STATES.map(|state| Probe {
            state,
            ..base.clone()
        }));
        probes.extend(tries.iter().rev().take(breadth).cloned());

        for matcher in list(&rule["matches"]) {
            let EdgeValues { inside, beside } = self.values(without_not(matcher));
            for change in inside.iter().chain(&beside) {
                probes.extend(changed(base, change));
            }
        }

        for base in bases.iter().take(4) {
            probes.extend(self.burst(base, rule, all));
        }

        probes
    }

    fn pick<'b, T>(&mut self, choices: &'b [T]) -> Option<&'b T> {
        self.random.choice(choices)
    }

    fn random_probe(&mut self, chain: Hook) -> Probe {
        let is_v4 = self.random.bool();
        let host = |random: &mut Rng, network: u8| match is_v4 {
            true => IpAddr::from([198, 19, network, random.u8(1..255)]),
            false => IpAddr::from([
                0x2001,
                0xdb8,
                0xffff,
                network.into(),
                0,
                0,
                0,
                random.u16(1..),
            ]),
        };

        let echo = if is_v4 {
            (ICMPV4, 0x0800)
        } else {
            (ICMPV6, 0x8000)
        };

        let (protocol, port) = *self
            .pick(&[(TCP, 9), (TCP, 61_000), (UDP, 9), echo, (253, 0)])
            .unwrap();
        let mut interface = || self.random.choice(&self.interfaces).unwrap().clone();
        let in_interface = interface();
        let out_interface = interface();

        Probe {
            chain,
            from: host(&mut self.random, 1),
            to: host(&mut self.random, 2),
            protocol,
            port,
            sport: FREE_PORT,
            in_interface,
            out_interface: if chain == Hook::Input {
                "other0".into()
            } else {
                out_interface
            },
            state: STATES[self.random.usize(..10).saturating_sub(5)],
            is_reply: self.random.bool(),
            flags: None,
            mss: Some(9000),
            hop_limit: 64,
            dscp: 0,
            length: 0,
            mac: [2, 0, 0, 0, 9, 9],
            to_mac: HOST_MAC,
            extension: None,
            preset: None,
            times: 1,
            before: None,
        }
    }

    /// A packet that meets the matches of the rule, and of the jumps on one way to it.
    fn aimed_at(&mut self, chain: &'a Json, rule: &Json, depth: usize) -> Option<Probe> {
        let hook = chain["role"]
            .as_object()
            .and_then(|role| role.values().next()?["hook"].as_str());
        let mut probe = match hook {
            Some(hook) => {
                let chains = match hook {
                    "prerouting" => vec![Hook::Input, Hook::Forward],
                    "postrouting" => vec![Hook::Output, Hook::Forward],
                    hook => vec![hook.parse().ok()?],
                };
                let chain = *self.pick(&chains)?;
                self.random_probe(chain)
            }
            None => {
                if depth >= MAX_JUMP_DEPTH {
                    return None;
                }

                let callers = self.callers.get(word(&chain["name"]))?;
                let (chain, jump) = *self.random.choice(callers)?;
                self.aimed_at(chain, jump, depth + 1)?
            }
        };

        // An earlier rule may let only some packets on.
        let earlier = list(&chain["rules"])
            .iter()
            .take(20)
            .take_while(|other| other["name"] != rule["name"]);

        let matchers: Vec<&Json> = earlier.flat_map(|other| list(&other["matches"])).collect();
        if let Some(matcher) = self.pick(&matchers)
            && self.random.bool()
        {
            let EdgeValues { inside, beside } = self.values(without_not(matcher));
            let changes: Vec<Change> = inside.into_iter().chain(beside).collect();
            probe = self
                .pick(&changes)
                .and_then(|change| changed(&probe, change))
                .unwrap_or(probe);
        }

        self.fit_to_rule(probe, rule)
    }

    /// For a rule that counts packets: enough copies to exceed its count, each after a packet that
    /// fills its `recent` list.
    fn burst(&mut self, base: &Probe, rule: &Json, all: &[ChainAndRule]) -> Option<Probe> {
        let recent = list(&rule["matches"])
            .iter()
            .find_map(|matcher| without_not(matcher).get("recent"));
        let counts = [&rule["limit"]["burst"], &rule["connections"]["count"]].into_iter();

        let most = counts
            .chain(recent.map(|recent| &recent["hits"]))
            .filter_map(Json::as_u64)
            .max()?;

        let fills = |other: &&Json| {
            recent.is_some_and(|recent| {
                list(&other["effects"])
                    .iter()
                    .any(|effect| effect["remember"]["list"] == recent["list"])
            })
        };

        let fillers: Vec<&Json> = all.iter().map(|(_, other)| *other).filter(fills).collect();
        let before = self
            .pick(&fillers)
            .and_then(|filler| self.fit_to_rule(base.clone(), filler));

        let before = before.map(|before| {
            Box::new(Probe {
                from: base.from,
                ..before
            })
        });

        Some(Probe {
            times: most.min(200) as usize + 3,
            before,
            ..base.clone()
        })
    }

    /// Changes the packet so that it meets each of the rule's matches.
    fn fit_to_rule(&mut self, mut probe: Probe, rule: &Json) -> Option<Probe> {
        for matcher in list(&rule["matches"]) {
            let mut inside = self.values(matcher).inside;
            self.random.shuffle(&mut inside);
            if !inside.is_empty() {
                probe = inside.iter().find_map(|change| changed(&probe, change))?;
            }
        }

        Some(probe)
    }

    /// Random packets, and packets with each address and number in the dumps' text.
    fn probes_from_text(&mut self, words: &[&str], aimed: &[Probe]) -> Vec<Probe> {
        let numbers: HashSet<u16> = words
            .iter()
            .flat_map(|word| word.split([':', '-']))
            .filter_map(|word| word.parse().ok())
            .collect();

        let mut numbers = Vec::from_iter(numbers);
        numbers.sort_unstable();
        let mut changes: Vec<Change> = Vec::new();
        for is_source in [true, false] {
            changes.extend(
                self.addresses
                    .iter()
                    .take(2000)
                    .map(|&(first, _)| set_address(is_source, first)),
            );
        }

        for protocol in [TCP, UDP] {
            changes.extend(numbers.iter().map(|&port| {
                change(move |probe| {
                    probe.protocol = protocol;
                    probe.port = port;
                })
            }));
        }

        let mut probes: Vec<Probe> = (0..600)
            .map(|at| self.random_probe([Hook::Input, Hook::Forward, Hook::Output][at % 3]))
            .collect();
        for (at, change) in changes.iter().flat_map(|change| [change; 4]).enumerate() {
            let base = if at % 2 == 0 && !aimed.is_empty() {
                self.pick(aimed)
            } else {
                self.pick(&probes[..600])
            };

            if let Some(base) = base {
                let single = Probe {
                    times: 1,
                    before: None,
                    ..base.clone()
                };
                probes.extend(changed(&single, change));
            }
        }

        probes
    }

    /// The edges of the ranges in a match on addresses, and of those in the text that its list holds.
    fn add_address_edges(&self, is_source: bool, matcher: &Json, values: &mut EdgeValues) {
        let written = list(matcher.get("ranges").unwrap_or(matcher))
            .iter()
            .filter_map(|range| address_range(word(range)));
        let held = serde_json::from_value(matcher["list"]["digest"].clone())
            .ok()
            .and_then(|digest| self.lists.get(&digest));
        let listed = held.into_iter().flat_map(|held| {
            self.addresses
                .iter()
                .copied()
                .filter(|(first, _)| held.contains(*first))
        });

        let set = |address| set_address(is_source, address);
        for (first, last) in written.chain(listed.take(200)) {
            let within = step(first, i128::from(first != last));
            values.inside.extend([first, within, last].map(set));
            values
                .beside
                .extend([step(first, -1), step(last, 1)].map(set));
        }
    }

    /// The edges of one match. One of an unknown kind has none.
    fn values(&mut self, matcher: &Json) -> EdgeValues {
        let mut values = EdgeValues::default();
        let Some((kind, inner)) = matcher
            .as_object()
            .and_then(|matcher| matcher.iter().next())
        else {
            return values;
        };

        let names = || list(inner).iter().map(word);
        match kind.as_str() {
            "family" => {
                let is_v4 = inner == "ipv4";
                values
                    .inside
                    .push(Box::new(move |probe| probe.from.is_ipv4() == is_v4));
            }
            "from" | "to" | "original_to" => {
                self.add_address_edges(kind == "from", inner, &mut values);
            }
            "service" => {
                for name in names() {
                    service(name, &mut values);
                }
            }
            "sport" => {
                for name in names() {
                    values.numbers(name, |probe, port| probe.sport = port as u16);
                }
            }
            "original_port" => {
                for name in names() {
                    values.numbers(name, |probe, port| probe.port = port as u16);
                }
            }
            "in" | "out" => {
                let is_in = kind == "in";
                let set = |name: String| {
                    change(move |probe| {
                        if is_in {
                            probe.in_interface.clone_from(&name);
                        } else {
                            probe.out_interface.clone_from(&name);
                        }
                    })
                };

                values
                    .inside
                    .extend(names().map(|name| set(name.replace('*', "0"))));
                values.beside.push(set("other1".into()));

                values.beside.extend(
                    names()
                        .filter(|name| name.len() < 15)
                        .map(|name| set(name.replace('*', "") + "x")),
                );
            }
            "state" => {
                for state in STATES {
                    let is_in = names().any(|name| name == state.to_string());
                    values.push(is_in, change(move |probe| probe.state = state));
                }
            }
            "property" => {
                for name in list(&inner["is"]) {
                    property(word(&inner["of"]), word(name), &mut values);
                }
            }
            _ => {}
        }

        values
    }
}

/// The match that a negated one negates, or else the match itself.
fn without_not(matcher: &Json) -> &Json {
    matcher.get("not").unwrap_or(matcher)
}

fn list(value: &Json) -> &[Json] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn word(value: &Json) -> &str {
    value.as_str().unwrap_or_default()
}
