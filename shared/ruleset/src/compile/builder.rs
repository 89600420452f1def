//! Lays out chains, rules, counters and logging.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use super::effects::{self, Questions};
use super::ir::{
    Base, Chain, Elements, Field, Jump, Line, Object, Objects, Operator, Set, Statement, Value,
};
use super::matches::{Alternative, Lowering};
use super::{Counted, ENDED_MARK, Host};
use crate::address::{AddressRange, AddressSet, Family};
use crate::error::quoted;
use crate::model::{
    self, Action, Builtin, Effect, Limit, Role, Rule, Scope, Unit, neighbour_rules,
};
use crate::{Digest, Flaw, Hook, Lists, Origin, RuleSet, Verdict};

/// Each rule logs at most this, however hard it is hit.
const LOG_LIMIT: Limit =
    Limit { rate: 100, unit: Unit::Second, burst: 500, per: Scope::RULE, over: false };

/// The kernel takes 127 bytes of prefix, and ours go first.
const MAX_LOG_PREFIX: usize = 80;

/// A chain on a hook is rewritten in the one batch that switches programs, so a longer one moves
/// its lines to a chain that can be filled beforehand.
const MAX_BASE_LINES: usize = 48;

/// Bounds the memory for a rule set whose rules each come to many lines.
const MAX_LINES: usize = 1_000_000;

struct Builder<'a> {
    rules: &'a RuleSet,
    lists: &'a Lists,
    host: &'a Host,
    questions: Questions<'a>,
    objects: Objects,
    counters: BTreeMap<String, Counted>,
    lines: usize,
}

pub(super) fn build(
    rules: &RuleSet,
    lists: &Lists,
    host: &Host,
) -> Result<(Objects, BTreeMap<String, Counted>), Flaw> {
    let mut builder = Builder {
        rules,
        lists,
        host,
        questions: effects::questions(rules),
        objects: Objects::new(),
        counters: BTreeMap::new(),
        lines: 0,
    };
    builder.ban_sets();
    rules.chains.iter().try_for_each(|chain| builder.chain(chain))?;
    Ok((builder.objects, builder.counters))
}

impl Builder<'_> {
    fn chain(&mut self, chain: &model::Chain) -> Result<(), Flaw> {
        let mut lines = self.host.management(self.rules, chain.role, &mut self.objects);
        let lacks_neighbours = match chain.role {
            Role::Main { hook: Hook::Forward, .. } | Role::Extra { hook: Hook::Forward, .. } => {
                false
            }
            Role::Main { .. } => !self.rules.builtin.contains(&Builtin::Neighbours),
            Role::Extra { .. } => true,
            Role::Nat { .. } | Role::Named => false,
        };
        if lacks_neighbours && self.host.needs_neighbours() {
            lines.extend(self.rules(&neighbour_rules(), chain)?);
        }
        if let Role::Main { hook, .. } = chain.role {
            lines.extend(self.rules(&self.rules.before_bans(hook), chain)?);
            lines.extend(self.bans(hook, chain));
            lines.extend(self.rules(&self.rules.blocks(hook), chain)?);
            if !self.rules.is_audit() {
                let mark =
                    Field::Masked(Box::new(Field::Connection("mark")), Value::Number(ENDED_MARK));
                let ended = Statement::Match(mark, Operator::IsNot, Value::Number(0));
                lines.push(vec![ended, Statement::Verdict(Jump::Drop)]);
            }
            lines.extend(self.rules(&self.rules.established(), chain)?);
        }
        lines.extend(self.rules(&chain.rules, chain)?);
        lines.extend(self.rules(chain.default_rule().as_slice(), chain)?);

        let kind = match chain.role {
            Role::Nat { .. } => "nat",
            // Only in such a chain does a new mark lead to a new route.
            Role::Extra { hook: Hook::Output, .. } if self.steers() => "route",
            _ => "filter",
        };
        let base = chain.role.place().map(|(hook, priority)| Base {
            kind,
            hook,
            priority,
            drops: !self.rules.is_audit()
                && chain.role.default().is_some_and(|default| default != Verdict::Accept),
            needs_policy: lines.iter().flatten().any(|statement| match statement {
                Statement::Verdict(Jump::Goto(target)) => {
                    !target.starts_with(super::effects::ANSWER_CHAIN)
                }
                statement => matches!(statement, Statement::Verdict(Jump::Return)),
            }),
        });
        let name = match chain.role {
            Role::Main { hook, .. } => hook.to_string(),
            Role::Nat { hook } => format!("nat_{hook}"),
            Role::Extra { hook, priority, .. } => {
                let routes = if kind == "route" { "_route" } else { "" };
                format!("{hook}_at_{priority}{routes}").replace('-', "minus_")
            }
            Role::Named => named_chain(&chain.name),
        };
        if base.is_some() && lines.len() > MAX_BASE_LINES {
            let rest = format!("{name}_rules");
            self.objects.insert(rest.clone(), Object::Chain(Chain { base: None, lines }));
            lines = vec![vec![Statement::Verdict(Jump::Goto(rest))]];
        }
        self.objects.insert(name, Object::Chain(Chain { base, lines }));
        Ok(())
    }

    fn steers(&self) -> bool {
        let mut effects = self.rules.rules().flat_map(|rule| &rule.effects);
        effects.any(|effect| matches!(effect, Effect::Mark { .. } | Effect::Dscp(_)))
    }

    fn rules(&mut self, rules: &[Arc<Rule>], chain: &model::Chain) -> Result<Vec<Line>, Flaw> {
        let mut lines = Vec::new();
        for rule in rules {
            let named = |flaw| Flaw::new(format!("rule {}: {flaw}", quoted(&rule.title())));
            lines.extend(self.rule(rule, chain).map_err(named)?);
        }
        Ok(lines)
    }

    fn rule(&mut self, rule: &Rule, chain: &model::Chain) -> Result<Vec<Line>, Flaw> {
        let mut alternatives = Lowering { lists: self.lists, objects: &mut self.objects }
            .alternatives(&rule.matches)?;
        for keyed in rule.scopes().map(effects::keyed) {
            alternatives = alternatives
                .iter()
                .flat_map(|one| keyed.iter().filter_map(|other| one.and(other)))
                .collect();
        }
        let (id, ending) = self.ending(rule, chain);
        self.lines += alternatives.len();
        if self.lines > MAX_LINES {
            return Err(Flaw::new(format!(
                "the rule set would take more than {MAX_LINES} rules in the kernel"
            )));
        }
        let bucket = rule
            .bucket
            .as_ref()
            .map_or(id.clone(), |name| format!("b{}", Digest::of([name]).short()));
        let objects = &mut self.objects;
        let line = |alternative: Alternative| {
            let family = alternative.family;
            let mut line = alternative.into_line();
            // A number is seconds since 1970, whereas nft reads a date in the local time zone.
            line.extend(rule.expires.map(|expiry| {
                Field::Meta("time").is(Value::numbers(0_u32, expiry.as_second() as u32))
            }));
            line.extend(
                rule.connections.map(|count| effects::connections(&id, count, family, objects)),
            );
            line.extend(rule.limit.map(|limit| effects::limit(&bucket, limit, family, objects)));
            line.extend(ending.iter().cloned());
            line
        };
        Ok(alternatives.into_iter().map(line).collect())
    }

    /// The rule's id, and what follows its tests: counting, effects, logging and the action.
    fn ending(&mut self, rule: &Rule, chain: &model::Chain) -> (String, Line) {
        let scope = match &rule.origin {
            Origin::Builtin => ["builtin", &chain.name],
            Origin::Group(group) => ["group", group],
            Origin::Firewall => ["firewall", ""],
        };
        let id = format!("r{}", Digest::of([scope[0], scope[1], &rule.name]).short());
        let verdict = rule.action.verdict();
        let refuses = verdict.is_some_and(|verdict| verdict != Verdict::Accept);
        let audit = refuses && self.rules.is_audit();
        let counted = Counted {
            rule: rule.name.clone(),
            origin: rule.origin.clone(),
            chain: chain.name.clone(),
            verdict,
            audit,
            unlogged: false,
        };
        let hits = self.counter(id.clone(), counted.clone());
        let action = match &rule.action {
            _ if audit => Some(Statement::Verdict(Jump::Accept)),
            Action::Accept => Some(Statement::Verdict(Jump::Accept)),
            Action::Drop => Some(Statement::Verdict(Jump::Drop)),
            Action::Reject => Some(effects::reject(rule.answer, &mut self.objects)),
            Action::Continue => None,
            Action::Jump(target) => Some(Statement::Verdict(Jump::Call(named_chain(target)))),
            Action::Goto(target) => Some(Statement::Verdict(Jump::Goto(named_chain(target)))),
            Action::Return => Some(Statement::Verdict(Jump::Return)),
            Action::Translate(translation) => {
                Some(Statement::Translate(*translation, rule.mapping))
            }
        };
        let is_reported = refuses && rule.origin == Origin::Builtin && rule.name != "invalid";
        let logs = rule.log || audit || is_reported && self.host.log_group.is_some();
        if !logs && rule.effects.is_empty() {
            return (id, [hits].into_iter().chain(action).collect());
        }

        // A limit that fails ends its line, so the action needs a second one, in a chain of its own.
        let mut action = vec![match action {
            Some(Statement::Verdict(Jump::Call(target))) => Statement::Verdict(Jump::Goto(target)),
            action => action.unwrap_or(Statement::Verdict(Jump::Return)),
        }];
        let needed = match rule.action {
            Action::Translate(translation) => super::matches::needed_by(translation, rule.mapping),
            _ => Vec::new(),
        };
        let changes = rule.effects.iter();
        let mut lines: Vec<Line> = changes
            .flat_map(|effect| effects::lines(effect, &self.questions, &mut self.objects))
            .collect();
        if logs {
            let word = verdict.map_or("match".into(), |verdict| verdict.to_string());
            let own = rule.log_prefix.as_deref().map(log_prefix).unwrap_or_default();
            let prefix = format!("{id} {}{word} {own}", if audit { "would-" } else { "" });
            let log = [
                Statement::Limit(LOG_LIMIT),
                Statement::Log { prefix, group: self.host.log_group },
            ];
            lines.push([&needed[..], &log, &action].concat());
            let unlogged = Counted { unlogged: true, ..counted };
            action.insert(0, self.counter(format!("{id}_unlogged"), unlogged));
        }
        lines.push([needed, action].concat());
        self.lines += lines.len();
        let name = format!("{id}_{}", if logs { "log" } else { "effects" });
        self.objects.insert(name.clone(), Object::Chain(Chain { base: None, lines }));
        let leaves = matches!(rule.action, Action::Return | Action::Goto(_));
        (
            id,
            vec![
                hits,
                Statement::Verdict(if leaves { Jump::Goto(name) } else { Jump::Call(name) }),
            ],
        )
    }

    fn counter(&mut self, name: String, counted: Counted) -> Statement {
        self.objects.insert(name.clone(), Object::Counter);
        self.counters.insert(name.clone(), counted);
        Statement::Counter(name)
    }

    /// Only an agent has bans. It always has their sets, so that a ban changes no rule.
    fn has_bans(&self) -> bool {
        *self.host != Host::default()
    }

    fn bans(&mut self, hook: Hook, chain: &model::Chain) -> Vec<Line> {
        if hook == Hook::Output || !self.has_bans() {
            return Vec::new();
        }
        let (_, ending) =
            self.ending(&Rule::new("ban", Origin::Builtin, Vec::new(), Action::Drop), chain);
        let sets = Family::BOTH.into_iter().flat_map(|family| [(family, false), (family, true)]);
        let line = |(family, are_ranges)| {
            let banned =
                Field::address(family, "saddr").is(Value::InSet(ban_set(family, are_ranges)));
            [vec![banned], ending.clone()].concat()
        };
        sets.map(line).collect()
    }

    fn ban_sets(&mut self) {
        if !self.has_bans() {
            return;
        }
        let live = self
            .host
            .bans
            .iter()
            .filter(|ban| ban.expires.is_none_or(|expiry| expiry > self.host.now));
        let mut bans: Vec<_> =
            live.map(|ban| (ban.expires, AddressRange::from(ban.addresses))).collect();
        // Longest lasting first: where prefixes overlap, that one holds.
        bans.sort_by_key(|(expires, _)| std::cmp::Reverse(expires.unwrap_or(Timestamp::MAX)));
        for family in Family::BOTH {
            let (mut singles, mut ranges, mut covered) =
                (BTreeMap::new(), BTreeMap::new(), AddressSet::default());
            for &(expires, range) in bans.iter().filter(|(_, range)| range.family == family) {
                if range.first == range.last {
                    singles.entry(Value::from(range)).or_insert(expires);
                } else {
                    let prefix: AddressSet = [range].into_iter().collect();
                    ranges.extend(
                        prefix.without(&covered).ranges().map(|part| (Value::from(part), expires)),
                    );
                    covered = covered.union(&prefix);
                }
            }
            for (are_ranges, until) in [(false, singles), (true, ranges)] {
                let set = Set::of_addresses(family, Elements::Expiring { are_ranges, until });
                self.objects.insert(ban_set(family, are_ranges), Object::Set(set));
            }
        }
    }
}

fn ban_set(family: Family, are_ranges: bool) -> String {
    format!("banned_{}_{}", if are_ranges { "networks" } else { "hosts" }, family.pick("v4", "v6"))
}

/// Without what nft would take for syntax or a variable.
fn log_prefix(text: &str) -> String {
    let is_plain = |c: char| (c == ' ' || c.is_ascii_graphic()) && !matches!(c, '"' | '\\' | '$');
    text.chars()
        .take(MAX_LOG_PREFIX)
        .map(|c| if is_plain(c) { c } else { '_' })
        .chain([' '])
        .collect()
}

/// Readable, unique, and never nft syntax.
fn named_chain(name: &str) -> String {
    let readable = name.chars().take(24).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
    format!("chain_{}_{}", readable.collect::<String>(), Digest::of([name]).short())
}
