//! The less common keys of a rule: properties, limits, recent lists and effects.

use super::reader::{Fields, Node, Reader};
use super::terms::check_object_name;
use crate::address::{AddressRange, AddressSet};
use crate::error::{Flaw, keyword, quoted};
use crate::model::{
    Action, Connections, CountKey, Effect, HELPERS, Limit, Match, NatOptions, NewMark, Property,
    PropertyMatch, Recent, RejectWith, Rule, Side, Unit, parse_bits,
};
use crate::service::{parse_number, parse_range};
use crate::{ENDED_MARK, Origin};

#[rustfmt::skip]
pub(super) const EXTRA_KEYS: &[&str] = &[
    "log", "limit", "connections", "recent", "reject_with", "source_ports", "random", "persistent",
    "notrack", "set_mark", "set_connection_mark", "set_dscp", "set_hop_limit", "clamp_mss",
    "helper", "remember", "forget", "nftrace",
];
const COUNT_BY_KEYS: &[&str] = &["per", "ipv4_prefix", "ipv6_prefix"];

type EffectParser = fn(&str) -> Result<Effect, Flaw>;

/// The effects whose key takes one word or number.
const EFFECT_PARSERS: [(&str, EffectParser); 6] = [
    ("set_mark", parse_set_mark),
    ("set_connection_mark", parse_set_connection_mark),
    ("set_dscp", parse_set_dscp),
    ("set_hop_limit", parse_set_hop_limit),
    ("clamp_mss", parse_clamp_mss),
    ("helper", parse_helper),
];

/// A recent list as `recent`, `remember` or `forget` names it.
struct RecentList<'n> {
    list: String,
    side: Side,
    /// The whole table, for the keys that only one of the three has.
    fields: Fields<'n>,
}

impl Reader<'_> {
    /// Reads the keys in [`Property::NAMES`], and `original_to`.
    pub(super) fn properties(&mut self, fields: &Fields<'_>) -> Vec<Match> {
        let mut matches = Vec::new();
        for (key, property) in Property::NAMES {
            let Some(node) = fields.get(key) else {
                continue;
            };

            let property_match = match node.get_ref().as_bool() {
                Some(value) => PropertyMatch::parse(property, &value.to_string()),
                None => {
                    let terms = self.terms(node, |text| PropertyMatch::parse(property, text));
                    let terms = terms.into_iter().map(|term| (term.excluded, term.atom));
                    PropertyMatch::combine(property, &terms.collect::<Vec<_>>())
                }
            };
            matches.extend(
                self.ok_or_report(node.span(), property_match)
                    .map(Match::Property),
            );
        }

        if let Some(node) = fields.get("original_to") {
            let terms = self.terms(node, parse_addresses);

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
                self.report(
                    node.span(),
                    Flaw::new("only the action `reject` sends an answer"),
                );
            }

            rule.answer = self
                .keyword(node, "answer", &RejectWith::NAMES)
                .unwrap_or_default();
        }

        let ports = fields.get("source_ports");
        rule.mapping = NatOptions {
            source_ports: ports
                .and_then(|node| self.parsed(node, |text| parse_range(text, "port"))),
            random: self.flag(fields, "random"),
            persistent: self.flag(fields, "persistent"),
        };

        rule.effects = self.effects(fields, &rule.origin);

        fields
            .list("recent")
            .iter()
            .filter_map(|node| self.recent(node, &rule.origin))
            .collect()
    }

    fn limit(&mut self, node: &Node<'_>, rule: &mut Rule) -> Option<Limit> {
        if !node.get_ref().is_table() {
            return self.parsed(node, parse_rate);
        }

        let fields = self.fields(node, &[&["rate", "burst", "over", "shared"], COUNT_BY_KEYS]);
        let rate = self.required(&fields, "rate", "\"10/second\"")?;
        let limit = self.parsed(rate, parse_rate)?;
        rule.bucket = fields
            .get("shared")
            .and_then(|node| self.private_name(node, &rule.origin));

        Some(Limit {
            burst: self.number(&fields, "burst").unwrap_or(limit.burst),
            per: self.count_key(&fields),
            over: self.flag(&fields, "over"),
            ..limit
        })
    }

    fn connections(&mut self, node: &Node<'_>) -> Option<Connections> {
        if !node.get_ref().is_table() {
            return Some(Connections {
                count: self.integer(node)?,
                per: CountKey::default(),
                over: false,
            });
        }

        let fields = self.fields(node, &[&["count", "over"], COUNT_BY_KEYS]);
        let count = self.required(&fields, "count", "10")?;
        let count = self.integer(count)?;
        Some(Connections {
            count,
            per: self.count_key(&fields),
            over: self.flag(&fields, "over"),
        })
    }

    fn count_key(&mut self, fields: &Fields<'_>) -> CountKey {
        let known = ["rule", "source", "destination", "port"].map(|word| (word, word));
        let nodes = fields.list("per");
        let words: Vec<&str> = nodes
            .iter()
            .filter_map(|node| self.keyword(node, "scope", &known))
            .collect();

        CountKey {
            source: words.contains(&"source"),
            destination: words.contains(&"destination"),
            port: words.contains(&"port"),
            ipv4_prefix: self.number(fields, "ipv4_prefix"),
            ipv6_prefix: self.number(fields, "ipv6_prefix"),
        }
    }

    /// Reads the name of a recent list or shared limit. A group's get its name as a prefix, so that
    /// only its own rules can use them.
    fn private_name(&mut self, node: &Node<'_>, origin: &Origin) -> Option<String> {
        self.parsed(node, |name| {
            check_object_name(name)?;
            Ok(match origin {
                Origin::Group(group) => format!("{group}/{name}"),
                _ => name.to_owned(),
            })
        })
    }

    /// Reads a recent list's name, or a table with that and `keys`.
    fn recent_list<'n>(
        &mut self,
        node: &'n Node<'n>,
        keys: &[&str],
        origin: &Origin,
    ) -> Option<RecentList<'n>> {
        if !node.get_ref().is_table() {
            return Some(RecentList {
                list: self.private_name(node, origin)?,
                side: Side::From,
                fields: Fields::none(),
            });
        }

        let fields = self.fields(node, &[&["list", "address"], keys]);
        let list = self.required(&fields, "list", "\"knocked\"")?;
        let side = fields
            .get("address")
            .and_then(|node| self.keyword(node, "address", &Side::NAMES));

        Some(RecentList {
            list: self.private_name(list, origin)?,
            side: side.unwrap_or(Side::From),
            fields,
        })
    }

    fn recent(&mut self, node: &Node<'_>, origin: &Origin) -> Option<Match> {
        let RecentList { list, side, fields } =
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

    /// The rule's effects, in the order in which they are applied.
    fn effects(&mut self, fields: &Fields<'_>, origin: &Origin) -> Vec<Effect> {
        let mut effects = Vec::new();
        if self.flag(fields, "notrack") {
            effects.push(Effect::Untrack);
        }

        for (key, parse) in EFFECT_PARSERS {
            if let Some(node) = fields.get(key) {
                effects.extend(self.parsed(node, parse));
            }
        }

        for node in fields.list("forget") {
            if let Some(RecentList { list, side, .. }) = self.recent_list(node, &[], origin) {
                effects.push(Effect::Forget { list, side });
            }
        }

        for node in fields.list("remember") {
            if let Some(RecentList { list, side, fields }) =
                self.recent_list(node, &["refresh"], origin)
            {
                let refresh = fields.get("refresh").is_none() || self.flag(&fields, "refresh");
                effects.push(Effect::Remember {
                    list,
                    side,
                    refresh,
                });
            }
        }

        if self.flag(fields, "nftrace") {
            effects.push(Effect::Trace);
        }

        effects
    }
}

fn parse_addresses(text: &str) -> Result<AddressSet, Flaw> {
    if text.eq_ignore_ascii_case("any") {
        return Ok(AddressSet::all());
    }
    Ok(AddressSet::from_iter([AddressRange::parse(text)?]))
}

fn parse_set_mark(text: &str) -> Result<Effect, Flaw> {
    let (mask, to) = parse_mark(text, "connection")?;
    Ok(Effect::Mark { mask, to })
}

fn parse_set_connection_mark(text: &str) -> Result<Effect, Flaw> {
    let (mask, to) = parse_mark(text, "packet")?;
    Ok(Effect::ConnectionMark {
        mask: mask & !ENDED_MARK,
        to,
    })
}

fn parse_set_dscp(text: &str) -> Result<Effect, Flaw> {
    Ok(Effect::Dscp(parse_bits(text, 63)? as u8))
}

fn parse_set_hop_limit(text: &str) -> Result<Effect, Flaw> {
    parse_number(text, "hop limit").map(Effect::HopLimit)
}

fn parse_clamp_mss(text: &str) -> Result<Effect, Flaw> {
    if text.eq_ignore_ascii_case("path") {
        return Ok(Effect::ClampMss(None));
    }
    let size = parse_number(text, "size or `path`")?;
    Ok(Effect::ClampMss(Some(size)))
}

fn parse_helper(text: &str) -> Result<Effect, Flaw> {
    let helpers = HELPERS.map(|(name, _)| (name, name));
    keyword("helper", text, &helpers).map(|name| Effect::Helper(name.into()))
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
        per: CountKey::default(),
        over: false,
    })
}
