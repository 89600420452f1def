//! The less common keys of a rule: properties, limits, recent lists and effects.

use super::reader::{Fields, Node, Reader};
use super::terms::check_object_name;
use crate::address::{AddressRange, AddressSet};
use crate::error::{Flaw, keyword, quoted};
use crate::model::{
    Action, Answer, Connections, Effect, HELPERS, Limit, Mapping, Match, NewMark, Property, Recent,
    Rule, Scope, Side, Test, Unit, parse_bits,
};
use crate::service::{parse_number, parse_range};
use crate::{ENDED_MARK, Origin};

#[rustfmt::skip]
pub(super) const EXTRA_KEYS: &[&str] = &[
    "log", "limit", "connections", "recent", "reject_with", "source_ports", "random", "persistent",
    "notrack", "set_mark", "set_connection_mark", "set_dscp", "set_hop_limit", "clamp_mss",
    "helper", "remember", "forget", "nftrace",
];
const SCOPE_KEYS: &[&str] = &["per", "ipv4_prefix", "ipv6_prefix"];

impl Reader<'_> {
    pub(super) fn properties(&mut self, fields: &Fields<'_>) -> Vec<Match> {
        let mut matches = Vec::new();
        for (key, property) in Property::NAMES {
            let Some(node) = fields.get(key) else {
                continue;
            };

            let test = match node.get_ref().as_bool() {
                Some(value) => Test::parse(property, &value.to_string()),
                None => {
                    let terms = self.terms(node, |text| Test::parse(property, text));
                    let terms = terms.into_iter().map(|term| (term.excluded, term.atom));
                    Test::combine(property, &terms.collect::<Vec<_>>())
                }
            };
            matches.extend(self.accept(node.span(), test).map(Match::Property));
        }

        if let Some(node) = fields.get("original_to") {
            let terms = self.terms(node, |text| match text.eq_ignore_ascii_case("any") {
                true => Ok(AddressSet::all()),
                false => Ok([AddressRange::parse(text)?].into_iter().collect()),
            });

            let [wanted, unwanted]: [AddressSet; 2] = [false, true].map(|excluded| {
                let terms = terms.iter().filter(|term| term.excluded == excluded);
                terms.flat_map(|term| term.atom.ranges()).collect()
            });
            matches.push(Match::OriginalTo(wanted.without(&unwanted)));
        }

        matches
    }

    /// Reads the [`EXTRA_KEYS`] into the rule, and returns the matches among them.
    pub(super) fn extras(&mut self, fields: &Fields<'_>, rule: &mut Rule) -> Vec<Match> {
        match fields.get("log") {
            Some(node) if node.get_ref().is_table() => {
                let fields = self.fields(node, &[&["prefix"]]);
                let prefix = self.required(&fields, "prefix", "\"dropped\"");
                rule.log = true;
                rule.log_prefix = prefix.and_then(|node| self.text(node)).map(String::from);
            }
            _ => rule.log = self.flag(fields, "log"),
        }

        if let Some(node) = fields.get("limit") {
            rule.limit = self.limit(node, rule);
        }

        rule.connections = fields
            .get("connections")
            .and_then(|node| self.connections(node));

        if let Some(node) = fields.get("reject_with") {
            if rule.action != Action::Reject {
                self.refuse(
                    node.span(),
                    Flaw::new("only the action `reject` sends an answer"),
                );
            }

            rule.answer = self
                .keyword(node, "answer", &Answer::NAMES)
                .unwrap_or_default();
        }

        let ports = fields.get("source_ports");
        rule.mapping = Mapping {
            source_ports: ports
                .and_then(|node| self.parsed(node, |text| parse_range(text, "port"))),
            random: self.flag(fields, "random"),
            persistent: self.flag(fields, "persistent"),
        };

        rule.effects = self.effects(fields, &rule.origin);
        let tests = fields.get("recent").map(Self::list).unwrap_or_default();
        tests
            .iter()
            .filter_map(|node| self.recent(node, &rule.origin))
            .collect()
    }

    fn flag(&mut self, fields: &Fields<'_>, key: &str) -> bool {
        fields
            .get(key)
            .and_then(|node| self.boolean(node))
            .unwrap_or(false)
    }

    fn number<T: TryFrom<i64>>(&mut self, fields: &Fields<'_>, key: &str) -> Option<T> {
        self.integer(fields.get(key)?)
    }

    fn limit(&mut self, node: &Node<'_>, rule: &mut Rule) -> Option<Limit> {
        if !node.get_ref().is_table() {
            return self.parsed(node, parse_rate);
        }

        let fields = self.fields(node, &[&["rate", "burst", "over", "shared"], SCOPE_KEYS]);
        let rate = self.required(&fields, "rate", "\"10/second\"")?;
        let limit = self.parsed(rate, parse_rate)?;
        rule.bucket = fields
            .get("shared")
            .and_then(|node| self.private_name(node, &rule.origin));

        Some(Limit {
            burst: self.number(&fields, "burst").unwrap_or(limit.burst),
            per: self.scope(&fields),
            over: self.flag(&fields, "over"),
            ..limit
        })
    }

    fn connections(&mut self, node: &Node<'_>) -> Option<Connections> {
        if !node.get_ref().is_table() {
            return Some(Connections {
                count: self.integer(node)?,
                per: Scope::default(),
                over: false,
            });
        }

        let fields = self.fields(node, &[&["count", "over"], SCOPE_KEYS]);
        let count = self.required(&fields, "count", "10")?;
        let count = self.integer(count)?;
        Some(Connections {
            count,
            per: self.scope(&fields),
            over: self.flag(&fields, "over"),
        })
    }

    fn scope(&mut self, fields: &Fields<'_>) -> Scope {
        let known = ["rule", "source", "destination", "port"].map(|word| (word, word));
        let nodes = fields.get("per").map(Self::list).unwrap_or_default();
        let words: Vec<&str> = nodes
            .iter()
            .filter_map(|node| self.keyword(node, "scope", &known))
            .collect();

        Scope {
            source: words.contains(&"source"),
            destination: words.contains(&"destination"),
            port: words.contains(&"port"),
            ipv4_prefix: self.number(fields, "ipv4_prefix"),
            ipv6_prefix: self.number(fields, "ipv6_prefix"),
        }
    }

    /// The name of something that only the rules of one group or firewall share.
    fn private_name(&mut self, node: &Node<'_>, origin: &Origin) -> Option<String> {
        self.parsed(node, |name| {
            check_object_name(name)?;
            Ok(match origin {
                Origin::Group(group) => format!("{group}/{name}"),
                _ => name.to_owned(),
            })
        })
    }

    /// A recent list's name, or a table with that and `keys`.
    fn recent_list<'n>(
        &mut self,
        node: &'n Node<'n>,
        keys: &[&str],
        origin: &Origin,
    ) -> Option<(String, Side, Fields<'n>)> {
        if !node.get_ref().is_table() {
            return Some((self.private_name(node, origin)?, Side::From, Fields::none()));
        }

        let fields = self.fields(node, &[&["list", "address"], keys]);
        let list = self.required(&fields, "list", "\"knocked\"")?;
        let side = fields
            .get("address")
            .and_then(|node| self.keyword(node, "address", &Side::NAMES));

        Some((
            self.private_name(list, origin)?,
            side.unwrap_or(Side::From),
            fields,
        ))
    }

    fn recent(&mut self, node: &Node<'_>, origin: &Origin) -> Option<Match> {
        let (list, side, fields) =
            self.recent_list(node, &["seconds", "hits", "absent"], origin)?;
        let seconds = self.number(&fields, "seconds");
        let hits = self.number(&fields, "hits");

        let listed = Match::Recent(Recent {
            list,
            side,
            seconds,
            hits: hits.unwrap_or(1),
        });

        Some(if self.flag(&fields, "absent") {
            Match::Not(Box::new(listed))
        } else {
            listed
        })
    }

    fn effects(&mut self, fields: &Fields<'_>, origin: &Origin) -> Vec<Effect> {
        let mut effects = Vec::new();
        effects.extend(self.flag(fields, "notrack").then_some(Effect::Untrack));
        let mut parsed = |key: &str, parse: &dyn Fn(&str) -> Result<Effect, Flaw>| {
            effects.extend(fields.get(key).and_then(|node| self.parsed(node, parse)));
        };
        parsed("set_mark", &|text| {
            parse_mark(text, "connection").map(|(mask, to)| Effect::Mark { mask, to })
        });

        parsed("set_connection_mark", &|text| {
            let (mask, to) = parse_mark(text, "packet")?;
            Ok(Effect::ConnectionMark {
                mask: mask & !ENDED_MARK,
                to,
            })
        });

        parsed("set_dscp", &|text| {
            Ok(Effect::Dscp(parse_bits(text, 63)? as u8))
        });
        parsed("set_hop_limit", &|text| {
            parse_number(text, "hop limit").map(Effect::HopLimit)
        });

        parsed(
            "clamp_mss",
            &|text| match text.eq_ignore_ascii_case("path") {
                true => Ok(Effect::ClampMss(None)),
                false => Ok(Effect::ClampMss(Some(parse_number(
                    text,
                    "size or `path`",
                )?))),
            },
        );

        parsed("helper", &|text| {
            let helpers = HELPERS.map(|(name, _)| (name, name));
            keyword("helper", text, &helpers).map(|name| Effect::Helper(name.into()))
        });

        for node in fields.get("forget").map(Self::list).unwrap_or_default() {
            let list = self.recent_list(node, &[], origin);
            effects.extend(list.map(|(list, side, _)| Effect::Forget { list, side }));
        }

        for node in fields.get("remember").map(Self::list).unwrap_or_default() {
            if let Some((list, side, fields)) = self.recent_list(node, &["refresh"], origin) {
                let refresh = fields.get("refresh").is_none() || self.flag(&fields, "refresh");
                effects.push(Effect::Remember {
                    list,
                    side,
                    refresh,
                });
            }
        }

        effects.extend(self.flag(fields, "nftrace").then_some(Effect::Trace));
        effects
    }
}

/// A number or the word for the `other` mark, with or without `/MASK`.
fn parse_mark(text: &str, other: &str) -> Result<(u32, NewMark), Flaw> {
    let bits = |text| parse_bits(text, u32::MAX.into()).map(|bits| bits as u32);
    let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
    if value.trim().eq_ignore_ascii_case(other) {
        return Ok((bits(mask)?, NewMark::Other));
    }

    let help = format!("write a number, NUMBER/MASK, or \"{other}\" to copy that mark");
    Ok((
        bits(mask)?,
        NewMark::Value(bits(value).map_err(|flaw| flaw.help(help))?),
    ))
}

pub(crate) fn parse_rate(text: &str) -> Result<Limit, Flaw> {
    let (rate, unit) = text.split_once('/').ok_or_else(|| {
        Flaw::new(format!("{} is not a rate", quoted(text))).help("write it as in \"10/second\"")
    })?;
    let unit = match unit.trim().to_ascii_lowercase().as_str() {
        "s" | "sec" => Unit::Second,
        "m" | "min" => Unit::Minute,
        "h" => Unit::Hour,
        "d" => Unit::Day,
        unit => keyword("unit", unit, &Unit::NAMES)?,
    };

    let rate = parse_number(rate, "rate")?;
    Ok(Limit {
        rate,
        unit,
        burst: 5,
        per: Scope::default(),
        over: false,
    })
}
