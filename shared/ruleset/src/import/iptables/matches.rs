//! Translates the matches of an iptables rule into steps.

use super::options::{Module, ParsedOption};
use crate::State;
use crate::address::{AddressSet, Family};
use crate::error::{Flaw, keyword, quoted};
use crate::import::ipset::Sets;
use crate::import::keywords;
use crate::import::parsed::{Location, Parsed, Step, unsupported};
use crate::import::traffic::{Addresses, Traffic, as_ports};
use crate::model::{Property, PropertyMatch, Side, parse_bits};
use crate::ranges::Ranges;

/// Turns one rule into steps.
pub(super) struct Translator<'a> {
    pub(super) family: Family,
    pub(super) sets: &'a mut Sets,
    pub(super) parsed: &'a mut Parsed,
    pub(super) location: &'a Location,
    pub(super) comment: Option<String>,
    /// Whether the target drops, rejects or logs, so that matching more opens nothing.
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
                        let protocol = Ranges::one(keywords::protocol(module.name)?);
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

    /// The step for one option of a match, if it needs one.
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

        let step = match name {
            "ports" => either_port(option)?,
            "state" | "ctstate" => states(module, option)?,
            "uid-owner" | "gid-owner" | "socket-exists" => owner(option)?,
            "match-set" => {
                let sides: Vec<Side> = second.split(',').map(side).collect::<Result<_, _>>()?;
                self.sets
                    .match_set(value, &sides, wanted, self.family, self.parsed)?
            }
            "comment" => {
                self.comment = Some(match self.comment.take() {
                    Some(first) => format!("{first}; {value}"),
                    None => value.into(),
                });
                return Ok(None);
            }
            _ => return Ok(self.traffic(module, option)?.map(Step::from)),
        };

        Ok(Some(step))
    }

    /// The traffic of an option that is one plain match.
    fn traffic(
        &mut self,
        module: &Module<'_>,
        option: &ParsedOption<'_>,
    ) -> Result<Option<Traffic>, Flaw> {
        Ok(Some(match option.name {
            "source" | "src-range" => self.address(Side::From, option)?,
            "destination" | "dst-range" => self.address(Side::To, option)?,
            "in-interface" => interface(Side::From, option)?,
            "out-interface" => interface(Side::To, option)?,
            "protocol" | "ctproto" => self.protocol(option)?,
            "sport" | "sports" => Traffic::ports(Side::From, &ports(option)?),
            "dport" | "dports" => Traffic::ports(Side::To, &ports(option)?),
            "icmp-type" | "icmpv6-type" => self.icmp(option)?,
            "ctorigdstport" => Traffic {
                original_port: Some(as_ports(&ports(option)?)),
                ..Traffic::default()
            },
            "ctorigdst" => Traffic::original_to(self.addresses(option.value)?, option.wanted),
            _ => return property_match(module, option),
        }))
    }

    fn protocol(&self, option: &ParsedOption<'_>) -> Result<Traffic, Flaw> {
        let number = if option.value.eq_ignore_ascii_case("all") {
            0
        } else {
            keywords::protocol(option.value)?
        };

        let protocols = match number {
            0 => Ranges::all(),
            43 | 44 | 60 if self.family == Family::Ipv6 => {
                return Err(unsupported("an extension header as a protocol"));
            }
            protocol => Ranges::one(protocol),
        };

        Ok(Traffic::protocols(&selected(option, protocols)))
    }

    fn addresses(&mut self, list: &str) -> Result<AddressSet, Flaw> {
        let everything = self.family.pick("0.0.0.0/0", "::/0");
        let parse = |word: &str| {
            let word = if word == "0/0" { everything } else { word };
            let range = keywords::addresses(word, self.location, self.parsed)?;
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
        if set.has_whole(self.family) && option.wanted {
            return Ok(Traffic::default());
        }
        Ok(Traffic::address(
            side,
            Addresses::Literal(set),
            option.wanted,
        ))
    }

    fn icmp(&self, option: &ParsedOption<'_>) -> Result<Traffic, Flaw> {
        let of = |kinds, codes| Traffic::icmp(self.family, &kinds, &codes);
        let all = of(Ranges::all(), Ranges::all());
        let traffic = match option.value.to_ascii_lowercase().as_str() {
            "any" | "255" if self.family == Family::Ipv4 => all.clone(),
            word => {
                let (kind, code) = keywords::icmp(word, self.family)?;
                of(
                    Ranges::one(kind),
                    code.map_or_else(Ranges::all, Ranges::one),
                )
            }
        };

        if option.wanted {
            return Ok(traffic);
        }

        let others = traffic.service.unwrap_or_default().complement();
        all.with(&Traffic::service(others))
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
}

/// `values`, or all others if the option is negated.
fn selected(option: &ParsedOption<'_>, values: Ranges<u64>) -> Ranges<u64> {
    if option.wanted {
        values
    } else {
        values.complement()
    }
}

fn ports(option: &ParsedOption<'_>) -> Result<Ranges<u64>, Flaw> {
    Ok(selected(option, ranges(option.value, ':', keywords::port)?))
}

/// Translates `--ports`, which matches if the source port or the destination port is listed.
fn either_port(option: &ParsedOption<'_>) -> Result<Step, Flaw> {
    let ports = ports(option)?;
    let to = Traffic::ports(Side::To, &ports);
    let from = Traffic::ports(Side::From, &ports);
    if !option.wanted {
        return Ok(to.with(&from)?.into());
    }

    let only_from = from.with(&Traffic::ports(Side::To, &ports.complement()))?;
    Ok(Step::one_of(vec![to, only_from], true))
}

fn interface(side: Side, option: &ParsedOption<'_>) -> Result<Traffic, Flaw> {
    let pattern = match option.value.strip_suffix('+') {
        Some(start) => format!("{start}*"),
        None => option.value.into(),
    };
    Traffic::interface(side, &[pattern], option.wanted)
}

fn owner(option: &ParsedOption<'_>) -> Result<Step, Flaw> {
    let (property, ids) = match option.name {
        "socket-exists" => (Property::User, Ranges::all()),
        "gid-owner" => (
            Property::UserGroup,
            ranges(option.value, '-', keywords::user)?,
        ),
        _ => (Property::User, ranges(option.value, '-', keywords::user)?),
    };

    // Negated, it also matches the kernel's own packets, which have no owner.
    let owned = Traffic::property(property, u64::MAX, &ids)?;
    Ok(Step::one_of(vec![owned], option.wanted))
}

/// The traffic of an option that matches on a property. Any other option that is left only modifies
/// another, or has no bearing on packets, and gives `None`.
fn property_match(module: &Module<'_>, option: &ParsedOption<'_>) -> Result<Option<Traffic>, Flaw> {
    use Property::*;

    let value = option.value;
    let property =
        |property, values| Traffic::property(property, u64::MAX, &selected(option, values));
    let from_test =
        |test: PropertyMatch| Traffic::test(if option.wanted { test } else { test.opposite() });
    let number = |text: &str| parse_bits(text, u32::MAX.into());

    Ok(Some(match option.name {
        "fragment" => Traffic::flag(Fragment, option.wanted),
        "syn" => from_test(PropertyMatch::parse(TcpFlags, "syn -fin -rst -ack")?),
        "tcp-flags" => {
            let mask = flags(value)?;
            let raised = Ranges::one(flags(option.second)?);
            from_test(PropertyMatch::new(TcpFlags, mask, &raised))
        }
        "ctdir" => from_test(PropertyMatch::parse(Direction, value)?),
        "src-type" | "dst-type" => {
            let kind = match (option.name, module.has("limit-iface-in")) {
                ("src-type", true) => return Err(unsupported("a source's type on one interface")),
                ("src-type", false) => FromType,
                (_, true) => InterfaceToType,
                (_, false) => ToType,
            };
            property(kind, ranges(value, ':', |word| kind.parse_value(word))?)?
        }
        "pkt-type" => {
            let kinds = "unicast=0 host=0 broadcast=1 bcast=1 multicast=2 mcast=2 otherhost=3";
            let kind = keywords::look_up(kinds, value).ok_or_else(|| unsupported(quoted(value)))?;
            property(PacketType, Ranges::one(kind))?
        }
        "mac-source" => from_test(PropertyMatch::parse(Mac, value)?),
        "mark" => {
            let (mark, mask) = masked(value)?;
            let kind = if module.name == "mark" {
                Mark
            } else {
                ConnectionMark
            };
            let values = selected(option, Ranges::one(mark.into()));
            Traffic::property(kind, mask.into(), &values)?
        }
        "eq" => property(HopLimit, Ranges::one(number(value)?))?,
        "lt" => property(HopLimit, between(number(value)?, u64::MAX).complement())?,
        "gt" => property(HopLimit, between(0, number(value)?).complement())?,
        "length" => property(Length, ranges(value, ':', number)?)?,
        "mss" => property(Mss, ranges(value, ':', number)?.without(&Ranges::one(0)))?,
        "dscp" => property(Dscp, Ranges::one(keywords::dscp(value)?))?,
        "rt-type" => property(RoutingType, Ranges::one(number(value)?))?,
        "rt-segsleft" => property(SegmentsLeft, ranges(value, ':', number)?)?,
        _ => return Ok(None),
    }))
}

/// Translates `--state` and `--ctstate`. `DNAT` and `SNAT` are alternatives to the states beside
/// them.
fn states(module: &Module<'_>, option: &ParsedOption<'_>) -> Result<Step, Flaw> {
    let mut states = Vec::new();
    let mut translations = Vec::new();
    for word in option.value.split(',') {
        let translated = [("dnat", Property::Dnat), ("snat", Property::Snat)];
        match keyword("state", word, &translated) {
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

/// Parses a list of numbers and ranges. Either end of a range may be left out.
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

/// Parses a list of TCP flags into their bits.
fn flags(list: &str) -> Result<u64, Flaw> {
    let bit = |word: &str| {
        let bit = keywords::look_up("none=0 fin=1 syn=2 rst=4 psh=8 ack=16 urg=32 all=63", word);
        bit.map_or_else(|| parse_bits(word, 255), Ok)
    };
    list.split(',')
        .try_fold(0, |flags, word| Ok(flags | bit(word)?))
}

pub(super) fn side(word: &str) -> Result<Side, Flaw> {
    keyword("direction", word, &[("src", Side::From), ("dst", Side::To)])
}

/// Parses `VALUE` or `VALUE/MASK`.
pub(super) fn masked(text: &str) -> Result<(u32, u32), Flaw> {
    let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
    Ok((
        parse_bits(value, u32::MAX.into())? as u32,
        parse_bits(mask, u32::MAX.into())? as u32,
    ))
}
