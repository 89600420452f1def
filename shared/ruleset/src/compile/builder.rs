//! Lays out chains, rules, counters and logging.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::alternative::Alternative;
use super::effects::{self, RecentQueries};
use super::ir::{
    BaseChain, Chain, Field, Line, NftVerdict, Object, Objects, Operator, Statement, Value,
};
use super::keywords::ChainType;
use super::matches::{Lowering, RareLengthSets};
use super::{Counted, ENDED_LABEL, Host, bans, link};
use crate::error::quoted;
use crate::model::{
    self, Action, Answer, Builtin, Effect, Limit, Role, Rule, Scope, Unit, neighbour_rules,
};
use crate::{Digest, Flaw, Hook, Lists, Origin, RuleSet, Verdict};

/// Each rule logs at most this, however hard it is hit.
const LOG_LIMIT: Limit = Limit {
    rate: 100,
    unit: Unit::Second,
    burst: 500,
    per: Scope::RULE,
    over: false,
};

/// The same for a rule that refuses and does not ask to be logged.
const SAMPLE_LIMIT: Limit = Limit {
    rate: 10,
    burst: 100,
    ..LOG_LIMIT
};

/// Logging takes a chain for each rule. With more rules than this that only refuse, they share one.
const MAX_SEPARATELY_LOGGED: usize = 250;

/// The names under which such rules are logged together.
const SHARED_DROPS: &str = "dropping rules";
const SHARED_REJECTS: &str = "rejecting rules";

/// Where a forwarded packet goes if either of its addresses is banned.
const BANNED_CHAIN: &str = "forward_banned";

const LABEL: Field = Field::Conntrack("label");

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
    recent_queries: RecentQueries<'a>,
    objects: Objects,
    rare_length_sets: RareLengthSets,
    counters: BTreeMap<String, Counted>,
    lines: usize,
    shares_logging: bool,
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
        recent_queries: effects::recent_queries(rules),
        objects: Objects::new(),
        rare_length_sets: RareLengthSets::new(),
        counters: BTreeMap::new(),
        lines: 0,
        shares_logging: rules.rules().filter(|rule| is_plain_refusal(rule)).count()
            > MAX_SEPARATELY_LOGGED,
    };

    if builder.is_for_an_agent() {
        bans::add_sets(host, &mut builder.objects);
        host.add_untracking(&mut builder.objects);
        builder.reserve_labels();
    }

    rules
        .chains
        .iter()
        .try_for_each(|chain| builder.chain(chain))?;

    Ok((builder.objects, builder.counters))
}

impl Builder<'_> {
    fn chain(&mut self, chain: &model::Chain) -> Result<(), Flaw> {
        let mut lines = self
            .host
            .management(self.rules, chain.role, &mut self.objects);

        let lacks_neighbours = match chain.role {
            Role::Main {
                hook: Hook::Forward,
                ..
            }
            | Role::Extra {
                hook: Hook::Forward,
                ..
            } => false,
            Role::Main { .. } => !self.rules.builtin.contains(&Builtin::Neighbours),
            Role::Extra { .. } => true,
            Role::Nat { .. } | Role::Named => false,
        };

        if lacks_neighbours && self.host.needs_neighbours() {
            lines.extend(self.rules(&neighbour_rules(), chain)?);
        }

        if let Role::Main { hook, .. } = chain.role {
            lines.extend(self.rules(&self.rules.before_bans(hook), chain)?);

            if self.is_for_an_agent() {
                lines.extend(self.rules(&link::rules(self.rules, hook), chain)?);
            }

            lines.extend(self.bans(hook, chain));
            lines.extend(self.rules(&self.rules.blocks(hook), chain)?);
            lines.extend(self.ended(chain));
            lines.extend(self.rules(&self.rules.established(), chain)?);
        }

        lines.extend(self.rules(&chain.rules, chain)?);
        lines.extend(self.rules(chain.default_rule().as_slice(), chain)?);

        let kind = match chain.role {
            Role::Nat { .. } => ChainType::Nat,
            // Only in such a chain does a new mark lead to a new route.
            Role::Extra {
                hook: Hook::Output, ..
            } if self.changes_routing() => ChainType::Route,
            _ => ChainType::Filter,
        };

        let base = chain.role.place().map(|(hook, priority)| BaseChain {
            kind,
            hook,
            priority,
            drops: !self.rules.is_audit()
                && chain
                    .role
                    .default()
                    .is_some_and(|default| default != Verdict::Accept),
            needs_policy: lines.iter().flatten().any(effects::can_return),
        });

        let name = match chain.role {
            Role::Main { hook, .. } => hook.to_string(),
            Role::Nat { hook } => format!("nat_{hook}"),
            Role::Extra { hook, priority, .. } => {
                let routes = if kind == ChainType::Route {
                    "_route"
                } else {
                    ""
                };
                format!("{hook}_at_{priority}{routes}").replace('-', "minus_")
            }
            Role::Named => named_chain(&chain.name),
        };

        if base.is_some() && lines.len() > MAX_BASE_LINES {
            let rest = format!("{name}_rules");
            self.objects
                .insert(rest.clone(), Object::Chain(Chain { base: None, lines }));
            lines = vec![vec![Statement::Verdict(NftVerdict::Goto(rest))]];
        }

        self.objects
            .insert(name, Object::Chain(Chain { base, lines }));

        Ok(())
    }

    fn changes_routing(&self) -> bool {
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
        let mut alternatives = Lowering {
            lists: self.lists,
            objects: &mut self.objects,
            rare_length_sets: &mut self.rare_length_sets,
        }
        .alternatives(&rule.matches)?;

        for key_alternatives in rule.scopes().map(effects::key_alternatives) {
            alternatives = alternatives
                .iter()
                .flat_map(|one| key_alternatives.iter().filter_map(|other| one.and(other)))
                .collect();
        }

        let (id, tail) = self.tail(rule, chain);
        self.lines += alternatives.len();

        if self.lines > MAX_LINES {
            return Err(Flaw::new(format!(
                "the rule set would take more than {MAX_LINES} rules in the kernel"
            )));
        }

        let bucket = rule.bucket.as_ref().map_or(id.clone(), |name| {
            format!("b{}", Digest::of([name]).short())
        });
        let objects = &mut self.objects;

        let line = |alternative: Alternative| {
            let family = alternative.family;
            let mut line = alternative.into_line();

            // A number is seconds since 1970, whereas nft reads a date in the local time zone.
            line.extend(rule.expires.map(|expiry| {
                Field::Meta("time").is(Value::numbers(0_u32, expiry.as_second() as u32))
            }));

            line.extend(
                rule.connections
                    .map(|count| effects::connections(&id, count, family, objects)),
            );

            line.extend(
                rule.limit
                    .map(|limit| effects::limit(&bucket, limit, family, objects)),
            );
            line.extend(tail.iter().cloned());

            line
        };

        Ok(alternatives.into_iter().map(line).collect())
    }

    /// The rule's id, and what follows its tests: counting, effects, logging and the action.
    fn tail(&mut self, rule: &Rule, chain: &model::Chain) -> (String, Line) {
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
        let is_reported = refuses && self.host.log_group.is_some();
        if is_reported && self.shares_logging && is_plain_refusal(rule) && !audit {
            let name = if rule.action == Action::Drop {
                SHARED_DROPS
            } else {
                SHARED_REJECTS
            };
            let shared = Rule::new(name, Origin::Builtin, Vec::new(), rule.action.clone());
            return (id, [vec![hits], self.tail(&shared, chain).1].concat());
        }

        let action = match &rule.action {
            _ if audit => Some(Statement::Verdict(NftVerdict::Accept)),
            Action::Accept => Some(Statement::Verdict(NftVerdict::Accept)),
            Action::Drop => Some(Statement::Verdict(NftVerdict::Drop)),
            Action::Reject => Some(effects::reject(rule.answer, &mut self.objects)),
            Action::Continue => None,
            Action::Jump(target) => Some(Statement::Verdict(NftVerdict::Jump(named_chain(target)))),
            Action::Goto(target) => Some(Statement::Verdict(NftVerdict::Goto(named_chain(target)))),
            Action::Return => Some(Statement::Verdict(NftVerdict::Return)),
            Action::Translate(translation) => {
                Some(Statement::Translate(*translation, rule.mapping))
            }
        };

        let logs = rule.log || audit || is_reported;
        if !logs && rule.effects.is_empty() {
            return (id, [hits].into_iter().chain(action).collect());
        }

        // A limit that fails ends its line, so the action needs a second one, in a chain of its own.
        let mut action = vec![match action {
            Some(Statement::Verdict(NftVerdict::Jump(target))) => {
                Statement::Verdict(NftVerdict::Goto(target))
            }
            action => action.unwrap_or(Statement::Verdict(NftVerdict::Return)),
        }];

        let needed = match rule.action {
            Action::Translate(translation) => {
                super::matches::protocol_guard(translation, rule.mapping)
            }
            _ => Vec::new(),
        };

        let changes = rule.effects.iter();
        let mut lines: Vec<Line> = changes
            .flat_map(|effect| effects::lines(effect, &self.recent_queries, &mut self.objects))
            .collect();

        if logs {
            let word = verdict.map_or("match".into(), |verdict| verdict.to_string());
            let own = rule
                .log_prefix
                .as_deref()
                .map(log_prefix)
                .unwrap_or_default();

            let prefix = format!("{id} {}{word} {own}", if audit { "would-" } else { "" });
            let log = [
                Statement::Limit(log_limit(rule, audit)),
                Statement::Log {
                    prefix,
                    group: self.host.log_group,
                },
            ];
            lines.push([&needed[..], &log, &action].concat());

            let unlogged = Counted {
                unlogged: true,
                ..counted
            };
            action.insert(0, self.counter(format!("{id}_unlogged"), unlogged));
        }

        lines.push([needed, action].concat());
        self.lines += lines.len();
        let name = format!("{id}_{}", if logs { "log" } else { "effects" });
        self.objects
            .insert(name.clone(), Object::Chain(Chain { base: None, lines }));

        let leaves = matches!(rule.action, Action::Return | Action::Goto(_));
        (
            id,
            vec![
                hits,
                Statement::Verdict(if leaves {
                    NftVerdict::Goto(name)
                } else {
                    NftVerdict::Jump(name)
                }),
            ],
        )
    }

    fn counter(&mut self, name: String, counted: Counted) -> Statement {
        self.objects.insert(name.clone(), Object::Counter);
        self.counters.insert(name.clone(), counted);
        Statement::Counter(name)
    }

    /// Only an agent's table has bans, ends connections and knows the host.
    fn is_for_an_agent(&self) -> bool {
        *self.host != Host::default()
    }

    fn bans(&mut self, hook: Hook, chain: &model::Chain) -> Vec<Line> {
        if !self.is_for_an_agent() {
            return Vec::new();
        }

        let mut tail = self.builtin_drop("ban", chain);
        if hook == Hook::Forward {
            // No ban keeps anyone from the SMC. The rules still decide on such a packet.
            let mut lines = self.host.relayed();
            lines
                .iter_mut()
                .for_each(|line| line.push(Statement::Verdict(NftVerdict::Return)));
            lines.push(tail);

            self.objects.insert(
                BANNED_CHAIN.into(),
                Object::Chain(Chain { base: None, lines }),
            );
            tail = vec![Statement::Verdict(NftVerdict::Jump(BANNED_CHAIN.into()))];
        }

        bans::matches(hook)
            .into_iter()
            .map(|is_banned| [vec![is_banned], tail.clone()].concat())
            .collect()
    }

    /// Drops the packets of the connections that the agent has ended.
    fn ended(&mut self, chain: &model::Chain) -> Option<Line> {
        if !self.is_for_an_agent() || self.rules.is_audit() {
            return None;
        }

        let has_label = Statement::Match(LABEL, Operator::Has, Value::Number(ENDED_LABEL));
        Some([vec![has_label], self.builtin_drop("ended", chain)].concat())
    }

    /// Some kernels give connections room for labels only while a rule sets one, met or not.
    fn reserve_labels(&mut self) {
        let set_label = Statement::Assign(LABEL, Field::Constant(Value::Number(ENDED_LABEL)));
        let unreached = Chain {
            base: None,
            lines: vec![vec![set_label]],
        };
        self.objects
            .insert("reserves_labels".into(), Object::Chain(unreached));
    }

    fn builtin_drop(&mut self, name: &str, chain: &model::Chain) -> Line {
        self.tail(
            &Rule::new(name, Origin::Builtin, Vec::new(), Action::Drop),
            chain,
        )
        .1
    }
}

/// Whether the rule refuses, and does nothing else.
fn is_plain_refusal(rule: &Rule) -> bool {
    matches!(rule.action, Action::Drop | Action::Reject)
        && rule.origin != Origin::Builtin
        && !rule.log
        && rule.effects.is_empty()
        && rule.answer == Answer::default()
}

/// A refusal that nobody asked to see is logged at the lower rate.
fn log_limit(rule: &Rule, audit: bool) -> Limit {
    let is_expected = match rule.origin {
        Origin::Builtin => {
            ["invalid", "ended", SHARED_DROPS, SHARED_REJECTS].contains(&&*rule.name)
        }
        _ => !rule.log,
    };

    if is_expected && !audit {
        SAMPLE_LIMIT
    } else {
        LOG_LIMIT
    }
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
    let readable = name
        .chars()
        .take(24)
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });

    format!(
        "chain_{}_{}",
        readable.collect::<String>(),
        Digest::of([name]).short()
    )
}
