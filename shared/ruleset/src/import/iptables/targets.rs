//! Translates the target of an iptables rule into a step.

use std::net::IpAddr;

use super::matches::{Translator, masked, side};
use super::options::Module;
use crate::address::parse_address;
use crate::error::{Flaw, keyword, quoted};
use crate::import::keywords;
use crate::import::parsed::{NatKind, Step, translation, unsupported};
use crate::model::{Action, Effect, NatOptions, NewMark, RejectWith, parse_bits};

/// The values of `--reject-with`, without their `icmp-` or `icmp6-`.
#[rustfmt::skip]
const ANSWERS: [(&str, RejectWith); 22] = [
    ("port-unreachable", RejectWith::PortUnreachable), ("port-unreach", RejectWith::PortUnreachable),
    ("host-unreachable", RejectWith::HostUnreachable), ("host-unreach", RejectWith::HostUnreachable),
    ("addr-unreachable", RejectWith::HostUnreachable), ("addr-unreach", RejectWith::HostUnreachable),
    ("net-unreachable", RejectWith::NetUnreachable), ("net-unreach", RejectWith::NetUnreachable),
    ("no-route", RejectWith::NetUnreachable), ("admin-prohibited", RejectWith::AdminProhibited),
    ("admin-prohib", RejectWith::AdminProhibited), ("adm-prohibited", RejectWith::AdminProhibited),
    ("proto-unreachable", RejectWith::ProtocolUnreachable), ("proto-unreach", RejectWith::ProtocolUnreachable),
    ("net-prohibited", RejectWith::NetProhibited), ("net-prohib", RejectWith::NetProhibited),
    ("host-prohibited", RejectWith::HostProhibited), ("host-prohib", RejectWith::HostProhibited),
    ("policy-fail", RejectWith::PolicyFail), ("reject-route", RejectWith::RejectRoute),
    ("tcp-reset", RejectWith::TcpReset), ("tcp-rst", RejectWith::TcpReset),
];

impl Translator<'_> {
    pub(super) fn target(&mut self, modules: &[Module<'_>]) -> Result<(), Flaw> {
        let mut steps = Vec::new();
        for module in modules {
            if let Some(chain) = module.value("jump") {
                steps.push(Step::act(Action::Jump(chain.into())));
            }
            if let Some(chain) = module.value("goto") {
                steps.push(Step::act(Action::Goto(chain.into())));
            }

            if module.is_target() {
                steps.push(self.step(module)?);
            }
        }

        if steps.len() > 1 {
            return Err(Flaw::new("the rule has more than one target"));
        }

        self.steps.extend(steps);

        Ok(())
    }

    fn step(&mut self, target: &Module<'_>) -> Result<Step, Flaw> {
        let incomplete = || Flaw::new(format!("the target {} lacks an option", target.name));
        let needed = |name| target.value(name).ok_or_else(incomplete);
        let effect = match target.name {
            "ACCEPT" => return Ok(Step::act(Action::Accept)),
            "DROP" => return Ok(Step::act(Action::Drop)),
            "RETURN" => return Ok(Step::act(Action::Return)),
            "REJECT" => return reject(target),
            "LOG" | "NFLOG" | "ULOG" => {
                self.parsed.note_logging(self.location);
                return Ok(Step::Log(target.value("prefix").map(String::from)));
            }
            "MASQUERADE" => return translate(NatKind::Masquerade, target),
            "REDIRECT" => return translate(NatKind::Redirect, target),
            "SNAT" => return translate(NatKind::Snat, target),
            "DNAT" => return translate(NatKind::Dnat, target),
            "MARK" => mark(target).map(|(mask, to)| Effect::Mark { mask, to })?,
            "CONNMARK" if target.has("restore-mark") => Effect::Mark {
                mask: copied_bits(target)?,
                to: NewMark::Other,
            },
            "CONNMARK" if target.has("save-mark") => Effect::ConnectionMark {
                mask: copied_bits(target)?,
                to: NewMark::Other,
            },
            "CONNMARK" => mark(target).map(|(mask, to)| Effect::ConnectionMark { mask, to })?,
            "CT" if !target.has("notrack") => Effect::Helper(needed("helper")?.into()),
            "CT" | "NOTRACK" => Effect::Untrack,
            "TRACE" => Effect::Trace,
            "TCPMSS" if target.has("clamp-mss-to-pmtu") => Effect::ClampMss(None),
            "TCPMSS" => Effect::ClampMss(Some(parse_bits(needed("set-mss")?, 0xffff)? as u16)),
            "DSCP" => Effect::Dscp(keywords::dscp(needed("set-dscp")?)? as u8),
            "TTL" | "HL" => Effect::HopLimit(parse_bits(needed("set")?, 255)? as u8),
            // `SET` is the only target left.
            _ => {
                let (Some(option), false) = (target.get("add-set"), target.has("del-set")) else {
                    return Err(unsupported("deleting from a set"));
                };
                let added = self
                    .sets
                    .added(option.value, side(option.second)?, self.parsed)?;

                Effect::Remember {
                    list: added.list,
                    side: added.side,
                    refresh: target.has("exist"),
                }
            }
        };

        Ok(Step::Effect(effect))
    }
}

fn reject(target: &Module<'_>) -> Result<Step, Flaw> {
    let word = target.value("reject-with").unwrap_or("port-unreach");
    let word = word.to_ascii_lowercase();
    let word = word
        .trim_start_matches("icmp6-")
        .trim_start_matches("icmp-");

    let answer = keyword("answer", word, &ANSWERS)?;
    Ok(Step::Act(Action::Reject, answer, NatOptions::default()))
}

/// The bits that `MARK` or `CONNMARK` changes, and their new value.
fn mark(target: &Module<'_>) -> Result<(u32, NewMark), Flaw> {
    let option = target
        .options
        .iter()
        .find(|option| option.name.ends_with("mark"));

    let option = option.ok_or_else(|| Flaw::new("the target lacks its mark"))?;
    let (value, mask) = masked(option.value)?;
    let (value, mask) = match option.name {
        "set-mark" => (value, mask | value),
        "and-mark" => (0, !value),
        "or-mark" => (value, value),
        _ if value & !mask != 0 => return Err(unsupported("flipping the bits of a mark")),
        _ => (value, mask),
    };

    Ok((mask, NewMark::Value(value)))
}

/// The bits that `--save-mark` or `--restore-mark` copies.
fn copied_bits(target: &Module<'_>) -> Result<u32, Flaw> {
    let mask = |name| {
        masked(
            target
                .value(name)
                .or(target.value("mask"))
                .unwrap_or("0xffffffff"),
        )
    };

    match (mask("nfmask")?.0, mask("ctmask")?.0) {
        (packet, connection) if packet == connection => Ok(packet),
        _ => Err(unsupported("copying a mark with two different masks")),
    }
}

fn translate(kind: NatKind, target: &Module<'_>) -> Result<Step, Flaw> {
    let to = target.value("to").unwrap_or_default();
    let (address, ports) = match kind {
        NatKind::Snat | NatKind::Dnat => split_target(to)?,
        NatKind::Masquerade | NatKind::Redirect => (None, to),
    };

    let (first, last) = ports.split_once(['-', ':']).unwrap_or((ports, ports));
    let ports = match ports {
        "" => None,
        _ => Some((keywords::port(first)? as u16, keywords::port(last)? as u16)),
    };

    let mapping = NatOptions {
        source_ports: None,
        random: target.has("random"),
        persistent: target.has("persistent"),
    };

    translation(kind, address, ports, mapping)
}

/// Splits `ADDRESS`, `ADDRESS:PORTS` or `[ADDRESS]:PORTS`.
fn split_target(text: &str) -> Result<(Option<IpAddr>, &str), Flaw> {
    let (address, ports) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, ports)) => (address, ports.trim_start_matches(':')),
        None if text.matches(':').count() == 1 => text.split_once(':').unwrap_or_default(),
        None => (text, ""),
    };

    match address.split_once('-') {
        _ if address.is_empty() => Ok((None, ports)),
        Some((first, last)) if first != last => Err(unsupported(format!(
            "translating to the range {}",
            quoted(address)
        ))),
        range => Ok((
            Some(parse_address(range.map_or(address, |(first, _)| first))?),
            ports,
        )),
    }
}
