//! Rules, NAT rules and tests as they are written, before their names are looked up.

use std::net::SocketAddr;

use jiff::Timestamp;

use super::extras::EXTRA_KEYS;
use super::reader::{Fields, Node, Reader, SourceLocation};
use super::terms::{AddressAtom, ServiceAtom, Terms};
use crate::address::{Family, parse_address};
use crate::error::{Flaw, keyword, quoted};
use crate::interface::{Interfaces, parse_pattern};
use crate::model::{Action, Match, Property, Rule, Translation, check_name};
use crate::service::{Ports, parse_number};
use crate::{Hook, Origin, State, Verdict};

const MATCH_KEYS: &[&str] = &[
    "family",
    "from",
    "to",
    "service",
    "sport",
    "original_port",
    "original_to",
    "in",
    "out",
    "state",
];
const RULE_KEYS: &[&str] = &["name", "chain", "action", "target", "expires", "comment"];
const TEST_KEYS: &[&str] = &["name", "chain", "expect", "comment"];

/// The packets that a rule or test describes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) from: Option<Terms<AddressAtom>>,
    pub(crate) to: Option<Terms<AddressAtom>>,
    pub(crate) service: Option<Terms<ServiceAtom>>,
    /// The matches that refer to no object.
    pub(crate) plain: Vec<Match>,
}

/// A rule as it is written, before the names in its `traffic` are looked up.
#[derive(Clone, Debug)]
pub(crate) struct DraftRule {
    pub(crate) chain: String,
    pub(crate) traffic: Traffic,
    /// The rule without its matches.
    pub(crate) rule: Rule,
    pub(crate) location: SourceLocation,
    pub(super) chain_location: SourceLocation,
    pub(super) target_location: SourceLocation,
}

/// A `[[...test]]` as it is written.
#[derive(Clone, Debug)]
pub(crate) struct DraftTest {
    pub(crate) name: String,
    pub(crate) chain: Hook,
    pub(crate) traffic: Traffic,
    pub(crate) expect: Verdict,
    pub(crate) location: SourceLocation,
}

/// Which list a rule is in: `[[...rule]]` or `[[...nat]]`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RuleTable {
    Filter,
    Nat,
}

/// What the word in `action` stands for.
#[derive(Clone)]
enum ActionSyntax {
    Plain(Action),
    /// An action that needs a `target`: an example of one, and its parser.
    Targeted(&'static str, fn(&str) -> Result<Action, Flaw>),
}

const JUMP: ActionSyntax =
    ActionSyntax::Targeted("\"my-chain\"", |name| Ok(Action::Jump(name.into())));

const GOTO: ActionSyntax =
    ActionSyntax::Targeted("\"my-chain\"", |name| Ok(Action::Goto(name.into())));

const FILTER_ACTIONS: [(&str, ActionSyntax); 7] = [
    ("accept", ActionSyntax::Plain(Action::Accept)),
    ("drop", ActionSyntax::Plain(Action::Drop)),
    ("reject", ActionSyntax::Plain(Action::Reject)),
    ("continue", ActionSyntax::Plain(Action::Continue)),
    ("jump", JUMP),
    ("goto", GOTO),
    ("return", ActionSyntax::Plain(Action::Return)),
];

const NAT_ACTIONS: [(&str, ActionSyntax); 9] = [
    (
        "masquerade",
        ActionSyntax::Plain(Action::Translate(Translation::Masquerade)),
    ),
    ("snat", ActionSyntax::Targeted("\"192.0.2.1\"", parse_snat)),
    (
        "dnat",
        ActionSyntax::Targeted("\"10.0.0.5:8080\"", parse_dnat),
    ),
    ("redirect", ActionSyntax::Targeted("8080", parse_redirect)),
    ("accept", ActionSyntax::Plain(Action::Accept)),
    ("continue", ActionSyntax::Plain(Action::Continue)),
    ("jump", JUMP),
    ("goto", GOTO),
    ("return", ActionSyntax::Plain(Action::Return)),
];

/// The name of the NAT chain on a hook. No named chain can have it.
pub(crate) fn nat_chain(hook: Hook) -> String {
    format!("nat:{hook}")
}

impl Reader<'_> {
    /// Reads a rule. If it has no name, it is named after `number`.
    pub(super) fn rule(
        &mut self,
        node: &Node<'_>,
        table: RuleTable,
        origin: &Origin,
        number: usize,
    ) -> Option<DraftRule> {
        let fields = self.fields(node, &[RULE_KEYS, MATCH_KEYS, EXTRA_KEYS, &property_keys()]);
        let name = self.name(&fields, format!("rule-{number}"));
        let mut traffic = self.traffic(&fields);
        let expires = fields.get("expires").and_then(|node| self.expiry(node));

        let comment = fields
            .get("comment")
            .and_then(|node| self.text(node))
            .map(String::from);

        let action = self.action(&fields, table)?;
        let chain = self.chain(&fields, table, &action)?;
        self.check_interfaces(&fields, &chain);

        if let Action::Translate(
            Translation::Snat { address, .. } | Translation::Dnat { address, .. },
        ) = action
        {
            traffic.plain.push(Match::Family(Family::of(address)));
        }

        let mut rule = Rule {
            expires,
            comment,
            ..Rule::new(&name, origin.clone(), Vec::new(), action)
        };
        traffic.plain.extend(self.extras(&fields, &mut rule));

        let location = |key: &str| self.location(fields.get(key).map_or(node.span(), Node::span));
        Some(DraftRule {
            chain,
            traffic,
            rule,
            location: location("name"),
            chain_location: location("chain"),
            target_location: location("target"),
        })
    }

    pub(super) fn test(&mut self, node: &Node<'_>, number: usize) -> Option<DraftTest> {
        let fields = self.fields(node, &[TEST_KEYS, MATCH_KEYS, &property_keys()]);
        let name = self.name(&fields, format!("test-{number}"));
        let traffic = self.traffic(&fields);
        let chain = fields.get("chain").map_or(Some(Hook::Input), |node| {
            self.keyword(node, "chain", &Hook::NAMES[..3])
        });
        let expect = self.required(&fields, "expect", "\"drop\"");
        let expect = self.keyword(expect?, "verdict", &Verdict::NAMES)?;

        self.check_interfaces(&fields, &chain?.to_string());

        Some(DraftTest {
            name,
            chain: chain?,
            traffic,
            expect,
            location: self.location(node.span()),
        })
    }

    fn name(&mut self, fields: &Fields<'_>, otherwise: String) -> String {
        let checked = |name: &str| check_name(name).map(|()| name.to_owned());
        fields
            .get("name")
            .and_then(|node| self.parsed(node, checked))
            .unwrap_or(otherwise)
    }

    fn action(&mut self, fields: &Fields<'_>, table: RuleTable) -> Option<Action> {
        let (actions, example) = match table {
            RuleTable::Filter => (&FILTER_ACTIONS[..], "\"accept\""),
            RuleTable::Nat => (&NAT_ACTIONS[..], "\"masquerade\""),
        };

        let node = self.required(fields, "action", example)?;
        let syntax = self.parsed(node, |word| {
            keyword("action", word, actions).map_err(|flaw| {
                match keyword("action", word, &NAT_ACTIONS) {
                    Ok(_) => flaw.help("translations go in a [[....nat]] table"),
                    Err(_) => flaw,
                }
            })
        });

        match syntax? {
            ActionSyntax::Targeted(example, parse) => {
                let target = self.required(fields, "target", example)?;
                self.parsed(target, parse)
            }
            ActionSyntax::Plain(action) => {
                if let Some(target) = fields.get("target") {
                    self.report(
                        target.span(),
                        Flaw::new(format!("`{action}` takes no target")),
                    );
                }
                Some(action)
            }
        }
    }

    fn chain(&mut self, fields: &Fields<'_>, table: RuleTable, action: &Action) -> Option<String> {
        let Some(node) = fields.get("chain") else {
            return match (table, action) {
                (RuleTable::Filter, _) => Some(Hook::Input.to_string()),
                (_, Action::Translate(Translation::Masquerade | Translation::Snat { .. })) => {
                    Some(nat_chain(Hook::Postrouting))
                }
                (_, Action::Translate(_)) => Some(nat_chain(Hook::Prerouting)),
                _ => self.required(fields, "chain", "\"postrouting\"").and(None),
            };
        };

        self.parsed(node, |name| match (table, name.parse::<Hook>()) {
            (RuleTable::Filter, Ok(hook)) if Hook::MAIN.contains(&hook) => Ok(hook.to_string()),
            (RuleTable::Nat, Ok(Hook::Input | Hook::Forward)) => Err(Flaw::new(
                "a NAT rule's chain is prerouting, output, postrouting or a named one",
            )),
            (RuleTable::Nat, Ok(hook)) => Ok(nat_chain(hook)),
            _ => check_chain_name(name).map(|()| name.to_owned()),
        })
    }

    /// Reports `in` or `out` in a chain whose packets have no such interface.
    fn check_interfaces(&mut self, fields: &Fields<'_>, chain: &str) {
        let key = match chain.trim_start_matches("nat:") {
            "input" | "prerouting" => "out",
            "output" => "in",
            _ => return,
        };

        if let Some(node) = fields.get(key) {
            let flaw = Flaw::new(format!(
                "packets in the chain {chain} have no `{key}` interface"
            ));
            self.report(node.span(), flaw.help("remove it, or choose another chain"));
        }
    }

    fn traffic(&mut self, fields: &Fields<'_>) -> Traffic {
        let mut plain = Vec::new();
        if let Some(node) = fields.get("family") {
            let families = [("ipv4", Family::Ipv4), ("ipv6", Family::Ipv6)];
            plain.extend(self.keyword(node, "family", &families).map(Match::Family));
        }

        if let Some(node) = fields.get("in") {
            plain.extend(self.interfaces(node, Match::In));
        }
        if let Some(node) = fields.get("out") {
            plain.extend(self.interfaces(node, Match::Out));
        }

        if let Some(node) = fields.get("sport") {
            plain.extend(self.ports(node).map(Match::Sport));
        }
        if let Some(node) = fields.get("original_port") {
            plain.extend(self.ports(node).map(Match::OriginalPort));
        }

        if let Some(node) = fields.get("state") {
            let states = Self::list(node)
                .iter()
                .filter_map(|node| self.keyword(node, "state", &State::NAMES));
            plain.push(Match::State(states.collect()));
        }

        plain.extend(self.properties(fields));

        Traffic {
            from: fields
                .get("from")
                .map(|node| self.terms(node, AddressAtom::parse)),
            to: fields
                .get("to")
                .map(|node| self.terms(node, AddressAtom::parse)),
            service: fields
                .get("service")
                .map(|node| self.terms(node, ServiceAtom::parse)),
            plain,
        }
    }

    /// The matches for `in` or `out`: one for the interfaces, and one for the exclusions.
    fn interfaces(&mut self, node: &Node<'_>, side: fn(Interfaces) -> Match) -> Vec<Match> {
        let terms = self.terms(node, parse_pattern);
        let [wanted, unwanted] = [false, true].map(|excluded| {
            let patterns = terms.iter().filter(|term| term.excluded == excluded);
            Interfaces::new(patterns.map(|term| term.atom.clone()).collect())
        });

        let mut matches = Vec::new();
        if !wanted.is_all() {
            matches.push(side(wanted));
        }
        if !unwanted.patterns().is_empty() {
            matches.push(Match::Not(Box::new(side(unwanted))));
        }

        matches
    }

    /// `None` for `any` alone, which also matches the protocols that have no ports.
    fn ports(&mut self, node: &Node<'_>) -> Option<Ports> {
        let terms = self.terms(node, Ports::parse);
        if matches!(&terms[..], [term] if term.text.eq_ignore_ascii_case("any")) {
            return None;
        }

        let [wanted, unwanted] = [false, true].map(|excluded| {
            let ports = terms.iter().filter(|term| term.excluded == excluded);
            Ports(ports.flat_map(|term| term.atom.0.iter()).collect())
        });

        Some(Ports(wanted.0.without(&unwanted.0)))
    }

    fn expiry(&mut self, node: &Node<'_>) -> Option<Timestamp> {
        match node.get_ref().as_datetime() {
            Some(time) => self.ok_or_report(node.span(), parse_expiry(&time.to_string())),
            None => self.parsed(node, parse_expiry),
        }
    }
}

fn property_keys() -> Vec<&'static str> {
    Property::NAMES.map(|(key, _)| key).into()
}

pub(super) fn check_chain_name(name: &str) -> Result<(), Flaw> {
    if name.contains(['/', ':']) {
        return Err(Flaw::new("a chain's name cannot contain `/` or `:`"));
    }
    check_name(name)
}

fn parse_snat(target: &str) -> Result<Action, Flaw> {
    let (address, port) = parse_target(target)?;
    Ok(Action::Translate(Translation::Snat { address, port }))
}

fn parse_dnat(target: &str) -> Result<Action, Flaw> {
    let (address, port) = parse_target(target)?;
    Ok(Action::Translate(Translation::Dnat { address, port }))
}

fn parse_redirect(target: &str) -> Result<Action, Flaw> {
    let port = if target.eq_ignore_ascii_case("same") {
        None
    } else {
        Some(parse_number(target.trim_start_matches(':'), "port")?)
    };
    Ok(Action::Translate(Translation::Redirect { port }))
}

fn parse_target(text: &str) -> Result<(std::net::IpAddr, Option<u16>), Flaw> {
    match text.parse::<SocketAddr>() {
        Ok(target) => Ok((target.ip(), Some(target.port()))),
        Err(_) => parse_address(text)
            .map(|address| (address, None))
            .map_err(|flaw| {
                flaw.help("write one address, as in 10.0.0.5, 10.0.0.5:8080 or [2001:db8::5]:8080")
            }),
    }
}

/// Parses `expires`. A date alone is its start in UTC. Fractions of a second are dropped, since the
/// kernel compares whole seconds.
fn parse_expiry(text: &str) -> Result<Timestamp, Flaw> {
    let is_date = text.len() == "2000-01-01".len();
    let time_of_day = if is_date { "T00:00:00Z" } else { "" };
    let time = format!("{text}{time_of_day}").parse::<Timestamp>();

    time.and_then(|time| Timestamp::from_second(time.as_second()))
        .map_err(|_| {
            Flaw::new(format!(
                "{} is not a date, or a time with its zone",
                quoted(text)
            ))
            .help("write 2030-01-31, 2030-01-31T18:00:00Z or 2030-01-31T18:00:00+01:00")
        })
}
