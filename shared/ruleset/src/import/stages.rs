//! Cuts a dump's rules into rules of the model.
//!
//! A written rule tests, counts, changes and acts, in that order. Steps that come in another order,
//! or that one rule cannot hold, go on in a helper chain.

use std::collections::HashMap;

use super::names::Unique;
use super::original::{Base, Chain, Line, Place, Step};
use super::traffic::{Addresses, Among, Traffic};
use crate::address::Family;
use crate::interface::Interfaces;
use crate::model::{Action, Effect, Rule};
use crate::{Flaw, Origin, Verdict};

/// Bounds what one line of a dump can come to.
const MAX_RULES: usize = 20_000;
const MAX_STEPS: usize = 64;

/// A chain whose rules the model can hold.
#[derive(Clone)]
pub(super) struct Staged {
    pub(super) name: String,
    pub(super) base: Option<Base>,
    /// The only family that gets here.
    pub(super) family: Option<Family>,
    pub(super) place: Place,
    pub(super) entries: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) place: Place,
    pub(super) body: Body,
}

#[derive(Clone, PartialEq)]
pub(super) enum Body {
    Rule(Box<Draft>),
    Gap(String),
    /// A built-in step does the same.
    BuiltIn(&'static str),
}

/// `rule` has no name and no matches yet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Draft {
    pub(super) traffic: Traffic,
    pub(super) rule: Rule,
}

/// The work on one line.
struct Cutter<'a> {
    line: &'a Line,
    stem: &'a str,
    names: &'a mut Unique,
    helpers: Vec<(String, Vec<Draft>)>,
    /// Where a packet goes that fails in a helper. With none, it returns.
    onward: Option<String>,
    rules: usize,
}

impl Draft {
    pub(super) fn new(traffic: Traffic, action: Action) -> Self {
        Self {
            traffic,
            rule: Rule::new("", Origin::Firewall, Vec::new(), action),
        }
    }

    /// Whether it counts, changes and logs nothing.
    pub(super) fn only_tests(&self) -> bool {
        let Rule {
            connections,
            limit,
            effects,
            log,
            ..
        } = &self.rule;

        connections.is_none() && limit.is_none() && effects.is_empty() && !log
    }

    pub(super) fn at(self, place: &Place) -> Entry {
        Entry {
            place: place.clone(),
            body: Body::Rule(Box::new(self)),
        }
    }

    /// Adds a step, if that is what the rule would do next anyway.
    fn take(&mut self, step: &Step) -> bool {
        let only_tests = self.only_tests();
        let rule = &mut self.rule;
        let is_quiet = rule.effects.is_empty() && !rule.log;
        match step {
            Step::Test(test) if only_tests => match self.traffic.and(test) {
                Some(both) => self.traffic = both,
                None => return false,
            },
            // What the statements before it have already asked for.
            Step::Test(test)
                if test.properties.is_empty()
                    && test.state.is_none()
                    && self.traffic.and(test).as_ref() == Some(&self.traffic) => {}
            Step::Connections(count) if only_tests => rule.connections = Some(*count),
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

impl Staged {
    pub(super) fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.entries.iter().filter_map(|entry| match &entry.body {
            Body::Rule(draft) => Some(&**draft),
            _ => None,
        })
    }

    pub(super) fn drafts_mut(&mut self) -> impl Iterator<Item = &mut Draft> {
        self.entries
            .iter_mut()
            .filter_map(|entry| match &mut entry.body {
                Body::Rule(draft) => Some(&mut **draft),
                _ => None,
            })
    }

    /// A named chain beside this one.
    pub(super) fn helper(&self, name: String, entries: Vec<Entry>) -> Self {
        Self {
            name,
            base: None,
            family: self.family,
            place: self.place.clone(),
            entries,
        }
    }
}

/// The chain itself, then the helpers that it needs. `names` holds those of its table's chains.
pub(super) fn stage(chain: Chain, family: Option<Family>, names: &mut Unique) -> Vec<Staged> {
    let Chain {
        name,
        base,
        place,
        lines,
    } = chain;

    let mut chains = vec![Staged {
        name: name.clone(),
        base,
        family,
        place,
        entries: Vec::new(),
    }];

    let mut current = 0;
    let mut fallbacks = HashMap::new();
    for mut line in lines {
        let mut leaves = false;
        let steps = line.steps.as_deref_mut().unwrap_or_default();
        Step::each(steps, &mut |step| match (step, base) {
            (Step::Act(action @ Action::Return, ..), Some(base)) => *action = base.policy.into(),
            (Step::Act(action @ Action::Goto(_), ..), Some(Base { policy, .. })) => {
                let target = action.target().unwrap_or_default().to_owned();
                let helper = fallbacks.entry(target).or_insert_with_key(|target| {
                    chains.push(then_policy(&chains[0], target, policy, &line.place, names));
                    chains[chains.len() - 1].name.clone()
                });
                *action = Action::Jump(helper.clone());
            }
            (Step::Act(Action::Return | Action::Goto(_), ..), None) => leaves = true,
            _ => {}
        });

        let stem = format!("{name}-line-{}", line.place.line);
        let mut trial = Unique::default();
        let mut cut = Cutter::cut(&line, &stem, if leaves { &mut trial } else { names }, None);

        // A return in a helper would only come back here, so the rest of the chain moves too.
        let mut onward = None;
        if leaves && cut.as_ref().is_ok_and(|(_, helpers)| !helpers.is_empty()) {
            onward = Some(names.claim(&format!("{name}-after-{}", line.place.line)));
            cut = Cutter::cut(&line, &stem, names, onward.clone());
        }

        let (drafts, helpers) = match cut {
            Ok(cut) => cut,
            Err(flaw) => {
                let body = Body::Gap(flaw.to_string());
                chains[current].entries.push(Entry {
                    place: line.place,
                    body,
                });
                continue;
            }
        };

        let placed = |drafts: Vec<Draft>| drafts.into_iter().map(|draft| draft.at(&line.place));
        chains[current].entries.extend(placed(drafts));

        for (name, drafts) in helpers {
            chains.push(chains[0].helper(name, placed(drafts).collect()));
        }

        if let Some(onward) = onward {
            let go_on = Draft::new(Traffic::default(), Action::Goto(onward.clone()));
            chains[current].entries.push(go_on.at(&line.place));
            current = chains.len();
            chains.push(chains[0].helper(onward, Vec::new()));
        }
    }

    chains
}

/// What a goto from a chain on a hook comes to: the target, and then the chain's policy.
fn then_policy(
    chain: &Staged,
    target: &str,
    policy: Verdict,
    place: &Place,
    names: &mut Unique,
) -> Staged {
    let actions = [Action::Jump(target.into()), policy.into()];
    let entries = actions.map(|action| Draft::new(Traffic::default(), action).at(place));
    chain.helper(
        names.claim(&format!("{target}-then-{policy}")),
        entries.into(),
    )
}

type Cut = (Vec<Draft>, Vec<(String, Vec<Draft>)>);

impl<'a> Cutter<'a> {
    fn cut(
        line: &'a Line,
        stem: &'a str,
        names: &'a mut Unique,
        onward: Option<String>,
    ) -> Result<Cut, Flaw> {
        let steps = line.steps.as_ref().map_err(Flaw::clone)?;
        if steps.len() > MAX_STEPS {
            return Err(Flaw::new(format!("it has more than {MAX_STEPS} parts")));
        }

        let mut cutter = Self {
            line,
            stem,
            names,
            helpers: Vec::new(),
            onward,
            rules: 0,
        };

        let drafts = cutter.drafts(Draft::new(Traffic::default(), Action::Continue), steps)?;
        Ok((drafts, cutter.helpers))
    }

    /// The rules that do `steps` for the packets that `draft` has let through.
    fn drafts(&mut self, mut draft: Draft, steps: &[Step]) -> Result<Vec<Draft>, Flaw> {
        self.rules += 1;

        if self.rules > MAX_RULES {
            return Err(Flaw::new(format!(
                "it comes to more than {MAX_RULES} rules"
            )));
        }

        draft.rule.comment.clone_from(&self.line.comment);
        let taken = steps.iter().take_while(|step| draft.take(step)).count();
        let fresh = || Draft::new(Traffic::default(), Action::Continue);
        let helper = match &steps[taken..] {
            [] => return Ok(vec![draft]),
            [Step::Choice(choices), rest @ ..] if draft.only_tests() => {
                return self.choices(&draft, &joined(choices), rest);
            }
            [Step::Unless(unwanted), rest @ ..] => {
                let unwanted = unwanted.iter().map(|traffic| (traffic.clone(), Vec::new()));
                let skips = joined(&unwanted.collect::<Vec<_>>()).into_iter();
                let skip = self.onward.clone().map_or(Action::Return, Action::Goto);
                let skips = skips.map(|(traffic, _)| Draft::new(traffic, skip.clone()));
                skips.chain(self.drafts(fresh(), rest)?).collect()
            }
            rest => self.drafts(fresh(), rest)?,
        };

        draft.rule.action = self.lead_to(helper);
        Ok(vec![draft])
    }

    fn choices(
        &mut self,
        draft: &Draft,
        choices: &[(Traffic, Vec<Step>)],
        rest: &[Step],
    ) -> Result<Vec<Draft>, Flaw> {
        let counts = rest
            .iter()
            .any(|step| matches!(step, Step::Limit(..) | Step::Connections(_)));
        let mut rest = rest.to_vec();

        if counts && choices.len() > 1 {
            // All the choices share one count.
            let helper = self.drafts(Draft::new(Traffic::default(), Action::Continue), &rest)?;
            rest = vec![Step::act(self.lead_to(helper))];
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

    fn lead_to(&mut self, mut drafts: Vec<Draft>) -> Action {
        let name = self.names.claim(self.stem);
        let go_on = self.onward.clone().map(Action::Goto);
        drafts.extend(go_on.map(|action| Draft::new(Traffic::default(), action)));
        self.helpers.push((name.clone(), drafts));

        if self.onward.is_some() {
            Action::Goto(name)
        } else {
            Action::Jump(name)
        }
    }
}

type Choices = Vec<(Traffic, Vec<Step>)>;

/// Makes one of the choices that differ only in one list.
fn joined(choices: &[(Traffic, Vec<Step>)]) -> Choices {
    let addresses = |parts: Vec<Among<Addresses>>| {
        let sets = parts.iter().map(|part| match part {
            Among {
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

        Some(Among {
            only: Some(Addresses::Literal(set)),
            except: Vec::new(),
        })
    };

    let interfaces = |parts: Vec<Among<Interfaces>>| {
        let names = parts
            .iter()
            .map(|part| part.only.as_ref().filter(|_| part.except.is_empty()));
        let names = names
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flat_map(Interfaces::patterns);

        Some(Among {
            only: Some(Interfaces::new(names.cloned().collect())),
            except: Vec::new(),
        })
    };

    let choices = join(choices.to_vec(), |one| &mut one.from, addresses);
    let choices = join(choices, |one| &mut one.to, addresses);
    let choices = join(
        choices,
        |one| &mut one.service,
        |parts| parts.into_iter().collect::<Option<_>>().map(Some),
    );

    let choices = join(choices, |one| &mut one.in_interface, interfaces);
    let choices = join(choices, |one| &mut one.out_interface, interfaces);
    join(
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

fn join<T: Default + Clone>(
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

    let mut joined = Vec::new();
    for (choice, parts) in groups {
        for part in union(parts.clone()).map_or(parts, |all| vec![all]) {
            let mut choice = choice.clone();
            *field(&mut choice.0) = part;
            joined.push(choice);
        }
    }

    joined
}
