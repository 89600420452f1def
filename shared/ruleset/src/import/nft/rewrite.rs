//! Rewrites a statement so that nft can load it in an empty namespace, and lists all of it.
//!
//! The namespace has none of the host's interfaces, so they are matched by name and not by index.
//! It may not rewrite headers, so such a statement is disguised as a match.

use std::collections::HashSet;

use super::REWRITE_MARKER;
use super::outline::{ANONYMOUS_CHAIN, Statement};
use crate::import::keywords;
use crate::import::parsed::Parsed;

/// Rewrites the words of `statement`. A protocol in capitals is put in lower case, unless it is one
/// of the `chain_names`.
pub(super) fn rewrite_for_namespace(
    statement: &mut Statement,
    chain_names: &HashSet<String>,
    parsed: &mut Parsed,
) {
    let Statement {
        words,
        location,
        block,
    } = statement;
    let is_heading = block.is_some() && !words.iter().any(|word| word == ANONYMOUS_CHAIN);
    if is_heading {
        return;
    }

    let mut in_lookup = false;
    for at in 0..words.len() {
        let before = &words[..at];
        let after = &words[at + 1..];
        let word = words[at].as_str();
        let follows = |distance: usize, wanted: &[&str]| {
            at >= distance && wanted.contains(&before[at - distance].as_str())
        };

        // In `fib saddr . iif`, the `iif` is no match on an interface.
        in_lookup = word == "fib"
            || in_lookup && matches!(word, "saddr" | "daddr" | "mark" | "iif" | "oif" | ".");

        match word {
            _ if follows(1, &["jump", "goto", "define", "name"]) => {}
            "iif" | "oif" if !in_lookup => words[at] += "name",
            "iface_index" => words[at] = "ifname".into(),
            // nft leaves these out of its listing where a later match seems to imply them.
            "iiftype" | "oiftype" if after.iter().take(2).any(|next| next == "loopback") => {
                words[at] = word.replace("type", "name");
            }
            "loopback"
                if before
                    .iter()
                    .rev()
                    .take(2)
                    .any(|key| key.ends_with("ifname")) =>
            {
                words[at] = "lo".into();
            }
            "icmpv6" | "ipv6-icmp" | "tcp" | "udp" | "sctp"
                if follows(2, &["ip6"]) && follows(1, &["nexthdr"]) =>
            {
                words[at] = format!("{word} ip6 nexthdr {word}");
            }
            "TCP" | "UDP" | "ICMP" | "ICMPV6" | "ICMPv6" if !chain_names.contains(word) => {
                words[at].make_ascii_lowercase();
            }
            "set" if follows(2, &["ip", "ip6"]) && follows(1, &["dscp", "ttl", "hoplimit"]) => {
                words[at - 2].insert_str(0, &format!("meta cpu {REWRITE_MARKER} "));
                words[at].clear();
            }
            // A prefix is parsed only for the note about host bits, which the listing lacks.
            _ if word.contains('/') && word.contains(['.', ':']) && !word.starts_with('"') => {
                keywords::addresses(word, location, parsed).ok();
            }
            _ => {}
        }
    }
}
