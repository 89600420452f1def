//! Checks what a rule set's types do not guarantee. A rule set may come from a peer, so it is
//! checked before it is compiled or traced.

use std::collections::{HashMap, HashSet};

use super::{
    Action, Chain, CountKey, Effect, HELPERS, Hook, Match, NatOptions, NewMark, Origin, Property,
    Role, Rule, RuleSet, Translation, Verdict, missing_list,
};
use crate::address::Family;
use crate::error::quoted;
use crate::service::{Services, WITH_PORTS};
use crate::{ENDED_MARK, Flaw, Lists};

/// The most rules that one firewall may have.
pub(crate) const MAX_RULES: usize = 100_000;

/// The most rules that a packet could meet, with each chain counted once for each way into it.
const MAX_WALK: usize = 1_000_000;

/// How deep jumps may nest. The kernel allows 16 levels, and logging and dispatch take some.
const MAX_DEPTH: usize = 10;

const MAX_HOOKED_CHAINS: usize = 32;
const MAX_RECENT_HITS: u32 = 10_000;
const MAX_RECENT_SECONDS: u32 = 366 * 86_400;

/// The most ways in which rules may query one recent list. Each costs sets, and lines in each rule
/// that adds to the list.
const MAX_RECENT_QUERIES: usize = 16;

const MAX_EFFECTS: usize = 16;
const MAX_NAME_BYTES: usize = 200;

/// What is wrong, and with which rule.
pub(crate) struct StructureError<'a> {
    pub(crate) rule: Option<&'a Rule>,
    pub(crate) flaw: Flaw,
}

impl RuleSet {
    /// Checks the structure, and that every list is at hand.
    pub(crate) fn validate(&self, lists: &Lists) -> Result<(), Flaw> {
        self.check_structure().map_err(|error| match error.rule {
            Some(rule) => Flaw::new(format!("rule {}: {}", quoted(&rule.title()), error.flaw)),
            None => error.flaw,
        })?;

        let mut by_name = HashMap::new();
        for (name, digest) in self.list_references() {
            let is_at_hand = lists
                .get(&digest)
                .is_some_and(|list| list.digest() == digest);
            if !is_at_hand {
                return Err(missing_list(name));
            }

            let namesake = by_name.insert(name, digest);
            if namesake.is_some_and(|other| other != digest) {
                return Err(Flaw::new(format!("two lists are called {}", quoted(name))));
            }
        }

        Ok(())
    }

    pub(crate) fn check_structure(&self) -> Result<(), StructureError<'_>> {
        self.check_chains()
            .map_err(|flaw| StructureError { rule: None, flaw })?;

        let chains = self
            .chains
            .iter()
            .map(|chain| (chain.name.as_str(), chain))
            .collect();

        let mut walk = JumpWalk {
            chains,
            path: Vec::new(),
            seen: HashMap::new(),
        };

        let mut names = HashSet::new();
        let mut queries = HashMap::<&str, HashSet<_>>::new();
        for chain in &self.chains {
            for rule in &chain.rules {
                let error = |flaw| StructureError {
                    rule: Some(rule),
                    flaw,
                };
                check_rule(rule, chain.role).map_err(error)?;

                for recent in rule.matches.iter().filter_map(Match::recent) {
                    let asked = queries.entry(&recent.list).or_default();
                    asked.insert((recent.seconds, recent.hits));
                    if asked.len() > MAX_RECENT_QUERIES {
                        return Err(error(Flaw::new(format!(
                            "a recent list may be tested in at most {MAX_RECENT_QUERIES} ways"
                        ))));
                    }
                }

                if !names.insert((&rule.origin, &rule.name)) {
                    return Err(error(Flaw::new("two rules have this name")));
                }
            }

            walk.visit(chain, chain.role)?;
        }

        Ok(())
    }

    fn check_chains(&self) -> Result<(), Flaw> {
        if self.rules().count() + self.block.len() + self.chains.len() > MAX_RULES {
            return Err(Flaw::new(format!(
                "a firewall may have at most {MAX_RULES} rules and chains"
            )));
        }

        let mut names = HashSet::new();
        let mut places = HashSet::new();
        let mut main = 0;
        for Chain { name, role, .. } in &self.chains {
            let refuse = |why: &str| Err(Flaw::new(format!("chain {} {why}", quoted(name))));
            if !names.insert(name) {
                return refuse("is defined twice");
            }

            if role
                .hook_and_priority()
                .is_some_and(|place| !places.insert(place))
            {
                return refuse("has the hook and priority of another, so their order is undefined");
            }

            if let Some(why) = role_error(*role) {
                return refuse(why);
            }

            if matches!(role, Role::Main { .. }) {
                main += 1;
            }
        }

        if main != Hook::MAIN.len() {
            return Err(Flaw::new(
                "a rule set needs the chains input, forward and output",
            ));
        }

        if places.len() > MAX_HOOKED_CHAINS {
            return Err(Flaw::new(format!(
                "at most {MAX_HOOKED_CHAINS} chains may have a hook"
            )));
        }

        Ok(())
    }
}

/// What is wrong with a chain that has this role, in words that follow the chain's name.
fn role_error(role: Role) -> Option<&'static str> {
    Some(match role {
        Role::Main { hook, .. } if Hook::MAIN.contains(&hook) => return None,
        Role::Main { .. }
        | Role::Nat {
            hook: Hook::Input | Hook::Forward,
        } => "cannot be on its hook",
        Role::Extra {
            hook: Hook::Postrouting,
            default: Verdict::Reject,
            ..
        } => "cannot reject after routing",
        Role::Extra {
            hook: Hook::Prerouting | Hook::Output,
            priority: -200,
            ..
        } => "has the priority of connection tracking, so their order is undefined",
        _ => return None,
    })
}

pub(crate) fn check_name(name: &str) -> Result<(), Flaw> {
    if name.trim().is_empty() || name.len() > MAX_NAME_BYTES || text::printable(name) != name {
        return Err(Flaw::new(format!(
            "a name is 1 to {MAX_NAME_BYTES} bytes of printable text"
        )));
    }
    Ok(())
}

fn check_rule(rule: &Rule, role: Role) -> Result<(), Flaw> {
    check_name(&rule.name)?;

    if rule.origin == Origin::Builtin {
        return Err(Flaw::new("a written rule cannot be built in"));
    }

    if rule.action == Action::Return && role != Role::Named {
        return Err(Flaw::new("only a named chain can return").help("give the verdict itself"));
    }

    if matches!(rule.action, Action::Goto(_)) && role != Role::Named {
        return Err(Flaw::new("only a named chain can go to another").help("use `jump`"));
    }

    for rule_match in &rule.matches {
        check_match(rule_match, false)?;
    }
    for effect in &rule.effects {
        check_effect(effect)?;
    }

    if rule.effects.len() > MAX_EFFECTS {
        return Err(Flaw::new(format!(
            "a rule may make at most {MAX_EFFECTS} changes"
        )));
    }

    let has_long_prefix =
        |count_key: CountKey| count_key.ipv4_prefix > Some(32) || count_key.ipv6_prefix > Some(128);
    if rule.count_keys().any(has_long_prefix) {
        return Err(Flaw::new(
            "a prefix is at most 32 bits in IPv4, and 128 in IPv6",
        ));
    }

    if let Some(limit) = rule.limit
        && (limit.rate == 0 || limit.burst == 0)
    {
        return Err(Flaw::new("a limit's rate and burst are at least 1"));
    }

    if let Some(expiry) = rule.expires
        && !(1..i64::from(u32::MAX)).contains(&expiry.as_second())
    {
        return Err(Flaw::new("a rule can expire between 1970 and 2105"));
    }

    check_translation(rule)
}

fn check_match(rule_match: &Match, is_negated: bool) -> Result<(), Flaw> {
    match rule_match {
        Match::Not(inner) => check_match(inner, true),
        Match::Property(_) | Match::OriginalTo(_) if is_negated => {
            Err(Flaw::new("a test of a property cannot be negated"))
        }
        Match::Recent(recent)
            if !(1..=MAX_RECENT_HITS).contains(&recent.hits)
                || !(1..=MAX_RECENT_SECONDS).contains(&recent.seconds.unwrap_or(1)) =>
        {
            Err(Flaw::new(format!(
                "a recent list counts 1 to {MAX_RECENT_HITS} hits in 1 to {MAX_RECENT_SECONDS} seconds"
            )))
        }
        _ => Ok(()),
    }
}

fn check_effect(effect: &Effect) -> Result<(), Flaw> {
    let taken = || format!("the bit {ENDED_MARK:#x} of a connection's mark is Spacewall's own");
    Err(Flaw::new(match *effect {
        Effect::ConnectionMark { mask, .. } if mask & ENDED_MARK != 0 => taken(),
        Effect::ConnectionMark {
            to: NewMark::Value(value),
            ..
        } if value & ENDED_MARK != 0 => taken(),
        Effect::Mark {
            mask,
            to: NewMark::Value(value),
        }
        | Effect::ConnectionMark {
            mask,
            to: NewMark::Value(value),
        } if value & !mask != 0 => {
            format!("the mark {value:#x} has bits outside its mask")
        }
        Effect::Dscp(64..) => "a DSCP is at most 63".into(),
        Effect::Helper(ref name) if HELPERS.iter().all(|(known, _)| known != name) => {
            format!("unknown helper {}", quoted(name))
        }
        _ => return Ok(()),
    }))
}

fn check_translation(rule: &Rule) -> Result<(), Flaw> {
    let ports = rule.mapping.source_ports;
    let (address, port) = match rule.action {
        Action::Translate(Translation::Masquerade) => (None, ports.map(|(first, _)| first)),
        Action::Translate(Translation::Snat {
            address,
            port: None,
        }) => (Some(address), ports.map(|(first, _)| first)),
        _ if ports.is_some() => {
            return Err(Flaw::new(
                "`source_ports` is for masquerade, and snat without a port",
            ));
        }
        Action::Translate(
            Translation::Snat { address, port } | Translation::Dnat { address, port },
        ) => (Some(address), port),
        Action::Translate(Translation::Redirect { port }) => (None, port),
        _ if rule.mapping == NatOptions::default() => return Ok(()),
        _ => return Err(Flaw::new("`random` and `persistent` are for translations")),
    };

    if ports.is_some_and(|(first, last)| first > last) {
        return Err(Flaw::new("the range of source ports is reversed"));
    }

    if address.is_some_and(|address| !rule.matches.contains(&Match::Family(Family::of(address)))) {
        return Err(Flaw::new("a translation must match its target's family"));
    }

    let has_ports = |rule_match: &Match| {
        matches!(rule_match, Match::Service(services)
            if services.0.without(&Services::protocols(&WITH_PORTS).0).is_empty())
    };

    if port.is_some() && !rule.matches.iter().any(has_ports) {
        return Err(
            Flaw::new("translating a port needs a service that has ports")
                .help("add one, such as service = \"tcp/80\""),
        );
    }

    Ok(())
}

/// Checks that the kernel takes `action` in a chain that is reached from one with the role `entry`.
fn check_action(action: &Action, entry: Role) -> Result<(), Flaw> {
    let changes_source = |translation: &Translation| {
        matches!(
            translation,
            Translation::Masquerade | Translation::Snat { .. }
        )
    };

    let why = match (action, entry) {
        (_, Role::Named) => return Ok(()),
        (Action::Drop | Action::Reject, Role::Nat { .. }) => "a NAT chain cannot drop or reject",
        (
            Action::Reject,
            Role::Extra {
                hook: Hook::Postrouting,
                ..
            },
        ) => "it is too late to reject after routing",
        (Action::Translate(translation), Role::Nat { hook }) => {
            match (changes_source(translation), hook == Hook::Postrouting) {
                (true, false) => "masquerade and snat belong in the chain postrouting",
                (false, true) => "dnat and redirect belong in the chain prerouting or output",
                _ => return Ok(()),
            }
        }
        (Action::Translate(_), _) => "a filter chain cannot lead to a translation",
        _ => return Ok(()),
    };

    Err(Flaw::new(why))
}

/// Checks that the rule can work in a chain that is reached from one with the role `entry`.
pub(crate) fn check_place(rule: &Rule, entry: Role) -> Result<(), Flaw> {
    use Property::*;

    let Some((hook, _)) = entry.hook_and_priority() else {
        return Ok(());
    };

    check_action(&rule.action, entry)?;

    for rule_match in &rule.matches {
        if let Match::Property(property_match) = rule_match
            && let InterfaceToType | IpsecIn | ReversePath | LooseReversePath | MarkedReversePath =
                property_match.property
            && matches!(hook, Hook::Output | Hook::Postrouting)
        {
            let key = property_match.property.key();
            return Err(Flaw::new(format!(
                "`{key}` works in prerouting, input and forward"
            )));
        }
    }

    let early = "a chain on prerouting or output with a priority below -200";
    if rule.connections.is_some() && entry.precedes_tracking() {
        return Err(Flaw::new(format!(
            "connections cannot be counted in {early}"
        )));
    }

    rule.effects.iter().try_for_each(|effect| match effect {
        Effect::Untrack if !entry.precedes_tracking() => {
            Err(Flaw::new("`notrack` comes too late here").help(format!("put it in {early}")))
        }
        Effect::Helper(_) | Effect::ConnectionMark { .. } if entry.precedes_tracking() => {
            Err(Flaw::new(format!("there is no connection yet in {early}")))
        }
        Effect::ClampMss(None) if matches!(hook, Hook::Prerouting | Hook::Input) => Err(Flaw::new(
            "the path is known only in forward, output and postrouting",
        )),
        _ => Ok(()),
    })
}

/// Follows the jumps from each chain, to find loops, too deep nesting and misplaced rules.
struct JumpWalk<'a> {
    chains: HashMap<&'a str, &'a Chain>,
    path: Vec<&'a str>,
    /// By chain, and by the role of the chain through which packets enter.
    seen: HashMap<(&'a str, Role), Reach>,
}

/// What lies below a chain.
#[derive(Clone, Copy)]
struct Reach {
    /// The levels of jumps.
    depth: usize,
    /// The rules on all its paths, its own included.
    rules: usize,
}

impl<'a> JumpWalk<'a> {
    fn visit(&mut self, chain: &'a Chain, entry: Role) -> Result<Reach, StructureError<'a>> {
        if let Some(&known) = self.seen.get(&(chain.name.as_str(), entry)) {
            return Ok(known);
        }

        self.path.push(&chain.name);
        let mut reach = Reach {
            depth: 0,
            rules: chain.rules.len(),
        };
        for rule in &chain.rules {
            let error = |flaw| StructureError {
                rule: Some(rule),
                flaw,
            };
            check_place(rule, entry).map_err(error)?;

            let Some(name) = rule.action.target() else {
                continue;
            };

            let refuse = |message: String| Err(error(Flaw::new(message)));
            let Some(target) = self.chains.get(name).filter(|to| to.role == Role::Named) else {
                return refuse(format!(
                    "there is no named chain {} to jump to",
                    quoted(name)
                ));
            };

            if self.path.contains(&name) {
                return refuse(format!(
                    "the jumps form a loop: {} -> {name}",
                    self.path.join(" -> ")
                ));
            }

            let too_deep = || refuse(format!("jumps may nest at most {MAX_DEPTH} deep"));
            if self.path.len() > MAX_DEPTH {
                return too_deep();
            }

            let below = self.visit(target, entry)?;
            reach.depth = reach.depth.max(below.depth + 1);
            reach.rules += below.rules;

            if reach.depth > MAX_DEPTH {
                return too_deep();
            }

            if reach.rules > MAX_WALK {
                return refuse(format!("the jumps multiply to more than {MAX_WALK} rules"));
            }
        }

        self.path.pop();
        self.seen.insert((&chain.name, entry), reach);
        Ok(reach)
    }
}
