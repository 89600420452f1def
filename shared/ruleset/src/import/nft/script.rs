//! Makes one script for nft out of a host's files, with a statement on each line.
//!
//! Includes are read in, so that they are decoded as any file is. Each rule gets its line in the
//! script as its comment, which leads from nft's listing back to the file. What only the host
//! could load is put another way.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::outline::{Statement, outline, split_keyword};
use super::{REWRITE_MARKER, is_family, made_by_iptables};
use crate::Flaw;
use crate::address::{AddressSet, parse_address};
use crate::import::parsed::{Location, Parsed, unsupported};
use crate::import::traffic::as_ports;
use crate::import::{Dump, Machine, names};

const MAX_INCLUDES: usize = 10_000;
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_MEMBERS: usize = 5_000_000;

/// At the top of a file, any other word starts a rule.
#[rustfmt::skip]
const COMMANDS: [&str; 16] = [
    "table", "chain", "set", "map", "element", "flowtable", "counter", "quota", "limit", "ct",
    "secmark", "synproxy", "flush", "delete", "destroy", "rename",
];

#[derive(Default)]
pub(super) struct Script {
    pub(super) lines: Vec<ScriptLine>,
    /// By family, table and name.
    pub(super) chains: HashMap<[String; 3], Location>,
    pub(super) dormant: HashSet<[String; 2]>,
}

/// One line of the script.
pub(super) struct ScriptLine {
    pub(super) location: Location,
    pub(super) text: String,
    pub(super) kind: LineKind,
    /// The pieces that go if nft refuses this one.
    pub(super) extent: Range<usize>,
}

pub(super) enum LineKind {
    Rule {
        /// The words before the rule itself, at the top of a file.
        head: String,
        comment: Option<String>,
        gap: Option<Flaw>,
    },
    /// The contents of a set, with the command that would add them.
    Elements {
        command: String,
        members: Vec<String>,
    },
    /// A variable, or a brace of a table or chain. Each batch of rules needs these.
    Frame,
    /// A flush or a deletion.
    Removal,
    Other,
}

struct Builder<'a> {
    machine: &'a dyn Machine,
    parsed: &'a mut Parsed,
    script: Script,
    variables: HashMap<String, Vec<String>>,
    includes: usize,
    unnamed: usize,
    /// Protocols in capitals that are also the names of chains.
    chain_names: HashSet<String>,
}

/// Where a statement stands.
#[derive(Clone, Copy)]
enum Within<'a> {
    File,
    /// With its family and name.
    Table(&'a [String; 2]),
    Chain,
    /// With the command that adds elements to it.
    Object(&'a str),
}

pub(super) fn script(
    dumps: &[&Dump],
    machine: &dyn Machine,
    parsed: &mut Parsed,
) -> Result<Script, Flaw> {
    let (script, variables, chain_names) = Default::default();
    let mut builder = Builder {
        machine,
        parsed,
        script,
        variables,
        includes: 0,
        unnamed: 0,
        chain_names,
    };

    let mut statements = Vec::new();
    for dump in dumps {
        statements.extend(builder.with_includes(outline(dump)?, 0)?);
    }

    builder.statements(statements, Within::File);
    Ok(builder.script)
}

impl Builder<'_> {
    fn with_includes(
        &mut self,
        statements: Vec<Statement>,
        depth: usize,
    ) -> Result<Vec<Statement>, Flaw> {
        let mut all = Vec::new();
        for mut statement in statements {
            let location = &statement.location;
            match split_keyword(&statement.words) {
                ("include", [pattern]) => {
                    let dumps = self
                        .machine
                        .include(&location.file, pattern.trim_matches('"'));
                    let dumps = dumps
                        .map_err(|reason| self.parsed.gap(location, reason))
                        .unwrap_or_default();
                    self.includes += dumps.len();

                    if depth == MAX_INCLUDE_DEPTH || self.includes > MAX_INCLUDES {
                        return Err(Flaw::new(
                            location.remark("the includes do not end").to_string(),
                        ));
                    }

                    for dump in dumps {
                        all.extend(self.with_includes(outline(&dump)?, depth + 1)?);
                    }

                    continue;
                }
                ("chain", [.., name]) => drop(self.chain_names.insert(name.clone())),
                _ => {}
            }

            statement.block = statement
                .block
                .map(|block| self.with_includes(block, depth))
                .transpose()?;
            all.push(statement);
        }

        Ok(all)
    }

    fn statements(&mut self, statements: Vec<Statement>, within: Within<'_>) {
        for mut statement in statements {
            self.rewrite_for_namespace(&mut statement);

            let Statement {
                location,
                words,
                block,
            } = statement;

            let (kind, rest) = split_keyword(&words);
            let kind = match (kind, within, block) {
                ("define" | "redefine" | "undefine", ..) => {
                    self.define(rest);
                    LineKind::Frame
                }
                (_, Within::File | Within::Table(_), Some(block)) => {
                    self.block(location, &words, block, within);
                    continue;
                }
                ("list" | "monitor" | "describe" | "get" | "reset" | "export", Within::File, _) => {
                    continue;
                }
                ("flush" | "delete" | "destroy", Within::File, _) => LineKind::Removal,
                ("element", Within::File, _) => {
                    let start = words
                        .iter()
                        .position(|word| word == "{" || word.starts_with('$'))
                        .unwrap_or(words.len());

                    LineKind::Elements {
                        command: words[..start].join(" "),
                        members: self.members(&words[start..]),
                    }
                }
                ("elements", Within::Object(command), _) => LineKind::Elements {
                    command: command.into(),
                    members: self.members(rest.get(1..).unwrap_or_default()),
                },
                ("flags", Within::Table(table), _) => {
                    self.script.dormant.extend(
                        rest.iter()
                            .any(|flag| flag == "dormant")
                            .then(|| table.clone()),
                    );
                    continue;
                }
                ("type" | "policy" | "comment" | "flags" | "devices", Within::Chain, _) => {
                    LineKind::Other
                }
                (_, Within::Chain, _) => self.rule(&location, &words, 0),
                (kind, Within::File, _) if !COMMANDS.contains(&kind) => {
                    let start = words.len() - rest.len() - usize::from(kind != "rule");
                    let family = words.get(start).is_some_and(|word| is_family(word));
                    self.rule(&location, &words, start + usize::from(family) + 2)
                }
                _ => LineKind::Other,
            };

            if let Some(flaw) = words
                .iter()
                .find_map(|word| octal(word))
                .filter(|_| !matches!(kind, LineKind::Rule { .. }))
            {
                self.parsed.gap(&location, flaw);
                continue;
            }

            let text = match kind {
                LineKind::Rule { .. } => format!(
                    "{} comment \"{}\"",
                    without_comment(&words).0.join(" "),
                    self.script.lines.len()
                ),
                _ => words.join(" "),
            };
            self.push(location, text, kind);
        }
    }

    fn rule(&mut self, location: &Location, words: &[String], head: usize) -> LineKind {
        // Older versions of nft list what iptables made as a comment, to the end of the line.
        let is_cut = location
            .comments
            .iter()
            .any(|comment| comment.starts_with("xt_") || comment.starts_with("match-set "));

        let gap = (is_cut || words.iter().any(|word| word == "xt")).then(made_by_iptables);
        let gap = gap.or_else(|| words.iter().find_map(|word| octal(word)));
        let tests_type = words
            .iter()
            .any(|word| word == "iiftype" || word == "oiftype");
        let gap = gap.or_else(|| tests_type.then(|| unsupported("a test of an interface's type")));

        if words.windows(2).any(|pair| {
            matches!(pair[0].as_str(), "skuid" | "skgid")
                && pair[1].contains(char::is_alphabetic)
                && !pair[1].contains("root")
        }) {
            self.parsed.note(location, "the names of users and groups are looked up on this machine; check that the host has the same numbers");
        }

        let comment = without_comment(words).1;
        LineKind::Rule {
            head: words[..head.min(words.len())].join(" "),
            comment,
            gap,
        }
    }

    fn block(
        &mut self,
        location: Location,
        words: &[String],
        mut block: Vec<Statement>,
        within: Within<'_>,
    ) {
        let (kind, rest) = split_keyword(words);
        let mut path: Vec<String> = match within {
            Within::Table(table) => table.to_vec(),
            _ if rest.first().is_some_and(|word| is_family(word)) => Vec::new(),
            _ => vec!["ip".into()],
        };
        path.extend(rest.iter().map(|word| word.trim_matches('"').to_owned()));

        let family = path.first().map_or("", String::as_str);
        if kind == "flowtable" || !matches!(family, "ip" | "ip6" | "inet") {
            let what = if kind == "flowtable" {
                "a flowtable".into()
            } else {
                format!("a table of the family {family}")
            };
            return self.parsed.gap(&location, unsupported(what));
        }

        if let (Within::Table(_), "chain", Some(name)) = (within, kind, path.last()) {
            let unnamed = self.name_chains(name, &mut block);
            self.statements(unnamed, within);
        }

        let start = self.script.lines.len();
        let brace = || {
            if matches!(kind, "table" | "chain") {
                LineKind::Frame
            } else {
                LineKind::Other
            }
        };
        self.push(location.clone(), format!("{} {{", words.join(" ")), brace());

        match (kind, &path[..]) {
            ("table", [family, name]) => {
                self.statements(block, Within::Table(&[family.clone(), name.clone()]))
            }
            ("chain", [family, table, name]) => {
                self.script
                    .chains
                    .entry([family, table, name].map(String::clone))
                    .or_insert(location.clone());
                self.statements(block, Within::Chain);
            }
            _ => self.statements(
                block,
                Within::Object(&format!("add element {}", path.join(" "))),
            ),
        }

        self.push(location, "}".into(), brace());

        // A chain or a set without one of its settings would be another thing.
        let extent = start..self.script.lines.len();
        for (at, line) in self.script.lines.iter_mut().enumerate().skip(start) {
            let is_setting =
                kind != "table" && matches!(line.kind, LineKind::Other | LineKind::Elements { .. });
            if is_setting || at == start || at + 1 == extent.end {
                line.extent = extent.clone();
            }
        }
    }

    /// nft 1.0.6 has no JSON for `jump { ... }`, so each such block becomes a chain of its own.
    fn name_chains(&mut self, parent: &str, rules: &mut [Statement]) -> Vec<Statement> {
        let mut chains = Vec::new();
        for rule in rules.iter_mut().filter(|rule| rule.block.is_some()) {
            self.unnamed += 1;
            let name = format!("{parent}_block_{}", self.unnamed);
            rule.words
                .iter_mut()
                .filter(|word| *word == "{}")
                .for_each(|word| word.clone_from(&name));

            let location = Location {
                comments: [].into(),
                ..rule.location.clone()
            };

            chains.push(Statement {
                location,
                words: vec!["chain".into(), name],
                block: rule.block.take(),
            });
        }

        chains
    }

    fn push(&mut self, location: Location, text: String, kind: LineKind) {
        let at = self.script.lines.len();
        self.script.lines.push(ScriptLine {
            location,
            text,
            kind,
            extent: at..at + 1,
        });
    }

    /// The namespace has none of the host's interfaces, and may not rewrite headers.
    fn rewrite_for_namespace(
        &mut self,
        Statement {
            words,
            location,
            block,
        }: &mut Statement,
    ) {
        let mut in_lookup = false;
        for at in 0..words.len() {
            let is_name = block.is_some() && !words.contains(&"{}".into())
                || at > 0 && matches!(words[at - 1].as_str(), "jump" | "goto" | "define" | "name");
            let is_rewrite = at > 1
                && matches!(words[at - 2].as_str(), "ip" | "ip6")
                && matches!(words[at - 1].as_str(), "dscp" | "ttl" | "hoplimit");
            let word = words[at].as_str();

            in_lookup = word == "fib"
                || in_lookup && matches!(word, "saddr" | "daddr" | "mark" | "iif" | "oif" | ".");

            match word {
                _ if is_name => {}
                "iif" | "oif" if !in_lookup => words[at] += "name",
                // nft leaves these out of its listing where a later test seems to imply them.
                "iiftype" | "oiftype"
                    if words[at + 1..]
                        .iter()
                        .take(2)
                        .any(|next| next == "loopback") =>
                {
                    words[at] = words[at].replace("type", "name");
                }
                "loopback"
                    if words[..at]
                        .iter()
                        .rev()
                        .take(2)
                        .any(|before| before.ends_with("ifname")) =>
                {
                    words[at] = "lo".into()
                }
                "icmpv6" | "ipv6-icmp" | "tcp" | "udp" | "sctp"
                    if at > 1 && words[at - 2..at] == ["ip6", "nexthdr"] =>
                {
                    words[at] = format!("{word} ip6 nexthdr {word}");
                }
                "iface_index" => words[at] = "ifname".into(),
                "TCP" | "UDP" | "ICMP" | "ICMPV6" | "ICMPv6"
                    if !self.chain_names.contains(word) =>
                {
                    words[at].make_ascii_lowercase()
                }
                "set" if is_rewrite => {
                    words[at - 2].insert_str(0, &format!("meta cpu {REWRITE_MARKER} "));
                    words[at].clear();
                }
                _ if word.contains('/') && word.contains(['.', ':']) && !word.starts_with('"') => {
                    names::addresses(word, location, self.parsed).ok();
                }
                _ => {}
            }
        }
    }

    /// Keeps the variable's name for the addresses or ports that it holds.
    fn define(&mut self, words: &[String]) {
        let joined = words.join(" ").replacen('=', " = ", 1);
        let words: Vec<String> = joined.split_whitespace().map(String::from).collect();
        let [name, _, value @ ..] = &words[..] else {
            return;
        };

        let members = self.members(value);
        let location = Location::new(&"".into(), 0, "", Vec::new());
        let address = |member: &String| {
            names::addresses(&member.replace(' ', ""), &location, &mut Parsed::default())
        };

        let port = |member: &String| {
            let (first, last) = member.split_once('-').unwrap_or((member, member));
            names::port(first.trim()).and_then(|first| Ok((first, names::port(last.trim())?)))
        };

        if let Ok(set) = members
            .iter()
            .map(address)
            .collect::<Result<AddressSet, _>>()
        {
            self.parsed.address_names.push((set, name.clone()));
        } else if let Ok(ports) = members.iter().map(port).collect() {
            self.parsed
                .port_names
                .push((as_ports(&ports), name.clone()));
        }

        self.variables.insert(name.clone(), members);
    }

    /// The members of a value, with the variables among them written out.
    fn members(&self, words: &[String]) -> Vec<String> {
        let mut members = Vec::new();
        for member in words
            .split(|word| matches!(word.as_str(), "{" | "}" | ","))
            .filter(|member| !member.is_empty())
        {
            let member = member.join(" ");
            match member
                .strip_prefix('$')
                .and_then(|name| self.variables.get(name))
            {
                Some(values) if members.len() + values.len() <= MAX_MEMBERS => {
                    members.extend(values.iter().cloned())
                }
                _ => members.push(member),
            }
        }

        members
    }
}

/// nft would read `010.1.1.1` as 8.1.1.1.
fn octal(word: &str) -> Option<Flaw> {
    let is_dotted = |part: &&str| {
        part.matches('.').count() == 3 && part.chars().all(|c| c.is_ascii_digit() || c == '.')
    };

    let is_padded = |address: &&str| {
        address
            .split('.')
            .any(|part| part.len() > 1 && part.starts_with('0'))
    };

    word.split(['-', '/', '='])
        .filter(is_dotted)
        .find(is_padded)
        .and_then(|address| parse_address(address).err())
}

fn without_comment(words: &[String]) -> (&[String], Option<String>) {
    match words {
        [rule @ .., word, comment] if word == "comment" => {
            (rule, Some(comment.trim_matches('"').into()))
        }
        _ => (words, None),
    }
}
