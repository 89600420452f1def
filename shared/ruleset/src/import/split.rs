//! Turns each rule of a dump into rules that the model can hold.
//!
//! A rule of the model matches, counts, changes and acts, in that order. Where a dump's rule has
//! its steps in another order, or has more than one rule can hold, the first part becomes a rule
//! that jumps to an *auxiliary chain* with the rest. A set or map of alternatives becomes a rule
//! for each.

use std::collections::HashMap;

use super::choices::merged;
use super::draft::{Body, DraftChain, DraftRule, Entry};
use super::names::UniqueNames;
use super::parsed::{BaseChain, Chain, Location, ParsedRule, Step};
use super::traffic::Traffic;
use crate::address::Family;
use crate::model::Action;
use crate::{Flaw, Verdict};

/// The most rules that one line of a dump can come to.
const MAX_RULES: usize = 20_000;

/// The most steps in one line.
const MAX_STEPS: usize = 64;

/// Splits one line.
struct Splitter<'a> {
    line: &'a ParsedRule,
    /// The name from which those of its auxiliary chains are made.
    stem: &'a str,
    names: &'a mut UniqueNames,
    auxiliaries: Vec<(String, Vec<DraftRule>)>,
    /// The chain that a packet goes to if it fails in an auxiliary chain. With none, it returns.
    continuation: Option<String>,
    /// How many rules it has begun.
    rules: usize,
}

/// What one line comes to.
struct Split {
    /// The rules that take its place.
    drafts: Vec<DraftRule>,
    /// The auxiliary chains that they lead to, by name.
    auxiliaries: Vec<(String, Vec<DraftRule>)>,
}

/// Returns the chain itself, and then the auxiliary chains that it needs. `names` holds the names
/// of its table's chains.
pub(super) fn draft_chain(
    chain: Chain,
    family: Option<Family>,
    names: &mut UniqueNames,
) -> Vec<DraftChain> {
    let mut chains = vec![DraftChain {
        name: chain.name.clone(),
        base: chain.base,
        family,
        location: chain.location,
        entries: Vec::new(),
    }];

    // The chain that gets the next line: the first, until the rest moves to a continuation.
    let mut current = 0;
    let mut fallbacks = HashMap::new();
    for mut line in chain.lines {
        let leaves = resolve_exits(&mut line, &mut chains, &mut fallbacks, names);
        let stem = format!("{}-line-{}", chain.name, line.location.line);
        let mut trial = UniqueNames::default();
        let mut split =
            Splitter::split(&line, &stem, if leaves { &mut trial } else { names }, None);

        // A return in an auxiliary chain would only come back here. So the rest of this chain moves
        // to a continuation, and gotos take the place of jumps.
        let mut continuation = None;
        if leaves
            && split
                .as_ref()
                .is_ok_and(|split| !split.auxiliaries.is_empty())
        {
            continuation =
                Some(names.claim(&format!("{}-after-{}", chain.name, line.location.line)));
            split = Splitter::split(&line, &stem, names, continuation.clone());
        }

        let split = match split {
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
        chains[current].entries.extend(placed(split.drafts));
        for (name, drafts) in split.auxiliaries {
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

/// Returns whether the line leaves the chain `chains[0]` by a return or a goto.
///
/// In a base chain those end in its policy, so they are rewritten to say that and do not count.
/// `fallbacks` has the chain that `then_policy` has made for each target.
fn resolve_exits(
    line: &mut ParsedRule,
    chains: &mut Vec<DraftChain>,
    fallbacks: &mut HashMap<String, String>,
    names: &mut UniqueNames,
) -> bool {
    let base = chains[0].base;
    let steps = line.steps.as_deref_mut().unwrap_or_default();
    let mut leaves = false;

    Step::each(steps, &mut |step| match (step, base) {
        (Step::Act(action @ Action::Return, ..), Some(base)) => *action = base.policy.into(),
        (Step::Act(action @ Action::Goto(_), ..), Some(BaseChain { policy, .. })) => {
            let target = action.target().unwrap_or_default().to_owned();
            let fallback = fallbacks.entry(target).or_insert_with_key(|target| {
                let chain = then_policy(&chains[0], target, policy, &line.location, names);
                let name = chain.name.clone();
                chains.push(chain);
                name
            });
            *action = Action::Jump(fallback.clone());
        }
        (Step::Act(Action::Return | Action::Goto(_), ..), None) => leaves = true,
        _ => {}
    });

    leaves
}

/// The chain that stands for a goto from a base chain: a jump to the target, and then the policy.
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
        Ok(Split {
            drafts,
            auxiliaries: splitter.auxiliaries,
        })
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
        let mut taken = 0;
        while taken < steps.len() && draft.absorb(&steps[taken]) {
            taken += 1;
        }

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

    /// The rules for each of `choices`, which go on with `rest`.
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

    /// Makes an auxiliary chain of `drafts`, and returns the action that leads to it.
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
