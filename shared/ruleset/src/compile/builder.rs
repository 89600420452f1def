//! Turns a rule set's chains and rules into lines, with their counters and helper chains.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::alternative::product;
use super::ir::{
    BaseChain, Chain, Field, Line, NftVerdict, Object, Objects, Operator, Statement, Value,
};
use super::keywords::ChainType;
use super::matches::{Lowering, RareLengthSets, protocol_guard};
use super::meters::{self, RecentQueries};
use super::{Counted, ENDED_LABEL, Host, bans, effects, link, logging};
use crate::error::quoted;
use crate::model::{self, Action, Builtin, Effect, Role, Rule, neighbour_rules};
use crate::{Digest, Flaw, Hook, Lists, Origin, RuleSet, Verdict};

/// Where a forwarded packet goes if either of its addresses is banned.
const BANNED_CHAIN: &str = "forward_banned";

const LABEL: Field = Field::Conntrack("label");

/// The most lines in a base chain. It is rewritten in the one batch that switches programs, so a
/// longer one moves its lines to a chain that can be filled beforehand.
const MAX_BASE_LINES: usize = 48;

/// The most lines in a table. It bounds the memory for rules that each come to many lines.
const MAX_LINES: usize = 1_000_000;

struct Builder<'a> {
    rules: &'a RuleSet,
    lists: &'a Lists,
    host: &'a Host,
    recent_queries: RecentQueries<'a>,
    objects: Objects,
    rare_length_sets: RareLengthSets,
    counters: BTreeMap<String, Counted>,
    /// How many lines the rules have come to so far.
    lines: usize,
    /// Whether plain refusals are logged together.
    shares_logging: bool,
}

/// The table's objects, and the rule behind each counter.
pub(super) fn build(
    rules: &RuleSet,
    lists: &Lists,
    host: &Host,
) -> Result<(Objects, BTreeMap<String, Counted>), Flaw> {
    let mut builder = Builder {
        rules,
        lists,
        host,
        recent_queries: meters::recent_queries(rules),
        objects: Objects::new(),
        rare_length_sets: RareLengthSets::new(),
        counters: BTreeMap::new(),
        lines: 0,
        shares_logging: logging::is_shared(rules),
    };

    if builder.is_for_an_agent() {
        bans::add_sets(host, &mut builder.objects);
        host.add_untracking(&mut builder.objects);
        builder.reserve_labels();
    }

    for chain in &rules.chains {
        builder.chain(chain)?;
    }

    Ok((builder.objects, builder.counters))
}

impl Builder<'_> {
    fn chain(&mut self, chain: &model::Chain) -> Result<(), Flaw> {
        let mut lines = self.chain_lines(chain)?;

        let chain_type = self.chain_type(chain.role);
        let name = chain_name(chain, chain_type);
        let refuses_by_default = chain
            .role
            .default()
            .is_some_and(|default| default != Verdict::Accept);
        let base = chain
            .role
            .hook_and_priority()
            .map(|(hook, priority)| BaseChain {
                kind: chain_type,
                hook,
                priority,
                drops: refuses_by_default && !self.rules.is_audit(),
                needs_policy: lines.iter().flatten().any(effects::can_return),
            });

        if base.is_some() && lines.len() > MAX_BASE_LINES {
            let rest = format!("{name}_rules");
            self.objects
                .insert(rest.clone(), Object::regular_chain(lines));
            lines = vec![vec![Statement::Verdict(NftVerdict::Goto(rest))]];
        }

        self.objects
            .insert(name, Object::Chain(Chain { base, lines }));

        Ok(())
    }

    /// A chain's lines in order: management traffic, built-in steps, written rules, the default.
    fn chain_lines(&mut self, chain: &model::Chain) -> Result<Vec<Line>, Flaw> {
        let mut lines = self
            .host
            .management(self.rules, chain.role, &mut self.objects);

        if self.lacks_neighbours(chain.role) && self.host.needs_neighbours() {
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

        Ok(lines)
    }

    /// Whether such a chain sees the host's neighbour discovery, and has no step that accepts it.
    fn lacks_neighbours(&self, role: Role) -> bool {
        match role {
            Role::Main { hook, .. } => {
                hook != Hook::Forward && !self.rules.builtin.contains(&Builtin::Neighbours)
            }
            Role::Extra { hook, .. } => hook != Hook::Forward,
            Role::Nat { .. } | Role::Named => false,
        }
    }

    fn chain_type(&self, role: Role) -> ChainType {
        match role {
            Role::Nat { .. } => ChainType::Nat,
            // Only in such a chain does a new mark lead to a new route.
            Role::Extra {
                hook: Hook::Output, ..
            } if self.changes_routing() => ChainType::Route,
            _ => ChainType::Filter,
        }
    }

    /// Whether any rule sets something by which a route can be chosen.
    fn changes_routing(&self) -> bool {
        let mut effects = self.rules.rules().flat_map(|rule| &rule.effects);
        effects.any(Effect::changes_routing)
    }

    fn rules(&mut self, rules: &[Arc<Rule>], chain: &model::Chain) -> Result<Vec<Line>, Flaw> {
        let mut lines = Vec::new();
        for rule in rules {
            let named = |flaw| Flaw::new(format!("rule {}: {flaw}", quoted(&rule.title())));
            lines.extend(self.rule(rule, chain).map_err(named)?);
        }
        Ok(lines)
    }

    /// The lines of one rule: one for each of its alternatives.
    fn rule(&mut self, rule: &Rule, chain: &model::Chain) -> Result<Vec<Line>, Flaw> {
        let mut lowering = Lowering {
            lists: self.lists,
            objects: &mut self.objects,
            rare_length_sets: &mut self.rare_length_sets,
        };
        let mut alternatives = lowering.alternatives(&rule.matches)?;
        for count_key in rule.count_keys() {
            alternatives = product(&alternatives, &meters::key_alternatives(count_key));
        }

        let id = rule_id(rule, chain);
        let tail = self.tail(rule, &id, chain);

        self.lines += alternatives.len();
        if self.lines > MAX_LINES {
            return Err(Flaw::new(format!(
                "the rule set would take more than {MAX_LINES} rules in the kernel"
            )));
        }

        let bucket = match &rule.bucket {
            Some(name) => format!("b{}", Digest::of([name]).short()),
            None => id.clone(),
        };

        let mut lines = Vec::new();
        for alternative in alternatives {
            let family = alternative.family;
            let mut line = alternative.into_line();

            if let Some(expiry) = rule.expires {
                // A number is seconds since 1970, whereas nft reads a date in the local time zone.
                let until = Value::numbers(0_u32, expiry.as_second() as u32);
                line.push(Field::Meta("time").is(until));
            }
            if let Some(count) = rule.connections {
                line.push(meters::connections(&id, count, family, &mut self.objects));
            }
            if let Some(limit) = rule.limit {
                line.push(meters::limit(&bucket, limit, family, &mut self.objects));
            }

            line.extend(tail.iter().cloned());
            lines.push(line);
        }

        Ok(lines)
    }

    /// What follows a rule's matches: its counter, and its action or a jump to its effects and
    /// logging.
    fn tail(&mut self, rule: &Rule, id: &str, chain: &model::Chain) -> Line {
        let verdict = rule.action.verdict();
        let refuses = verdict.is_some_and(|verdict| verdict != Verdict::Accept);
        let audit = refuses && self.rules.is_audit();
        let is_reported = refuses && self.host.log_group.is_some();

        let counted = Counted {
            rule: rule.name.clone(),
            origin: rule.origin.clone(),
            chain: chain.name.clone(),
            verdict,
            audit,
            unlogged: false,
        };
        let mut line = vec![self.counter(id.to_owned(), counted.clone())];

        if is_reported && self.shares_logging && logging::is_plain_refusal(rule) && !audit {
            line.extend(self.builtin_tail(&logging::shared_rule(rule), chain));
            return line;
        }

        let action = if audit {
            Some(Statement::Verdict(NftVerdict::Accept))
        } else {
            self.action(rule)
        };
        let logs = rule.log || audit || is_reported;
        if !logs && rule.effects.is_empty() {
            line.extend(action);
            return line;
        }

        let name = self.action_chain(rule, id, action, logs.then_some(counted));
        let verdict = match rule.action {
            Action::Return | Action::Goto(_) => NftVerdict::Goto(name),
            _ => NftVerdict::Jump(name),
        };
        line.push(Statement::Verdict(verdict));

        line
    }

    /// The statement for a rule's action. `continue` needs none.
    fn action(&mut self, rule: &Rule) -> Option<Statement> {
        Some(match &rule.action {
            Action::Continue => return None,
            Action::Accept => Statement::Verdict(NftVerdict::Accept),
            Action::Drop => Statement::Verdict(NftVerdict::Drop),
            Action::Reject => effects::reject(rule.answer, &mut self.objects),
            Action::Jump(target) => Statement::Verdict(NftVerdict::Jump(named_chain(target))),
            Action::Goto(target) => Statement::Verdict(NftVerdict::Goto(named_chain(target))),
            Action::Return => Statement::Verdict(NftVerdict::Return),
            Action::Translate(translation) => Statement::Translate(*translation, rule.mapping),
        })
    }

    /// Adds the chain that applies a rule's effects, logs the packet if `logged_as` is given, and
    /// takes the action. Returns its name.
    fn action_chain(
        &mut self,
        rule: &Rule,
        id: &str,
        action: Option<Statement>,
        logged_as: Option<Counted>,
    ) -> String {
        let action = match action {
            // The target then returns straight to the rule's own chain.
            Some(Statement::Verdict(NftVerdict::Jump(target))) => {
                Statement::Verdict(NftVerdict::Goto(target))
            }
            Some(action) => action,
            None => Statement::Verdict(NftVerdict::Return),
        };
        let guard = match rule.action {
            Action::Translate(translation) => protocol_guard(translation, rule.mapping),
            _ => Vec::new(),
        };
        let suffix = if logged_as.is_some() {
            "log"
        } else {
            "effects"
        };

        let mut lines = Vec::new();
        for effect in &rule.effects {
            lines.extend(effects::lines(
                effect,
                &self.recent_queries,
                &mut self.objects,
            ));
        }

        // The log's rate limit ends its line when it is exceeded, so the action is there twice.
        let mut last_line = guard.clone();
        if let Some(counted) = logged_as {
            let mut log_line = guard;
            log_line.extend(logging::statements(rule, id, &counted, self.host.log_group));
            log_line.push(action.clone());
            lines.push(log_line);

            let unlogged = Counted {
                unlogged: true,
                ..counted
            };
            last_line.push(self.counter(format!("{id}_unlogged"), unlogged));
        }
        last_line.push(action);
        lines.push(last_line);

        let name = format!("{id}_{suffix}");
        self.lines += lines.len();
        self.objects
            .insert(name.clone(), Object::regular_chain(lines));

        name
    }

    fn counter(&mut self, name: String, counted: Counted) -> Statement {
        self.objects.insert(name.clone(), Object::Counter);
        self.counters.insert(name.clone(), counted);
        Statement::Counter(name)
    }

    /// Whether the table is an agent's. Only that has bans, ends connections and knows the host.
    fn is_for_an_agent(&self) -> bool {
        *self.host != Host::default()
    }

    /// The lines that drop banned addresses.
    fn bans(&mut self, hook: Hook, chain: &model::Chain) -> Vec<Line> {
        if !self.is_for_an_agent() {
            return Vec::new();
        }

        let mut tail = self.builtin_drop("ban", chain);
        if hook == Hook::Forward {
            // No ban keeps anyone from the SMC. The rules still decide on such a packet.
            let mut lines = self.host.relayed();
            for line in &mut lines {
                line.push(Statement::Verdict(NftVerdict::Return));
            }
            lines.push(tail);

            self.objects
                .insert(BANNED_CHAIN.into(), Object::regular_chain(lines));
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

    /// Adds a chain that no packet reaches, with a rule that sets a label. Some kernels give
    /// connections room for labels only while such a rule exists.
    fn reserve_labels(&mut self) {
        let set_label = Statement::Assign(LABEL, Field::Constant(Value::Number(ENDED_LABEL)));
        let unreached = Object::regular_chain(vec![vec![set_label]]);
        self.objects.insert("reserves_labels".into(), unreached);
    }

    fn builtin_drop(&mut self, name: &str, chain: &model::Chain) -> Line {
        let rule = Rule::new(name, Origin::Builtin, Vec::new(), Action::Drop);
        self.builtin_tail(&rule, chain)
    }

    fn builtin_tail(&mut self, rule: &Rule, chain: &model::Chain) -> Line {
        self.tail(rule, &rule_id(rule, chain), chain)
    }
}

/// The name of a rule's counter, with which the names of its other objects start.
fn rule_id(rule: &Rule, chain: &model::Chain) -> String {
    let (origin, owner) = match &rule.origin {
        Origin::Builtin => ("builtin", chain.name.as_str()),
        Origin::Group(group) => ("group", group.as_str()),
        Origin::Firewall => ("firewall", ""),
    };

    format!("r{}", Digest::of([origin, owner, &rule.name]).short())
}

/// A chain's name in the table.
fn chain_name(chain: &model::Chain, chain_type: ChainType) -> String {
    match chain.role {
        Role::Main { hook, .. } => hook.to_string(),
        Role::Nat { hook } => format!("nat_{hook}"),
        Role::Extra { hook, priority, .. } => {
            let suffix = if chain_type == ChainType::Route {
                "_route"
            } else {
                ""
            };
            format!("{hook}_at_{priority}{suffix}").replace('-', "minus_")
        }
        Role::Named => named_chain(&chain.name),
    }
}

/// The name in the table of a chain that a user named: readable, unique, and never nft syntax.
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
