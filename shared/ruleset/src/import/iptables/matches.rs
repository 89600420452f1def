//! What the matches of iptables mean.

use super::options::{Module, ParsedOption};
use crate::State;
use crate::address::{AddressSet, Family};
use crate::error::{Flaw, keyword, quoted};
use crate::import::ipset::Sets;
use crate::import::names;
use crate::import::parsed::{Location, Parsed, Step, unsupported};
use crate::import::traffic::{Addresses, Traffic, as_ports};
use crate::model::{
    Connections, Effect, Limit, Property, Recent, Scope, Side, Test, Unit, parse_bits,
};
use crate::ranges::Ranges;

/// Turns one rule into steps.
pub(super) struct Translator<'a> {
    pub(super) family: Family,
    pub(super) sets: &'a mut Sets,
    pub(super) parsed: &'a mut Parsed,
    pub(super) location: &'a Location,
    pub(super) comment: Option<String>,
    /// The target drops, rejects or logs, so matching more opens nothing.
    pub(super) refuses: bool,
    pub(super) steps: Vec<Step>,
}

impl Translator<'_> {
    pub(super) fn rule(&mut self, modules: &[Module<'_>]) -> Result<(), Flaw> {
        self.refuses = modules
            .iter()
            .any(|module| matches!(module.name, "DROP" | "REJECT" | "LOG"));

        for module in modules.iter().filter(|module| !module.is_target()) {
            match module.name {
                "limit" | "hashlimit" => self.limit(module)?,
                "connlimit" => self.connections(module)?,
                "recent" => self.recent(module)?,
                "policy" => self.policy(module)?,
                "rpfilter" => {
                    let property = match (module.has("loose"), module.has("validmark")) {
                        (true, true) => return Err(unsupported("a loose reverse path by mark")),
                        (true, false) => Property::LooseReversePath,
                        (false, true) => Property::MarkedReversePath,
                        (false, false) => Property::ReversePath,
                    };

                    self.steps
                        .push(Traffic::flag(property, !module.has("invert")).into());
                }
                "rt" if module.options.is_empty() => {
                    self.steps.push(
                        Traffic::property(Property::RoutingType, u64::MAX, &Ranges::all())?.into(),
                    );
                }
                _ => {
                    if let "tcp" | "udp" | "udplite" | "sctp" | "dccp" = module.name {
                        let protocol = Ranges::one(names::protocol(module.name)?);
                        self.steps.push(Traffic::protocols(&protocol).into());
                    }

                    for option in &module.options {
                        let step = self.option(module, option)?;
                        self.steps.extend(step);
                    }
                }
            }
        }

        self.target(modules)
    }

    fn option(
        &mut self,
        module: &Module<'_>,
        option: &ParsedOption<'_>,
    ) -> Result<Option<Step>, Flaw> {
        let ParsedOption {
            name,
            wanted,
            value,
            second,
        } = *option;

        let negate_if_asked =
            |values: Ranges<u64>| if wanted { values } else { values.complement() };
        let property =
            |property, values| Traffic::property(property, u64::MAX, &negate_if_asked(values));
        let from_test = |test: Test| Traffic::test(if wanted { test } else { test.opposite() });
        let number = |text: &str| parse_bits(text, u32::MAX.into());
        let ports = || ranges(value, ':', names::port).map(negate_if_asked);

        let traffic = match name {
            "source" | "src-range" => self.address(Side::From, option)?,
            "destination" | "dst-range" => self.address(Side::To, option)?,
            "in-interface" | "out-interface" => {
                let name = value
                    .strip_suffix('+')
                    .map_or(value.into(), |start| format!("{start}*"));
                Traffic::interface(
                    if option.name == "in-interface" {
                        Side::From
                    } else {
                        Side::To
                    },
                    &[name],
                    wanted,
                )?
            }
            "protocol" | "ctproto" => {
                match if value.eq_ignore_ascii_case("all") {
                    0
                } else {
                    names::protocol(value)?
                } {
                    0 => Traffic::protocols(&negate_if_asked(Ranges::all())),
                    43 | 44 | 60 if self.family == Family::Ipv6 => {
                        return Err(unsupported("an extension header as a protocol"));
                    }
                    protocol => Traffic::protocols(&negate_if_asked(Ranges::one(protocol))),
                }
            }
            "fragment" => Traffic::flag(Property::Fragment, wanted),
            "sport" | "sports" => Traffic::ports(Side::From, &ports()?),
            "dport" | "dports" => Traffic::ports(Side::To, &ports()?),
            "ports" if !wanted => {
                Traffic::ports(Side::To, &ports()?).with(&Traffic::ports(Side::From, &ports()?))?
            }
            "ports" => {
                let elsewhere = Traffic::ports(Side::To, &ports()?.complement());
                let from = Traffic::ports(Side::From, &ports()?).with(&elsewhere)?;
                return Ok(Some(Step::one_of(
                    vec![Traffic::ports(Side::To, &ports()?), from],
                    true,
                )));
            }
            "syn" => from_test(Test::parse(Property::TcpFlags, "syn -fin -rst -ack")?),
            "tcp-flags" => from_test(Test::new(
                Property::TcpFlags,
                flags(value)?,
                &Ranges::one(flags(second)?),
            )),
            "icmp-type" | "icmpv6-type" => self.icmp(option)?,
            "state" | "ctstate" => return states(module, option).map(Some),
            "ctorigdstport" => Traffic {
                original_port: Some(as_ports(&ports()?)),
                ..Traffic::default()
            },
            "ctorigdst" => {
                let set = self.addresses(value)?;
                let set = if wanted {
                    set
                } else {
                    AddressSet::all().without(&set)
                };

                Traffic {
                    original_to: Some(set),
                    ..Traffic::default()
                }
            }
            "ctdir" => from_test(Test::parse(Property::Direction, value)?),
            "match-set" => {
                let sides: Vec<Side> = second.split(',').map(side).collect::<Result<_, _>>()?;
                return self
                    .sets
                    .match_set(value, &sides, wanted, self.family, self.parsed)
                    .map(Some);
            }
            "src-type" | "dst-type" => {
                let kind = match (name, module.has("limit-iface-in")) {
                    ("src-type", true) => {
                        return Err(unsupported("a source's type on one interface"));
                    }
                    ("src-type", false) => Property::FromType,
                    (_, true) => Property::InterfaceToType,
                    (_, false) => Property::ToType,
                };

                property(kind, ranges(value, ':', |word| kind.parse_value(word))?)?
            }
            "pkt-type" => {
                let kind = names::look_up(
                    "unicast=0 host=0 broadcast=1 bcast=1 multicast=2 mcast=2 otherhost=3",
                    value,
                );

                property(
                    Property::PacketType,
                    Ranges::one(kind.ok_or_else(|| unsupported(quoted(value)))?),
                )?
            }
            "mac-source" => from_test(Test::parse(Property::Mac, value)?),
            "uid-owner" | "gid-owner" | "socket-exists" => {
                let kind = if name == "gid-owner" {
                    Property::UserGroup
                } else {
                    Property::User
                };

                let ids = if name == "socket-exists" {
                    Ranges::all()
                } else {
                    ranges(value, '-', names::user)?
                };

                // Negated, it also holds for the kernel's own packets, which have no owner.
                return Ok(Some(Step::one_of(
                    vec![Traffic::property(kind, u64::MAX, &ids)?],
                    wanted,
                )));
            }
            "mark" => {
                let (mark, mask) = masked(value)?;
                let kind = if module.name == "mark" {
                    Property::Mark
                } else {
                    Property::ConnectionMark
                };
                Traffic::property(
                    kind,
                    mask.into(),
                    &negate_if_asked(Ranges::one(mark.into())),
                )?
            }
            "eq" => property(Property::HopLimit, Ranges::one(number(value)?))?,
            "lt" => property(
                Property::HopLimit,
                between(number(value)?, u64::MAX).complement(),
            )?,
            "gt" => property(Property::HopLimit, between(0, number(value)?).complement())?,
            "length" => property(Property::Length, ranges(value, ':', number)?)?,
            "mss" => property(
                Property::Mss,
                ranges(value, ':', number)?.without(&Ranges::one(0)),
            )?,
            "dscp" => property(Property::Dscp, Ranges::one(names::dscp(value)?))?,
            "rt-type" => property(Property::RoutingType, Ranges::one(number(value)?))?,
            "rt-segsleft" => property(Property::SegmentsLeft, ranges(value, ':', number)?)?,
            "comment" => {
                self.comment = Some(
                    self.comment
                        .take()
                        .map_or(value.into(), |first| format!("{first}; {value}")),
                );
                return Ok(None);
            }
            _ => return Ok(None),
        };

        Ok(Some(traffic.into()))
    }

    fn addresses(&mut self, list: &str) -> Result<AddressSet, Flaw> {
        let everything = self.family.pick("0.0.0.0/0", "::/0");
        let parse = |word: &str| {
            let word = if word == "0/0" { everything } else { word };
            let range = names::addresses(word, self.location, self.parsed)?;
            if range.family != self.family {
                return Err(Flaw::new(format!(
                    "{} is not of this table's family",
                    quoted(word)
                )));
            }

            Ok(range)
        };

        list.split(',').map(parse).collect()
    }

    fn address(&mut self, side: Side, option: &ParsedOption<'_>) -> Result<Traffic, Flaw> {
        let set = self.addresses(option.value)?;
        Ok(match set.has_whole(self.family) && option.wanted {
            true => Traffic::default(),
            false => Traffic::address(side, Addresses::Literal(set), option.wanted),
        })
    }

    fn icmp(&self, option: &ParsedOption<'_>) -> Result<Traffic, Flaw> {
        let of = |kinds, codes| Traffic::icmp(self.family, &kinds, &codes);
        let all = of(Ranges::all(), Ranges::all());
        let traffic = match option.value.to_ascii_lowercase().as_str() {
            "any" | "255" if self.family == Family::Ipv4 => all.clone(),
            word => {
                let (kind, code) = names::icmp(word, self.family)?;
                of(
                    Ranges::one(kind),
                    code.map_or_else(Ranges::all, Ranges::one),
                )
            }
        };

        match option.wanted {
            true => Ok(traffic),
            false => all.with(&Traffic::service(
                traffic.service.unwrap_or_default().complement(),
            )),
        }
    }

    fn policy(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let directions = [("in", Property::IpsecIn), ("out", Property::IpsecOut)];
        let property = keyword(
            "direction",
            module.value("dir").unwrap_or_default(),
            &directions,
        )?;

        let is_ipsec = keyword(
            "policy",
            module.value("pol").unwrap_or("ipsec"),
            &[("ipsec", true), ("none", false)],
        )?;

        match module.get("proto") {
            Some(option) if option.wanted && option.value.eq_ignore_ascii_case("esp") => {
                self.parsed.note(
                    self.location,
                    "`--proto esp` is not tested: the rule matches IPsec with AH too",
                );
            }
            Some(_) => return Err(unsupported("a test of the IPsec protocol")),
            None => {}
        }

        self.steps.push(Traffic::flag(property, is_ipsec).into());

        Ok(())
    }

    fn limit(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let option = ["limit", "hashlimit-upto", "hashlimit-above"]
            .iter()
            .find_map(|name| module.get(name));
        let text = option
            .map_or("3/hour", |option| option.value)
            .to_ascii_lowercase();
        let (rate, unit) = text.split_once('/').unwrap_or((&text, "second"));

        let unit = Unit::NAMES
            .iter()
            .find(|(name, _)| name.starts_with(unit))
            .map(|(_, unit)| *unit);

        let (rate, unit) = rate
            .parse()
            .ok()
            .zip(unit)
            .ok_or_else(|| unsupported(format!("the rate {}", quoted(&text))))?;

        let burst = module
            .value("limit-burst")
            .or(module.value("hashlimit-burst"));
        let burst = burst.map_or(Ok(5), |burst| parse_bits(burst, u32::MAX.into()))? as u32;
        let mut per = Scope::RULE;

        for mode in module
            .value("hashlimit-mode")
            .into_iter()
            .flat_map(|modes| modes.split(','))
        {
            match mode.to_ascii_lowercase().as_str() {
                "srcip" => per.source = true,
                "dstip" => per.destination = true,
                "dstport" => per.port = true,
                _ => return Err(unsupported(format!("a limit by {}", quoted(mode)))),
            }
        }

        let masks = [
            (per.source, "hashlimit-srcmask"),
            (per.destination, "hashlimit-dstmask"),
        ];

        let masks: Vec<_> = masks
            .iter()
            .filter(|(is_in, _)| *is_in)
            .map(|(_, name)| module.value(name))
            .collect();

        if masks.windows(2).any(|pair| pair[0] != pair[1]) {
            return Err(unsupported("a limit with two different masks"));
        }

        self.narrow(&mut per, masks.first().copied().flatten())?;
        let over = option.is_some_and(|option| (option.name == "hashlimit-above") == option.wanted);
        let kind = self.family.pick("limit4", "limit6");
        let bucket = module
            .value("hashlimit-name")
            .map(|name| self.sets.name(kind, name, self.parsed));

        self.steps.push(Step::Limit(
            Limit {
                rate,
                unit,
                burst,
                per,
                over,
            },
            bucket,
        ));

        Ok(())
    }

    fn connections(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let option = module
            .get("connlimit-above")
            .or(module.get("connlimit-upto"));
        let option = option.ok_or_else(|| Flaw::new("the limit lacks its number"))?;
        let destination = module.has("connlimit-daddr");

        let mut per = Scope {
            source: !destination,
            destination,
            ..Scope::RULE
        };
        self.narrow(&mut per, module.value("connlimit-mask"))?;

        let count = parse_bits(option.value, u32::MAX.into())? as u32;
        let over = (option.name == "connlimit-above") == option.wanted;
        self.steps
            .push(Step::Connections(Connections { count, per, over }));

        Ok(())
    }

    fn narrow(&self, scope: &mut Scope, length: Option<&str>) -> Result<(), Flaw> {
        let bits = u64::from(self.family.bits());
        match length
            .map(|length| parse_bits(length, bits))
            .transpose()?
            .filter(|&length| length < bits)
        {
            None => {}
            Some(0) => {
                scope.source = false;
                scope.destination = false;
            }
            Some(length) => {
                *self
                    .family
                    .pick(&mut scope.ipv4_prefix, &mut scope.ipv6_prefix) = Some(length as u8)
            }
        }

        Ok(())
    }

    fn recent(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let whole = self.family.address(u128::MAX);
        if module
            .value("mask")
            .is_some_and(|mask| mask.parse() != Ok(whole))
        {
            return Err(unsupported("a recent list of networks"));
        }

        if module.has("rttl") && !self.refuses {
            return Err(unsupported("`--rttl`"));
        } else if module.has("rttl") {
            self.parsed.note(
                self.location,
                "`--rttl` is not tested: a listed address matches whatever its TTL",
            );
        }

        let list = self.sets.name(
            "recent",
            module.value("name").unwrap_or("DEFAULT"),
            self.parsed,
        );

        let side = if module.has("rdest") {
            Side::To
        } else {
            Side::From
        };

        let number = |name| {
            module
                .value(name)
                .map(|text| parse_bits(text, u32::MAX.into()))
                .transpose()
        };

        let seconds = number("seconds")?
            .map(|seconds| seconds as u32)
            .filter(|&seconds| seconds > 0);
        let hits = number("hitcount")?.unwrap_or(1).max(1) as u32;

        if hits > 1 {
            self.parsed.note(
                self.location,
                "hits in a recent list are counted in a token bucket: a burst is caught at the same hit, but a steady stream just over the rate later, and then for the whole window",
            );
        }

        let verb = ["set", "rcheck", "update", "remove"]
            .iter()
            .find_map(|name| module.get(name));
        let verb =
            verb.ok_or_else(|| Flaw::new("`recent` needs --set, --rcheck, --update or --remove"))?;

        let listed = Traffic::recent(
            Recent {
                list: list.clone(),
                side,
                seconds,
                hits,
            },
            verb.wanted,
        )
        .into();

        let remember = Step::Effect(Effect::Remember {
            list: list.clone(),
            side,
            refresh: true,
        });

        self.steps.extend(match (verb.name, verb.wanted) {
            ("rcheck", _) => vec![listed],
            ("set", true) => vec![remember],
            ("update", true) => vec![listed, remember],
            ("remove", true) => vec![listed, Step::Effect(Effect::Forget { list, side })],
            (name, _) => return Err(unsupported(format!("`! --{name}`"))),
        });

        Ok(())
    }
}

/// `DNAT` and `SNAT` are alternatives to the states beside them.
fn states(module: &Module<'_>, option: &ParsedOption<'_>) -> Result<Step, Flaw> {
    let mut states = Vec::new();
    let mut translations = Vec::new();
    for word in option.value.split(',') {
        match keyword(
            "state",
            word,
            &[("dnat", Property::Dnat), ("snat", Property::Snat)],
        ) {
            Ok(property) => translations.push(property),
            Err(_) => states.push(word.parse::<State>()?),
        }
    }

    let is_wanted = |state| states.contains(&state) == option.wanted;
    let untracked = [State::Invalid, State::Untracked];
    if module.options.len() > 1 && untracked.into_iter().any(is_wanted) {
        return Err(unsupported(
            "a test of the connection that packets without one pass",
        ));
    }

    if translations.is_empty() {
        return Ok(Traffic::states(is_wanted).into());
    }

    let mut rest = if states.is_empty() {
        Traffic::default()
    } else {
        Traffic::states(|state| !states.contains(&state))
    };

    let mut choices = vec![Traffic::states(|state| states.contains(&state))];
    for property in translations {
        choices.push(rest.with(&Traffic::flag(property, true))?);
        rest = rest.with(&Traffic::flag(property, false))?;
    }

    if !option.wanted {
        choices = vec![
            rest,
            Traffic::states(|state| untracked.contains(&state) && is_wanted(state)),
        ];
    }

    choices.retain(|traffic| !traffic.is_empty());
    Ok(Step::one_of(choices, true))
}

fn between(first: u64, last: u64) -> Ranges<u64> {
    [(first, last)].into_iter().collect()
}

/// A list of numbers and ranges. Either end of a range may be left out.
fn ranges(
    list: &str,
    separator: char,
    parse: impl Fn(&str) -> Result<u64, Flaw>,
) -> Result<Ranges<u64>, Flaw> {
    let end = |text: &str, open| {
        if text.is_empty() {
            Ok(open)
        } else {
            parse(text)
        }
    };

    let range = |text: &str| match text.split_once(separator) {
        Some((first, last)) => match (end(first, 0)?, end(last, u64::MAX)?) {
            (first, last) if first > last => {
                Err(Flaw::new(format!("the range {} is reversed", quoted(text))))
            }
            range => Ok(range),
        },
        None => parse(text).map(|one| (one, one)),
    };

    list.split(',').map(range).collect()
}

fn flags(list: &str) -> Result<u64, Flaw> {
    let bit = |word: &str| {
        let bit = names::look_up("none=0 fin=1 syn=2 rst=4 psh=8 ack=16 urg=32 all=63", word);
        bit.map_or_else(|| parse_bits(word, 255), Ok)
    };
    list.split(',')
        .try_fold(0, |flags, word| Ok(flags | bit(word)?))
}

pub(super) fn side(word: &str) -> Result<Side, Flaw> {
    keyword("direction", word, &[("src", Side::From), ("dst", Side::To)])
}

/// `VALUE` or `VALUE/MASK`.
pub(super) fn masked(text: &str) -> Result<(u32, u32), Flaw> {
    let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
    Ok((
        parse_bits(value, u32::MAX.into())? as u32,
        parse_bits(mask, u32::MAX.into())? as u32,
    ))
}
