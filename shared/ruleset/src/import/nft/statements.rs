//! Translates the statements of an nft rule into steps.

use serde_json::Value as Json;

use super::actions::{nat_flags, nat_target, reject};
use super::assignments::assignment;
use super::fields::{Field, Key};
use super::json::{has_expression, members, tagged, word};
use super::limits::{connections, count_key, limit};
use super::objects::{Objects, Set};
use super::values::{element_value, unsupported_value};
use super::{REWRITE_MARKER, made_by_iptables};
use crate::address::Family;
use crate::error::{Flaw, quoted};
use crate::import::parsed::{Location, NatKind, Parsed, Step, unsupported};
use crate::import::traffic::{Addresses, Traffic};
use crate::model::{Action, CountKey, Effect, Recent, Side};

/// Turns one rule into steps.
pub(super) struct Translator<'a, 'b> {
    pub(super) family: Option<Family>,
    pub(super) objects: &'a mut Objects<'b>,
    pub(super) parsed: &'a mut Parsed,
    pub(super) location: &'a Location,
}

type Steps = Result<Vec<Step>, Flaw>;

impl<'b> Translator<'_, 'b> {
    pub(super) fn rule(&mut self, statements: &'b [Json]) -> Steps {
        let mut steps = Vec::new();
        let mut statements = statements.iter();
        while let Some(statement) = statements.next() {
            let comparison = &statement["match"];
            if comparison["left"]["meta"]["key"] == "cpu" && comparison["right"] == REWRITE_MARKER {
                let comparison = &statements.next().unwrap_or(statement)["match"];
                steps.extend(self.assign(&comparison["left"], &comparison["right"])?);
                continue;
            }

            let (kind, inner) = tagged(statement).ok_or_else(|| unsupported_value(statement))?;
            steps.extend(self.statement(kind, inner)?);
        }

        Ok(steps)
    }

    fn statement(&mut self, kind: &str, inner: &'b Json) -> Steps {
        let step = match kind {
            "counter" => return Ok(Vec::new()),
            "match" => return self.comparison(inner),
            "mangle" => return self.assign(&inner["key"], &inner["value"]),
            "set" | "meter" => return self.update_set(kind, inner),
            "reject" => return reject(inner),
            "masquerade" => return self.translate(NatKind::Masquerade, inner),
            "snat" => return self.translate(NatKind::Snat, inner),
            "dnat" => return self.translate(NatKind::Dnat, inner),
            "redirect" => return self.translate(NatKind::Redirect, inner),
            "vmap" => self.verdict_map(inner)?,
            "log" => {
                self.parsed.note_logging(self.location);
                Step::Log(inner["prefix"].as_str().map(String::from))
            }
            "limit" => match inner.as_str() {
                Some(name) => Step::Limit(
                    limit(self.object(kind, name)?, CountKey::RULE)?,
                    Some(self.bucket(name)),
                ),
                None => Step::Limit(limit(inner, CountKey::RULE)?, None),
            },
            "ct count" => Step::Connections(connections(inner, CountKey::RULE)?),
            "notrack" => Step::Effect(Effect::Untrack),
            "ct helper" => {
                let helper = |name: &Json| {
                    Ok(vec![Step::Effect(Effect::Helper(
                        word(&self.object(kind, word(name))?["type"]).into(),
                    ))])
                };

                let Some(map) = inner.get("map") else {
                    return helper(inner);
                };

                self.map(map, &helper)?
            }
            "xt" => return Err(made_by_iptables()),
            _ => return verdict(kind, inner),
        };

        Ok(vec![step])
    }

    fn verdict_map(&self, map: &'b Json) -> Result<Step, Flaw> {
        let elements = self.elements(&map["data"])?;
        let jumps = elements.iter().filter(|pair| !pair[1]["jump"].is_null());

        // The map becomes a rule for each element, so a packet whose mark changes in one chain
        // could go on to match a later rule too.
        if jumps.count() > 1 && self.objects.marks_in_calls && reads_mark(&map["key"]) {
            return Err(unsupported(
                "a map of jumps by a mark that the chains may change",
            ));
        }

        self.map(map, &|value| match tagged(value) {
            Some((kind, inner)) => verdict(kind, inner),
            None => Err(unsupported_value(value)),
        })
    }

    /// The table's limit or helper of this name.
    fn object(&self, kind: &str, name: &str) -> Result<&'b Json, Flaw> {
        let found = self
            .objects
            .others
            .iter()
            .find(|(key, _)| **key == (kind, name));

        found
            .map(|(_, fields)| *fields)
            .ok_or_else(|| unsupported(format!("this use of a {kind}")))
    }

    /// The set that a value such as `@name` refers to.
    fn set(&self, reference: &Json) -> Option<&Set<'b>> {
        self.objects.sets.get(word(reference).strip_prefix('@')?)
    }

    /// The name in the result of a limit that rules can share.
    fn bucket(&mut self, name: &str) -> String {
        let bucket = self.objects.buckets.entry(name.into());
        bucket
            .or_insert_with(|| self.parsed.claim(&format!("{name}-limit")))
            .clone()
    }

    /// The elements of a named set or of one in braces, or else the value itself.
    fn elements(&self, value: &'b Json) -> Result<Vec<&'b Json>, Flaw> {
        match self.set(value) {
            Some(set) if set.updaters.is_empty() => Ok(set.elements.clone()),
            Some(_) => Err(unsupported(
                "a set that packets fill with more than their address",
            )),
            None if word(value).starts_with('@') => Err(Flaw::new(format!(
                "the set {} is unknown",
                quoted(word(value))
            ))),
            None => Ok(value
                .get("set")
                .map_or(vec![value], |set| members(set).iter().collect())),
        }
    }

    /// The field on the left of a match, or each field of a concatenation.
    fn fields(&self, left: &Json) -> Result<Vec<Field>, Flaw> {
        let parts = left
            .get("concat")
            .map_or(std::slice::from_ref(left), members);
        parts
            .iter()
            .map(|part| Field::new(part, self.family))
            .collect()
    }

    /// Translates a `match` statement.
    fn comparison(&mut self, comparison: &'b Json) -> Steps {
        let operator = comparison["op"].as_str().unwrap_or("==");
        let right = &comparison["right"];
        let fields = self.fields(&comparison["left"])?;
        let wanted = operator != "!=";

        let steps = match (&fields[..], self.set(right)) {
            (
                [
                    Field {
                        key: Key::Address(side, _),
                        mask: None,
                        within,
                    },
                ],
                Some(set),
            ) if set.is_object || !set.updaters.is_empty() => {
                vec![within.clone().into(), set_membership(set, *side, wanted)?]
            }
            ([field], _) => {
                self.note_port_without_protocol(field);

                // A lone flag in braces is compared whole, not as a bit.
                let is_set = right.get("set").is_some() || self.set(right).is_some();
                let operator = if operator == "in" && is_set {
                    "=="
                } else {
                    operator
                };

                vec![field.matching(operator, &self.elements(right)?)?.into()]
            }
            _ => {
                let choices = self
                    .elements(right)?
                    .into_iter()
                    .map(|element| element_match(&fields, element));

                vec![
                    within(&fields)?.into(),
                    Step::one_of(choices.collect::<Result<_, _>>()?, wanted),
                ]
            }
        };

        Ok(steps)
    }

    /// Adds a note if `field` is a port of `th`, and the rule's own text names no protocol.
    fn note_port_without_protocol(&mut self, field: &Field) {
        if !matches!(field.key, Key::Port(_)) || field.within.service.is_some() {
            return;
        }

        let spellings = ["l4proto", "protocol\"}", "protocol ", "nexthdr"];
        if !spellings
            .iter()
            .any(|word| self.location.text.contains(word))
        {
            self.parsed.note(
                self.location,
                "`th` without a protocol now matches only the protocols that have ports",
            );
        }
    }

    /// A choice for each element of a map, with the steps that its value stands for.
    fn map(&self, map: &'b Json, steps: &dyn Fn(&Json) -> Steps) -> Result<Step, Flaw> {
        let fields = self.fields(&map["key"])?;
        let (others, pairs): (Vec<&Json>, Vec<&Json>) = self
            .elements(&map["data"])?
            .into_iter()
            .partition(|pair| element_value(&pair[0]) == "*");

        let choice = |pair: &&Json| Ok((element_match(&fields, &pair[0])?, steps(&pair[1])?));
        let mut choices: Vec<(Traffic, Vec<Step>)> =
            pairs.iter().map(choice).collect::<Result<_, Flaw>>()?;
        if let Some(pair) = others.first() {
            let unless = Step::Unless(choices.iter().map(|(traffic, _)| traffic.clone()).collect());
            choices.push((within(&fields)?, [vec![unless], steps(&pair[1])?].concat()));
        }

        Ok(Step::Choice(choices))
    }

    /// Translates `add`, `update`, `delete` and `meter`, into a limit or a change to a recent list.
    fn update_set(&mut self, kind: &str, inner: &Json) -> Steps {
        let (key, name) = match kind {
            "set" => (&inner["elem"], word(&inner["set"])),
            _ => (&inner["key"], word(&inner["name"])),
        };
        let fields = self.fields(element_value(key))?;
        let each = members(&inner["stmt"])
            .iter()
            .filter_map(tagged)
            .filter(|(kind, _)| *kind != "counter");

        let step = match (
            &each.collect::<Vec<_>>()[..],
            &fields[..],
            self.set(&inner["set"]),
        ) {
            ([("limit", rate)], ..) => {
                Step::Limit(limit(rate, count_key(&fields)?)?, Some(self.bucket(name)))
            }
            ([("ct count", count)], _, set) => {
                if set.is_some_and(|set| set.updaters.len() > 1) {
                    self.parsed.note(
                        self.location,
                        format!("each rule that uses {name} now counts its own connections"),
                    );
                }
                Step::Connections(connections(count, count_key(&fields)?)?)
            }
            (
                [],
                [
                    Field {
                        key: Key::Address(side, _),
                        mask: None,
                        ..
                    },
                ],
                Some(set),
            ) => {
                let list = set.name.clone();
                let side = *side;
                Step::Effect(match word(&inner["op"]) {
                    "delete" if set.elements.is_empty() => Effect::Forget { list, side },
                    "delete" => return Err(unsupported("deleting a set's fixed elements")),
                    verb => Effect::Remember {
                        list,
                        side,
                        refresh: verb == "update",
                    },
                })
            }
            _ => {
                return Err(unsupported(
                    "a set that packets fill with more than their address",
                ));
            }
        };

        Ok(vec![within(&fields)?.into(), step])
    }

    /// Translates a NAT statement, whose address and port may each come from a map.
    fn translate(&self, kind: NatKind, inner: &'b Json) -> Steps {
        let mapping = nat_flags(&inner["flags"])?;
        let to = |address: &Json, port: &Json| nat_target(kind, address, port, mapping);

        let address = &inner["addr"];
        let port = &inner["port"];
        match (address.get("map"), port.get("map")) {
            (None, None) => to(address, port),
            (Some(map), None) => Ok(vec![self.map(map, &|address| to(address, port))?]),
            (None, Some(map)) => Ok(vec![self.map(map, &|port| to(address, port))?]),
            (Some(addresses), Some(ports)) => {
                let each = |address: &Json| Ok(vec![self.map(ports, &|port| to(address, port))?]);
                Ok(vec![self.map(addresses, &each)?])
            }
        }
    }

    fn assign(&self, key: &Json, value: &'b Json) -> Steps {
        if let Some(map) = value.get("map") {
            let each = |value: &Json| assignment(key, value, self.family);
            return Ok(vec![self.map(map, &each)?]);
        }
        assignment(key, value, self.family)
    }
}

/// Whether an expression depends on the packet's mark or the connection's.
fn reads_mark(expression: &Json) -> bool {
    has_expression(expression, &|kind, inner| match kind {
        "meta" | "ct" => inner["key"] == "mark",
        "fib" => members(&inner["flags"]).iter().any(|flag| flag == "mark"),
        _ => false,
    })
}

fn verdict(kind: &str, inner: &Json) -> Steps {
    Ok(vec![Step::act(match kind {
        "accept" => Action::Accept,
        "drop" => Action::Drop,
        "continue" => Action::Continue,
        "return" => Action::Return,
        "jump" => Action::Jump(word(&inner["target"]).into()),
        "goto" => Action::Goto(word(&inner["target"]).into()),
        _ => return Err(unsupported(format!("the statement {}", quoted(kind)))),
    })])
}

/// The packets that have all these fields.
fn within(fields: &[Field]) -> Result<Traffic, Flaw> {
    fields
        .iter()
        .try_fold(Traffic::default(), |all, field| all.with(&field.within))
}

/// The packets whose `fields` have the values of one element of a set.
fn element_match(fields: &[Field], element: &Json) -> Result<Traffic, Flaw> {
    let element = element_value(element);
    let parts = element
        .get("concat")
        .map_or(std::slice::from_ref(element), members);

    if parts.len() != fields.len() {
        return Err(unsupported_value(element));
    }

    fields
        .iter()
        .zip(parts)
        .try_fold(Traffic::default(), |all, (field, part)| {
            all.with(&field.matching("==", &[part])?)
        })
}

/// Matches an address against a named set. Its fixed elements are an object, and those that packets
/// add are a recent list.
fn set_membership(set: &Set<'_>, side: Side, wanted: bool) -> Result<Step, Flaw> {
    let fixed = |wanted| Traffic::address(side, Addresses::Object(set.name.clone()), wanted);
    let Some(first) = set.updaters.first() else {
        return Ok(fixed(wanted).into());
    };

    let seconds = first.timeout;
    let mut updaters = set.updaters.iter();
    if updaters.any(|updater| updater.timeout != seconds || updater.has_statement) {
        return Err(unsupported(
            "a test of a set that holds limits, or that rules fill with different timeouts",
        ));
    }

    let seconds = seconds.map(|seconds| seconds.try_into().unwrap_or(u32::MAX));
    let added = Traffic::recent(
        Recent {
            list: set.name.clone(),
            side,
            seconds,
            hits: 1,
        },
        wanted,
    );

    Ok(match (set.is_object, wanted) {
        (false, _) => added.into(),
        (true, true) => Step::one_of(vec![fixed(true), added.with(&fixed(false))?], true),
        (true, false) => added.with(&fixed(false))?.into(),
    })
}
