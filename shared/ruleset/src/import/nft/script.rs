//! Makes one script for nft out of a host's files, with a statement on each line.
//!
//! Includes are read in, so that they are decoded as any file is. Each rule gets the index of its
//! line as its comment, which leads from nft's listing back to the file. What only the host could
//! load is rewritten by `rewrite`.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::command::{Command, ElementTarget};
use super::outline::{ANONYMOUS_CHAIN, Statement, outline, split_keyword};
use super::rewrite::rewrite_for_namespace;
use super::{is_family, made_by_iptables};
use crate::Flaw;
use crate::address::{AddressSet, parse_address};
use crate::import::parsed::{Location, Parsed, unsupported};
use crate::import::traffic::as_ports;
use crate::import::{Dump, Machine, keywords};

const MAX_INCLUDES: usize = 10_000;
const MAX_INCLUDE_DEPTH: usize = 16;
/// The most members that variables are expanded to in one value.
const MAX_MEMBERS: usize = 5_000_000;

/// The keywords of the commands that are no rule. At the top of a file, any other word starts a
/// rule.
#[rustfmt::skip]
const COMMANDS: [&str; 16] = [
    "table", "chain", "set", "map", "element", "flowtable", "counter", "quota", "limit", "ct",
    "secmark", "synproxy", "flush", "delete", "destroy", "rename",
];

#[derive(Default)]
pub(super) struct Script {
    pub(super) lines: Vec<ScriptLine>,
    /// Where each chain is declared, by family, table and name.
    pub(super) chains: HashMap<[String; 3], Location>,
    /// The dormant tables, by family and name.
    pub(super) dormant: HashSet<[String; 2]>,
}

/// One line of the script.
pub(super) struct ScriptLine {
    pub(super) location: Location,
    /// Empty once the line has been taken out.
    pub(super) text: String,
    pub(super) kind: LineKind,
    /// The lines that are taken out if nft refuses this one.
    pub(super) extent: Range<usize>,
}

pub(super) enum LineKind {
    Rule {
        /// The words before the rule itself, at the top of a file.
        head: String,
        comment: Option<String>,
        gap: Option<Flaw>,
        /// Whether nft has refused it, so that its text is now a placeholder.
        is_placeholder: bool,
    },
    /// The elements of a set.
    Elements {
        set: ElementTarget,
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
    /// How many files have been included.
    includes: usize,
    /// How many anonymous chains have been named.
    unnamed: usize,
    /// The names of all chains.
    chain_names: HashSet<String>,
}

/// Where a statement stands.
#[derive(Clone, Copy)]
enum Within<'a> {
    File,
    /// A table, with its family and name.
    Table(&'a [String; 2]),
    Chain,
    /// A set or another object, with the way to add elements to it.
    Object(&'a ElementTarget),
}

pub(super) fn script(
    dumps: &[&Dump],
    machine: &dyn Machine,
    parsed: &mut Parsed,
) -> Result<Script, Flaw> {
    let mut builder = Builder {
        machine,
        parsed,
        script: Script::default(),
        variables: HashMap::new(),
        includes: 0,
        unnamed: 0,
        chain_names: HashSet::new(),
    };

    let mut statements = Vec::new();
    for dump in dumps {
        statements.extend(builder.with_includes(outline(dump)?, 0)?);
    }

    builder.statements(statements, Within::File);
    Ok(builder.script)
}

impl Builder<'_> {
    /// Replaces each `include` by the statements of its files.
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
                    let dumps = dumps.unwrap_or_else(|reason| {
                        self.parsed.gap(location, reason);
                        Vec::new()
                    });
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
                ("chain", [.., name]) => {
                    self.chain_names.insert(name.clone());
                }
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
            rewrite_for_namespace(&mut statement, &self.chain_names, self.parsed);

            let Statement {
                location,
                words,
                block,
            } = statement;
            let is_variable = matches!(split_keyword(&words).0, "define" | "redefine" | "undefine");

            match (within, block) {
                _ if is_variable => {
                    self.define(split_keyword(&words).1);
                    self.add_line(location, &words, LineKind::Frame);
                }
                (Within::File | Within::Table(_), Some(block)) => {
                    self.block(location, &words, block, within)
                }
                _ => {
                    if let Some(kind) = self.classify(&location, &words, within) {
                        self.add_line(location, &words, kind);
                    }
                }
            }
        }
    }

    /// The kind of line for a statement without a block, or `None` if nft is not to see it.
    fn classify(
        &mut self,
        location: &Location,
        words: &[String],
        within: Within<'_>,
    ) -> Option<LineKind> {
        let (keyword, rest) = split_keyword(words);
        Some(match (keyword, within) {
            ("list" | "monitor" | "describe" | "get" | "reset" | "export", Within::File) => {
                return None;
            }
            ("flush" | "delete" | "destroy", Within::File) => LineKind::Removal,
            ("element", Within::File) => {
                let start = words
                    .iter()
                    .position(|word| word == "{" || word.starts_with('$'))
                    .unwrap_or(words.len());

                LineKind::Elements {
                    set: ElementTarget::Written(words[..start].to_vec()),
                    members: self.members(&words[start..]),
                }
            }
            ("elements", Within::Object(set)) => LineKind::Elements {
                set: set.clone(),
                members: self.members(rest.get(1..).unwrap_or_default()),
            },
            ("flags", Within::Table(table)) => {
                if rest.iter().any(|flag| flag == "dormant") {
                    self.script.dormant.insert(table.clone());
                }
                return None;
            }
            ("type" | "policy" | "comment" | "flags" | "devices", Within::Chain) => LineKind::Other,
            (_, Within::Chain) => self.rule(location, words, 0),
            (_, Within::File) if !COMMANDS.contains(&keyword) => {
                // The rule itself follows an optional family, a table and a chain.
                let start = words.len() - rest.len() - usize::from(keyword != "rule");
                let family = words.get(start).is_some_and(|word| is_family(word));
                self.rule(location, words, start + usize::from(family) + 2)
            }
            _ => LineKind::Other,
        })
    }

    fn add_line(&mut self, location: Location, words: &[String], kind: LineKind) {
        if matches!(kind, LineKind::Rule { .. }) {
            let (words, _) = without_comment(words);
            let index = self.script.lines.len();
            self.push(location, Command::Rule { words, index }.to_string(), kind);
        } else if let Some(flaw) = words.iter().find_map(|word| octal(word)) {
            self.parsed.gap(&location, flaw);
        } else {
            self.push(location, words.join(" "), kind);
        }
    }

    /// The kind of line for a rule, of which the first `head` words name its chain.
    fn rule(&mut self, location: &Location, words: &[String], head: usize) -> LineKind {
        // Older versions of nft list what iptables made as a comment, to the end of the line.
        let is_cut = location
            .comments
            .iter()
            .any(|comment| comment.starts_with("xt_") || comment.starts_with("match-set "));

        let has = |wanted: &str| words.iter().any(|word| word == wanted);
        let gap = if is_cut || has("xt") {
            Some(made_by_iptables())
        } else if let Some(flaw) = words.iter().find_map(|word| octal(word)) {
            Some(flaw)
        } else if has("iiftype") || has("oiftype") {
            Some(unsupported("a test of an interface's type"))
        } else {
            None
        };

        let names_user = words.windows(2).any(|pair| {
            matches!(pair[0].as_str(), "skuid" | "skgid")
                && pair[1].contains(char::is_alphabetic)
                && !pair[1].contains("root")
        });
        if names_user {
            self.parsed.note(location, "the names of users and groups are looked up on this machine; check that the host has the same numbers");
        }

        let comment = without_comment(words).1;
        LineKind::Rule {
            head: words[..head.min(words.len())].join(" "),
            comment,
            gap,
            is_placeholder: false,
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
                Within::Object(&ElementTarget::Declared(path.clone())),
            ),
        }

        self.push(location, "}".into(), brace());

        // If nft refuses a brace, or a setting of a chain or a set, the whole block goes: without
        // the setting it would mean something else.
        let extent = start..self.script.lines.len();
        for (at, line) in self.script.lines.iter_mut().enumerate().skip(start) {
            let is_setting =
                kind != "table" && matches!(line.kind, LineKind::Other | LineKind::Elements { .. });
            if is_setting || at == start || at + 1 == extent.end {
                line.extent = extent.clone();
            }
        }
    }

    /// Turns each `jump { ... }` into a jump to a chain of its own, and returns those chains. nft
    /// 1.0.6 has no JSON for an anonymous chain.
    fn name_chains(&mut self, parent: &str, rules: &mut [Statement]) -> Vec<Statement> {
        let mut chains = Vec::new();
        for rule in rules.iter_mut().filter(|rule| rule.block.is_some()) {
            self.unnamed += 1;
            let name = format!("{parent}_block_{}", self.unnamed);
            for word in &mut rule.words {
                if word == ANONYMOUS_CHAIN {
                    word.clone_from(&name);
                }
            }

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

    /// Records a variable, and keeps its name for the addresses or ports that it holds.
    fn define(&mut self, words: &[String]) {
        let joined = words.join(" ").replacen('=', " = ", 1);
        let words: Vec<String> = joined.split_whitespace().map(String::from).collect();
        let [name, _, value @ ..] = &words[..] else {
            return;
        };

        let members = self.members(value);
        let location = Location::new(&"".into(), 0, "", Vec::new());
        let address = |member: &String| {
            keywords::addresses(&member.replace(' ', ""), &location, &mut Parsed::default())
        };

        let port = |member: &String| {
            let (first, last) = member.split_once('-').unwrap_or((member, member));
            keywords::port(first.trim()).and_then(|first| Ok((first, keywords::port(last.trim())?)))
        };

        let addresses: Result<AddressSet, _> = members.iter().map(address).collect();
        if let Ok(set) = addresses {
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
        for member in words.split(|word| matches!(word.as_str(), "{" | "}" | ",")) {
            if member.is_empty() {
                continue;
            }

            let member = member.join(" ");
            let variable = member.strip_prefix('$');
            match variable.and_then(|name| self.variables.get(name)) {
                Some(values) if members.len() + values.len() <= MAX_MEMBERS => {
                    members.extend_from_slice(values)
                }
                _ => members.push(member),
            }
        }

        members
    }
}

/// Refuses an address with leading zeros: nft would read `010.1.1.1` as 8.1.1.1.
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
