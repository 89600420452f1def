//! Cuts a dump's rules into rules of the model.
//!
//! A written rule tests, counts, changes and acts, in that order. Steps that come in another order,
//! or that one rule cannot hold, go on in a helper chain.

use std::collections::HashMap;

use super::names::UniqueNames;
use super::parsed::{BaseChain, Chain, Location, ParsedRule, Step};
use super::traffic::{Addresses, Selection, Traffic};
use crate::address::Family;
use crate::interface::Interfaces;
use crate::model::{Action, Effect, Rule};
use crate::{Flaw, Origin, Verdict};

/// Bounds what one line of a dump can come to.
const MAX_RULES: usize = 20_000;
const MAX_STEPS: usize = 64;

/// A chain whose rules the model can hold.
#[derive(Clone)]
pub(super) struct DraftChain {
    pub(super) name: String,
    pub(super) base: Option<BaseChain>,
    /// The only family that gets here.
    pub(super) family: Option<Family>,
    pub(super) location: Location,
    pub(super) entries: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) location: Location,
    pub(super) body: Body,
}

#[derive(Clone, PartialEq)]
pub(super) enum Body {
    Rule(Box<DraftRule>),
    Gap(String),
    /// A built-in step does the same.
    BuiltIn(&'static str),
}

/// `rule` has no name and no matches yet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct DraftRule {
    pub(super) traffic: Traffic,
    pub(super) rule: Rule,
}

/// The work on one line.
struct Splitter<'a> {
    line: &'a ParsedRule,
    stem: &'a str,
    names: &'a mut UniqueNames,
    auxiliaries: Vec<(String, Vec<DraftRule>)>,
    /// Where a packet goes that fails in a helper. With none, it returns.
    continuation: Option<String>,
    rules: usize,
}

impl DraftRule {
    pub(super) fn new(traffic: Traffic, action: Action) -> Self {
        Self {
            traffic,
            rule: Rule::new("", Origin::Firewall, Vec::new(), action),
        }
    }

    /// Whether it counts, changes and logs nothing.
    pub(super) fn only_matches(&self) -> bool {
        let Rule {
            connections,
            limit,
            effects,
            log,
            ..
        } = &self.rule;

        connections.is_none() && limit.is_none() && effects.is_empty() && !log
    }

    pub(super) fn at(self, location: &Location) -> Entry {
        Entry {
            location: location.clone(),
            body: Body::Rule(Box::new(self)),
        }
    }

    /// Adds a step, if that is what the rule would do next anyway.
    fn absorb(&mut self, step: &Step) -> bool {
        let only_matches = self.only_matches();
        let rule = &mut self.rule;
        let is_quiet = rule.effects.is_empty() && !rule.log;
        match step {
            Step::Match(test) if only_matches => match self.traffic.and(test) {
                Some(both) => self.traffic = both,
                None => return false,
            },
            // What the statements before it have already asked for.
            Step::Match(test)
                if test.properties.is_empty()
                    && test.state.is_none()
                    && self.traffic.and(test).as_ref() == Some(&self.traffic) => {}
            Step::Connections(count) if only_matches => rule.connections = Some(*count),
            Step::Limit(limit, bucket) if is_quiet && rule.limit.is_none() => {
                rule.limit = Some(*limit);
                rule.bucket = bucket.clone();
            }
            Step::Effect(effect)
                if rule
                    .effects
                    .iter()
                    .all(|earlier| can_precede(earlier, effect)) =>
            {
                rule.effects.push(effect.clone());
            }
            Step::Log(prefix) if !rule.log => {
                rule.log = true;
                rule.log_prefix = prefix.clone();
            }
            Step::Act(action, answer, mapping) => {
                rule.action = action.clone();
                rule.answer = *answer;
                rule.mapping = *mapping;
            }
            _ => return false,
        }

        true
    }
}

/// A written rule has each key once, sets the packet's mark first, and forgets first.
fn can_precede(earlier: &Effect, later: &Effect) -> bool {
    match (earlier, later) {
        (Effect::Forget { .. } | Effect::Remember { .. }, Effect::Remember { .. })
        | (Effect::Forget { .. }, Effect::Forget { .. }) => true,
        (Effect::ConnectionMark { .. }, Effect::Mark { .. })
        | (Effect::Remember { .. }, Effect::Forget { .. }) => false,
        _ => std::mem::discriminant(earlier) != std::mem::discriminant(later),
    }
}

impl DraftChain {
    pub(super) fn drafts(&self) -> impl Iterator<Item = &DraftRule> {
        self.entries.iter().filter_map(|entry| match &entry.body {
            Body::Rule(draft) => Some(&**draft),
            _ => None,
        })
    }

    pub(super) fn drafts_mut(&mut self) -> impl Iterator<Item = &mut DraftRule> {
        self.entries
            .iter_mut()
            .filter_map(|entry| match &mut entry.body {
                Body::Rule(draft) => Some(&mut **draft),
                _ => None,
            })
    }

    /// A named chain beside this one.
    pub(super) fn auxiliary(&self, name: String, entries: Vec<Entry>) -> Self {
        Self {
            name,
            base: None,
            family: self.family,
            location: self.location.clone(),
            entries,
        }
    }
}

/// The chain itself, then the helpers that it needs. `names` holds those of its table's chains.
pub(super) fn draft_chain(
    chain: Chain,
    family: Option<Family>,
    names: &mut UniqueNames,
) -> Vec<DraftChain> {
    let Chain {
        name,
        base,
        location,
        lines,
    } = chain;

    let mut chains = vec![DraftChain {
        name: name.clone(),
        base,
        family,
        location,
        entries: Vec::new(),
    }];

    let mut current = 0;
    let mut fallbacks = HashMap::new();
    for mut line in lines {
        let mut leaves = false;
        let steps = line.steps.as_deref_mut().unwrap_or_default();
        Step::each(steps, &mut |step| match (step, base) {
            (Step::Act(action @ Action::Return, ..), Some(base)) => *action = base.policy.into(),
            (Step::Act(action @ Action::Goto(_), ..), Some(BaseChain { policy, .. })) => {
                let target = action.target().unwrap_or_default().to_owned();
                let auxiliary = fallbacks.entry(target).or_insert_with_key(|target| {
                    chains.push(then_policy(
                        &chains[0],
                        target,
                        policy,
                        &line.location,
                        names,
                    ));
                    chains[chains.len() - 1].name.clone()
                });
                *action = Action::Jump(auxiliary.clone());
            }
            (Step::Act(Action::Return | Action::Goto(_), ..), None) => leaves = true,
            _ => {}
        });

        let stem = format!("{name}-line-{}", line.location.line);
        let mut trial = UniqueNames::default();
        let mut split =
            Splitter::split(&line, &stem, if leaves { &mut trial } else { names }, None);

        // A return in a helper would only come back here, so the rest of the chain moves too.
        let mut continuation = None;
        if leaves
            && split
                .as_ref()
                .is_ok_and(|(_, auxiliaries)| !auxiliaries.is_empty())
        {
            continuation = Some(names.claim(&format!("{name}-after-{}", line.location.line)));
            split = Splitter::split(&line, &stem, names, continuation.clone());
        }

        let (drafts, auxiliaries) = match split {
            Ok(split) => split,
            Err(flaw) => {
                let body = Body::Gap(flaw.to_string());
                chains[current].entries.push(Entry {
                    location: line.location,
                    body,
                });
                continue;
            }
        };

        let placed =
            |drafts: Vec<DraftRule>| drafts.into_iter().map(|draft| draft.at(&line.location));
        chains[current].entries.extend(placed(drafts));

        for (name, drafts) in auxiliaries {
            chains.push(chains[0].auxiliary(name, placed(drafts).collect()));
        }

        if let Some(continuation) = continuation {
            let go_on = DraftRule::new(Traffic::default(), Action::Goto(continuation.clone()));
            chains[current].entries.push(go_on.at(&line.location));
            current = chains.len();
            chains.push(chains[0].auxiliary(continuation, Vec::new()));
        }
    }

    chains
}

/// What a goto from a chain on a hook comes to: the target, and then the chain's policy.
fn then_policy(
    chain: &DraftChain,
    target: &str,
    policy: Verdict,
    location: &Location,
    names: &mut UniqueNames,
) -> DraftChain {
    let actions = [Action::Jump(target.into()), policy.into()];
    let entries = actions.map(|action| DraftRule::new(Traffic::default(), action).at(location));
    chain.auxiliary(
        names.claim(&format!("{target}-then-{policy}")),
        entries.into(),
    )
}

type Split = (Vec<DraftRule>, Vec<(String, Vec<DraftRule>)>);

impl<'a> Splitter<'a> {
    fn split(
        line: &'a ParsedRule,
        stem: &'a str,
        names: &'a mut UniqueNames,
        continuation: Option<String>,
    ) -> Result<Split, Flaw> {
        let steps = line.steps.as_ref().map_err(Flaw::clone)?;
        if steps.len() > MAX_STEPS {
            return Err(Flaw::new(format!("it has more than {MAX_STEPS} parts")));
        }

        let mut splitter = Self {
            line,
            stem,
            names,
            auxiliaries: Vec::new(),
            continuation,
            rules: 0,
        };

        let drafts =
            splitter.drafts(DraftRule::new(Traffic::default(), Action::Continue), steps)?;
        Ok((drafts, splitter.auxiliaries))
    }

    /// The rules that do `steps` for the packets that `draft` has let through.
    fn drafts(&mut self, mut draft: DraftRule, steps: &[Step]) -> Result<Vec<DraftRule>, Flaw> {
        self.rules += 1;

        if self.rules > MAX_RULES {
            return Err(Flaw::new(format!(
                "it comes to more than {MAX_RULES} rules"
            )));
        }

        draft.rule.comment.clone_from(&self.line.comment);
        let taken = steps.iter().take_while(|step| draft.absorb(step)).count();
        let fresh = || DraftRule::new(Traffic::default(), Action::Continue);
        let auxiliary = match &steps[taken..] {
            [] => return Ok(vec![draft]),
            [Step::Choice(choices), rest @ ..] if draft.only_matches() => {
                return self.choices(&draft, &merged(choices), rest);
            }
            [Step::Unless(unwanted), rest @ ..] => {
                let unwanted = unwanted.iter().map(|traffic| (traffic.clone(), Vec::new()));
                let skips = merged(&unwanted.collect::<Vec<_>>()).into_iter();
                let skip = self
                    .continuation
                    .clone()
                    .map_or(Action::Return, Action::Goto);
                let skips = skips.map(|(traffic, _)| DraftRule::new(traffic, skip.clone()));
                skips.chain(self.drafts(fresh(), rest)?).collect()
            }
            rest => self.drafts(fresh(), rest)?,
        };

        draft.rule.action = self.add_auxiliary(auxiliary);
        Ok(vec![draft])
    }

    fn choices(
        &mut self,
        draft: &DraftRule,
        choices: &[(Traffic, Vec<Step>)],
        rest: &[Step],
    ) -> Result<Vec<DraftRule>, Flaw> {
        let counts = rest
            .iter()
            .any(|step| matches!(step, Step::Limit(..) | Step::Connections(_)));
        let mut rest = rest.to_vec();

        if counts && choices.len() > 1 {
            // All the choices share one count.
            let auxiliary =
                self.drafts(DraftRule::new(Traffic::default(), Action::Continue), &rest)?;
            rest = vec![Step::act(self.add_auxiliary(auxiliary))];
        }

        if choices.is_empty() {
            return self.drafts(
                draft.clone(),
                &[&[Traffic::nothing().into()], &rest[..]].concat(),
            );
        }

        let mut drafts = Vec::new();
        for (traffic, own) in choices {
            let steps = [&[traffic.clone().into()], &own[..], &rest].concat();
            drafts.extend(self.drafts(draft.clone(), &steps)?);
        }

        Ok(drafts)
    }

    fn add_auxiliary(&mut self, mut drafts: Vec<DraftRule>) -> Action {
        let name = self.names.claim(self.stem);
        let go_on = self.continuation.clone().map(Action::Goto);
        drafts.extend(go_on.map(|action| DraftRule::new(Traffic::default(), action)));
        self.auxiliaries.push((name.clone(), drafts));

        if self.continuation.is_some() {
            Action::Goto(name)
        } else {
            Action::Jump(name)
        }
    }
}

type Choices = Vec<(Traffic, Vec<Step>)>;

/// Makes one of the choices that differ only in one list.
fn merged(choices: &[(Traffic, Vec<Step>)]) -> Choices {
    let addresses = |parts: Vec<Selection<Addresses>>| {
        let sets = parts.iter().map(|part| match part {
            Selection {
                only: Some(Addresses::Literal(set)),
                except,
            } if except.is_empty() => Some(set),
            _ => None,
        });

        let set = sets
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flat_map(|set| set.ranges())
            .collect();

        Some(Selection {
            only: Some(Addresses::Literal(set)),
            except: Vec::new(),
        })
    };

    let interfaces = |parts: Vec<Selection<Interfaces>>| {
        let names = parts
            .iter()
            .map(|part| part.only.as_ref().filter(|_| part.except.is_empty()));
        let names = names
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flat_map(Interfaces::patterns);

        Some(Selection {
            only: Some(Interfaces::new(names.cloned().collect())),
            except: Vec::new(),
        })
    };

    let choices = merge_on(choices.to_vec(), |one| &mut one.from, addresses);
    let choices = merge_on(choices, |one| &mut one.to, addresses);
    let choices = merge_on(
        choices,
        |one| &mut one.service,
        |parts| parts.into_iter().collect::<Option<_>>().map(Some),
    );

    let choices = merge_on(choices, |one| &mut one.in_interface, interfaces);
    let choices = merge_on(choices, |one| &mut one.out_interface, interfaces);
    merge_on(
        choices,
        |one| &mut one.state,
        |parts| {
            Some(Some(
                parts
                    .into_iter()
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .flatten()
                    .collect(),
            ))
        },
    )
}

fn merge_on<T: Default + Clone>(
    choices: Choices,
    field: fn(&mut Traffic) -> &mut T,
    union: impl Fn(Vec<T>) -> Option<T>,
) -> Choices {
    let mut groups = Vec::new();
    let mut places = HashMap::new();
    for mut choice in choices {
        let part = std::mem::take(field(&mut choice.0));
        let at = *places.entry(choice).or_insert_with_key(|choice| {
            groups.push((choice.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[at].1.push(part);
    }

    let mut merged = Vec::new();
    for (choice, parts) in groups {
        for part in union(parts.clone()).map_or(parts, |all| vec![all]) {
            let mut choice = choice.clone();
            *field(&mut choice.0) = part;
            merged.push(choice);
        }
    }

    merged
}
