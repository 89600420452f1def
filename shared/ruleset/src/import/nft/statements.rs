//! What the statements of an nft rule mean.

use std::net::IpAddr;

use serde_json::Value as Json;

use super::assignments::assignment;
use super::fields::{Field, Key, icmp_code};
use super::values::{self, element_value, integer, unsupported_value, word_in};
use super::{Objects, REWRITE_MARKER, Set, made_by_iptables, members, tagged, word};
use crate::address::{Family, parse_address};
use crate::error::{Flaw, keyword, quoted};
use crate::import::names;
use crate::import::parsed::{Location, Parsed, Step, translation, unsupported};
use crate::import::traffic::{Addresses, Traffic};
use crate::model::{
    Action, Answer, Connections, Effect, Limit, Mapping, Recent, Scope, Side, Unit,
};
use crate::ranges::Ranges;
use crate::service::TCP;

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
            "reject" => return self.reject(inner),
            "masquerade" | "snat" | "dnat" | "redirect" => return self.translate(kind, inner),
            "vmap" => {
                let jumps = self
                    .elements(&inner["data"])?
                    .iter()
                    .filter(|pair| !pair[1]["jump"].is_null())
                    .count();

                if jumps > 1
                    && self.objects.marks_in_calls
                    && inner["key"].to_string().contains("\"mark\"")
                {
                    return Err(unsupported(
                        "a map of jumps by a mark that the chains may change",
                    ));
                }

                self.map(inner, &|value| {
                    tagged(value).map_or_else(
                        || Err(unsupported_value(value)),
                        |(kind, inner)| verdict(kind, inner),
                    )
                })?
            }
            "log" => {
                self.parsed.note_logging(self.location);
                Step::Log(inner["prefix"].as_str().map(String::from))
            }
            "limit" => match inner.as_str() {
                Some(name) => Step::Limit(
                    limit(self.object(kind, name)?, Scope::RULE)?,
                    Some(self.bucket(name)),
                ),
                None => Step::Limit(limit(inner, Scope::RULE)?, None),
            },
            "ct count" => Step::Connections(connections(inner, Scope::RULE)?),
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

    fn set(&self, reference: &Json) -> Option<&Set<'b>> {
        self.objects.sets.get(word(reference).strip_prefix('@')?)
    }

    fn bucket(&mut self, name: &str) -> String {
        let bucket = self.objects.buckets.entry(name.into());
        bucket
            .or_insert_with(|| self.parsed.claim(&format!("{name}-limit")))
            .clone()
    }

    /// Those of a named set, of one in braces, or the value itself.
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

    fn fields(&self, left: &Json) -> Result<Vec<Field>, Flaw> {
        let parts = left
            .get("concat")
            .map_or(std::slice::from_ref(left), members);
        parts
            .iter()
            .map(|part| Field::new(part, self.family))
            .collect()
    }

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
                let lacks_protocol =
                    matches!(field.key, Key::Port(_)) && field.within.service.is_none();
                if lacks_protocol
                    && !["l4proto", "protocol\"}", "protocol ", "nexthdr"]
                        .iter()
                        .any(|word| self.location.text.contains(word))
                {
                    self.parsed.note(
                        self.location,
                        "`th` without a protocol now matches only the protocols that have ports",
                    );
                }

                // A lone flag in braces is compared whole, not as a bit.
                let operator = if operator == "in"
                    && (right.get("set").is_some() || self.set(right).is_some())
                {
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

    /// `add`, `update`, `delete` and `meter`.
    fn update_set(&mut self, kind: &str, inner: &Json) -> Steps {
        let fields = self.fields(element_value(
            &inner[if kind == "set" { "elem" } else { "key" }],
        ))?;
        let name = word(&inner[if kind == "set" { "set" } else { "name" }]);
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
                Step::Limit(limit(rate, scope(&fields)?)?, Some(self.bucket(name)))
            }
            ([("ct count", count)], _, set) => {
                if set.is_some_and(|set| set.updaters.len() > 1) {
                    self.parsed.note(
                        self.location,
                        format!("each rule that uses {name} now counts its own connections"),
                    );
                }
                Step::Connections(connections(count, scope(&fields)?)?)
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

    fn assign(&self, key: &Json, value: &'b Json) -> Steps {
        if let Some(map) = value.get("map") {
            let each = |value: &Json| assignment(key, value, self.family);
            return Ok(vec![self.map(map, &each)?]);
        }
        assignment(key, value, self.family)
    }

    fn reject(&self, inner: &Json) -> Steps {
        use Answer::*;

        let code = |family| values::number(&inner["expr"], &|word| icmp_code(word, family));
        let (within, answer) = match word(&inner["type"]) {
            "tcp reset" => (Traffic::protocols(&Ranges::one(TCP.into())), Some(TcpReset)),
            "icmp" => {
                let answers = [
                    (0, NetUnreachable),
                    (1, HostUnreachable),
                    (2, ProtocolUnreachable),
                    (3, PortUnreachable),
                    (9, NetProhibited),
                    (10, HostProhibited),
                    (13, AdminProhibited),
                ];

                (
                    Traffic::family(Family::Ipv4),
                    by_code(&answers, code(Family::Ipv4)?),
                )
            }
            "icmpv6" => {
                let answers = [
                    (0, NetUnreachable),
                    (1, AdminProhibited),
                    (3, HostUnreachable),
                    (4, PortUnreachable),
                    (5, PolicyFail),
                    (6, RejectRoute),
                ];

                (
                    Traffic::family(Family::Ipv6),
                    by_code(&answers, code(Family::Ipv6)?),
                )
            }
            _ if inner["expr"].is_null() => (Traffic::default(), Some(PortUnreachable)),
            _ => {
                let codes = "no-route=0 port-unreachable=1 host-unreachable=2 admin-prohibited=3";
                let answers = [
                    (0, NetUnreachable),
                    (1, PortUnreachable),
                    (2, HostUnreachable),
                    (3, AdminProhibited),
                ];

                (
                    Traffic::default(),
                    by_code(
                        &answers,
                        values::number(&inner["expr"], &|word| word_in(codes, word))?,
                    ),
                )
            }
        };

        let answer = answer.ok_or_else(|| unsupported("this answer to a rejected packet"))?;
        Ok(vec![
            within.into(),
            Step::Act(Action::Reject, answer, Mapping::default()),
        ])
    }

    fn translate(&self, kind: &str, inner: &'b Json) -> Steps {
        let mut mapping = Mapping::default();
        for flag in members(&inner["flags"]) {
            match word(flag) {
                "random" | "fully-random" => mapping.random = true,
                "persistent" => mapping.persistent = true,
                flag => return Err(unsupported(format!("a translation with {}", quoted(flag)))),
            }
        }

        let to = |address: &Json, port: &Json| {
            let (address, port) = address
                .get("concat")
                .map_or((address, port), |both| (&both[0], &both[1]));
            let address: Option<IpAddr> = match address {
                Json::Null => None,
                Json::String(address) => Some(parse_address(address)?),
                _ => return Err(unsupported("translating to a range of addresses")),
            };

            let ports = values::numbers(members(port).iter(), &names::port)?;
            let ports = ports
                .iter()
                .next()
                .map(|(first, last)| (first as u16, last as u16));

            let within = address.map_or_else(Traffic::default, |address| {
                Traffic::family(Family::of(address))
            });
            Ok(vec![
                within.into(),
                translation(kind, address, ports, mapping)?,
            ])
        };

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

fn by_code(answers: &[(u64, Answer)], code: u64) -> Option<Answer> {
    answers
        .iter()
        .find(|(known, _)| *known == code)
        .map(|(_, answer)| *answer)
}

/// The packets that have all these fields.
fn within(fields: &[Field]) -> Result<Traffic, Flaw> {
    fields
        .iter()
        .try_fold(Traffic::default(), |all, field| all.with(&field.within))
}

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

/// A set of addresses is an object for its fixed elements, and a recent list for those that
/// packets add.
fn set_membership(set: &Set<'_>, side: Side, wanted: bool) -> Result<Step, Flaw> {
    let fixed = |wanted| Traffic::address(side, Addresses::Object(set.name.clone()), wanted);
    let Some(&(seconds, _)) = set.updaters.first() else {
        return Ok(fixed(wanted).into());
    };

    if set
        .updaters
        .iter()
        .any(|updater| *updater != (seconds, false))
    {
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

fn scope(fields: &[Field]) -> Result<Scope, Flaw> {
    let mut scope = Scope::RULE;
    let mut prefixes = Vec::new();
    for field in fields {
        match field.key {
            Key::Port(Side::To) if field.mask.is_none() => scope.port = true,
            Key::Address(side, family) => {
                *(if side == Side::From {
                    &mut scope.source
                } else {
                    &mut scope.destination
                }) = true;
                prefixes.push(field.prefix(family)?);
                *family.pick(&mut scope.ipv4_prefix, &mut scope.ipv6_prefix) =
                    field.prefix(family)?;
            }
            _ => {
                return Err(unsupported(
                    "a limit by anything but addresses and the destination port",
                ));
            }
        }
    }

    match prefixes.windows(2).all(|pair| pair[0] == pair[1]) {
        true => Ok(scope),
        false => Err(unsupported("a limit with two different masks")),
    }
}

fn limit(limit: &Json, per: Scope) -> Result<Limit, Flaw> {
    if limit["rate_unit"]
        .as_str()
        .is_some_and(|unit| unit != "packets")
    {
        return Err(unsupported("a limit in bytes"));
    }

    Ok(Limit {
        rate: integer(&limit["rate"])?,
        unit: keyword(
            "unit",
            limit["per"].as_str().unwrap_or("second"),
            &Unit::NAMES,
        )?,
        burst: integer(&limit["burst"])
            .ok()
            .filter(|&burst| burst > 0)
            .unwrap_or(5),
        per,
        over: limit["inv"] == true,
    })
}

fn connections(count: &Json, per: Scope) -> Result<Connections, Flaw> {
    Ok(Connections {
        count: integer(&count["val"])?,
        per,
        over: count["inv"] == true,
    })
}
