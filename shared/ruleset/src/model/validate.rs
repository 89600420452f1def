//! What a rule set must satisfy beyond its types. It may come from a peer.

use std::collections::{HashMap, HashSet};

use super::{
    Action, Chain, Hook, Match, Origin, Role, Rule, RuleSet, Translation, Verdict, missing_list,
};
use crate::address::Family;
use crate::error::quoted;
use crate::service::{Services, WITH_PORTS};
use crate::{Flaw, Lists};

/// The most rules that one firewall may have.
pub(crate) const MAX_RULES: usize = 100_000;

/// The most rules that a packet could meet, with each chain counted once for each way into it.
const MAX_WALK: usize = 1_000_000;

/// The kernel allows 16 levels, and logging and dispatch take some.
const MAX_DEPTH: usize = 10;

const MAX_HOOKED_CHAINS: usize = 32;
const MAX_NAME_BYTES: usize = 200;

/// What is wrong, and with which rule.
pub(crate) struct Fault<'a> {
    pub(crate) rule: Option<&'a Rule>,
    pub(crate) flaw: Flaw,
}

impl RuleSet {
    /// Checks the structure, and that every list is at hand.
    pub(crate) fn validate(&self, lists: &Lists) -> Result<(), Flaw> {
        self.check_structure().map_err(|fault| match fault.rule {
            Some(rule) => Flaw::new(format!("rule {}: {}", quoted(&rule.title()), fault.flaw)),
            None => fault.flaw,
        })?;
        let mut by_name = HashMap::new();
        for (name, digest) in self.list_references() {
            if lists.get(&digest).is_none_or(|list| list.digest() != digest) {
                return Err(missing_list(name));
            }
            if by_name.insert(name, digest).is_some_and(|other| other != digest) {
                return Err(Flaw::new(format!("two lists are called {}", quoted(name))));
            }
        }
        Ok(())
    }

    pub(crate) fn check_structure(&self) -> Result<(), Fault<'_>> {
        self.check_chains().map_err(|flaw| Fault { rule: None, flaw })?;
        let chains = self.chains.iter().map(|chain| (chain.name.as_str(), chain)).collect();
        let mut walk = Walk { chains, path: Vec::new(), seen: HashMap::new() };
        let mut names = HashSet::new();
        for chain in &self.chains {
            for rule in &chain.rules {
                let fault = |flaw| Fault { rule: Some(rule), flaw };
                check_rule(rule, chain.role).map_err(fault)?;
                if !names.insert((&rule.origin, &rule.name)) {
                    return Err(fault(Flaw::new("two rules have this name")));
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
        let (mut names, mut places, mut main) = (HashSet::new(), HashSet::new(), 0);
        for Chain { name, role, .. } in &self.chains {
            let refuse = |why: &str| Err(Flaw::new(format!("chain {} {why}", quoted(name))));
            if !names.insert(name) {
                return refuse("is defined twice");
            }
            if role.place().is_some_and(|place| !places.insert(place)) {
                return refuse("has the hook and priority of another, so their order is undefined");
            }
            match *role {
                Role::Main { hook, .. } if Hook::MAIN.contains(&hook) => main += 1,
                Role::Main { .. } | Role::Nat { hook: Hook::Input | Hook::Forward } => {
                    return refuse("cannot be on its hook");
                }
                Role::Extra { hook: Hook::Postrouting, default: Verdict::Reject, .. } => {
                    return refuse("cannot reject after routing");
                }
                Role::Extra { hook: Hook::Prerouting | Hook::Output, priority: -200, .. } => {
                    return refuse(
                        "has the priority of connection tracking, so their order is undefined",
                    );
                }
                _ => {}
            }
        }
        if main != Hook::MAIN.len() {
            return Err(Flaw::new("a rule set needs the chains input, forward and output"));
        }
        if places.len() > MAX_HOOKED_CHAINS {
            return Err(Flaw::new(format!("at most {MAX_HOOKED_CHAINS} chains may have a hook")));
        }
        Ok(())
    }
}

pub(crate) fn check_name(name: &str) -> Result<(), Flaw> {
    if name.trim().is_empty() || name.len() > MAX_NAME_BYTES || text::printable(name) != name {
        return Err(Flaw::new(format!("a name is 1 to {MAX_NAME_BYTES} bytes of printable text")));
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
    if rule.limit.is_some_and(|limit| limit.rate == 0 || limit.burst == 0) {
        return Err(Flaw::new("a limit's rate and burst are at least 1"));
    }
    if rule.expires.is_some_and(|expiry| !(1..i64::from(u32::MAX)).contains(&expiry.as_second())) {
        return Err(Flaw::new("a rule can expire between 1970 and 2105"));
    }
    let (address, port) = match rule.action {
        Action::Translate(
            Translation::Snat { address, port } | Translation::Dnat { address, port },
        ) => (Some(address), port),
        Action::Translate(Translation::Redirect { port }) => (None, Some(port)),
        _ => return Ok(()),
    };
    if address.is_some_and(|address| !rule.matches.contains(&Match::Family(Family::of(address)))) {
        return Err(Flaw::new("a translation must match its target's family"));
    }
    let has_ports = |condition: &Match| {
        matches!(condition, Match::Service(services)
            if services.0.without(&Services::protocols(&WITH_PORTS).0).is_empty())
    };
    if port.is_some() && !rule.matches.iter().any(has_ports) {
        return Err(Flaw::new("translating a port needs a service that has ports")
            .help("add one, such as service = \"tcp/80\""));
    }
    Ok(())
}

/// Whether the kernel takes `action` in a chain that is reached from one with the role `entry`.
fn check_action(action: &Action, entry: Role) -> Result<(), Flaw> {
    let changes_source = |translation: &Translation| {
        matches!(translation, Translation::Masquerade | Translation::Snat { .. })
    };
    let why = match (action, entry) {
        (_, Role::Named) => return Ok(()),
        (Action::Drop | Action::Reject, Role::Nat { .. }) => "a NAT chain cannot drop or reject",
        (Action::Reject, Role::Extra { hook: Hook::Postrouting, .. }) => {
            "it is too late to reject after routing"
        }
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

/// Follows the jumps.
struct Walk<'a> {
    chains: HashMap<&'a str, &'a Chain>,
    path: Vec<&'a str>,
    /// For a chain and the way in: the levels of jumps below it, and the rules on all its paths.
    seen: HashMap<(&'a str, Role), (usize, usize)>,
}

impl<'a> Walk<'a> {
    fn visit(&mut self, chain: &'a Chain, entry: Role) -> Result<(usize, usize), Fault<'a>> {
        if let Some(&known) = self.seen.get(&(chain.name.as_str(), entry)) {
            return Ok(known);
        }
        self.path.push(&chain.name);
        let (mut depth, mut size) = (0, chain.rules.len());
        for rule in &chain.rules {
            let fault = |flaw| Fault { rule: Some(rule), flaw };
            check_action(&rule.action, entry).map_err(fault)?;
            let Action::Jump(name) = &rule.action else { continue };
            let refuse = |message: String| Err(fault(Flaw::new(message)));
            let Some(target) = self.chains.get(name.as_str()).filter(|to| to.role == Role::Named)
            else {
                return refuse(format!("there is no named chain {} to jump to", quoted(name)));
            };
            if self.path.contains(&name.as_str()) {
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
            (depth, size) = (depth.max(below.0 + 1), size + below.1);
            if depth > MAX_DEPTH {
                return too_deep();
            }
            if size > MAX_WALK {
                return refuse(format!("the jumps multiply to more than {MAX_WALK} rules"));
            }
        }
        self.path.pop();
        self.seen.insert((&chain.name, entry), (depth, size));
        Ok((depth, size))
    }
}
