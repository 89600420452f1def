//! Writes an imported firewall as TOML, laid out as a person would, with its comments, notes and
//! gaps.

mod rule;

use std::collections::{BTreeMap, BTreeSet};

use text::printable;

use super::draft::{Body, DraftChain, Entry};
use super::layout::Layout;
use super::names::{UniqueNames, slug};
use super::objects::{Objects, service_list};
use super::parsed::Location;
use crate::{Config, Hook, Verdict};

/// The most entries of an object in the TOML file. One with more gets a list file.
const MAX_IN_TOML: usize = 64;
const WIDTH: usize = 100;

pub(super) struct Written {
    /// The path and text of each file.
    pub(super) files: Vec<(String, String)>,
    /// For the first line of each part of the TOML file, the line of a dump that it comes from. By
    /// this an error in the result is traced to a rule.
    pub(super) locations: BTreeMap<usize, Option<Location>>,
}

struct Writer<'a> {
    layout: &'a Layout,
    objects: Objects,
    /// The key of the firewall's table: `firewall.ID`.
    path: String,
    lines: Vec<String>,
    locations: BTreeMap<usize, Option<Location>>,
    rule_names: UniqueNames,
}

/// The keys of a table, each with its value as TOML.
type Pairs = Vec<(&'static str, String)>;

pub(super) fn write(layout: &Layout, id: &str, existing: &Config) -> Written {
    let mut writer = Writer {
        layout,
        objects: Objects::gather(layout, id, existing),
        path: format!("firewall.{}", key(id)),
        lines: Vec::new(),
        locations: BTreeMap::new(),
        rule_names: UniqueNames::default(),
    };
    writer.heading();

    let mut files = writer.objects(&slug(id, "firewall"));
    writer.settings();
    for chain in &layout.chains {
        writer.chain(chain);
    }
    files.push((super::file_name(id), writer.lines.join("\n") + "\n"));

    Written {
        files,
        locations: writer.locations,
    }
}

impl Writer<'_> {
    fn heading(&mut self) {
        let entries = self.layout.chains.iter().flat_map(|chain| &chain.entries);
        let files: BTreeSet<&str> = entries
            .filter_map(|entry| entry.location.file.rsplit('/').next())
            .collect();

        if !files.is_empty() {
            self.paragraph(&format!(
                "Imported from {}.",
                Vec::from_iter(files).join(", ")
            ));
        }

        for note in &self.layout.parsed.notes {
            self.lines.push("#".into());
            self.paragraph(&format!("Note: {}.", note.reason));
        }

        for gap in &self.layout.parsed.gaps {
            self.lines.push(String::new());
            self.gap(&gap.to_string(), &gap.text);
        }
    }

    /// Writes the address and service objects, and returns the list files.
    fn objects(&mut self, folder: &str) -> Vec<(String, String)> {
        let mut files = Vec::new();
        let mut addresses = Vec::new();
        for (name, set) in &self.objects.addresses {
            let entries: Vec<String> = set.clone().into();
            let mut value = list(&entries);
            if entries.len() > MAX_IN_TOML {
                let path = format!("lists/{folder}/{name}.txt");
                value = format!("{{ file = {} }}", string(&path));
                files.push((path, entries.join("\n") + "\n"));
            }

            addresses.push((key(name), value));
        }

        let services = self.objects.services.iter();
        let services = services.map(|(name, services)| (key(name), list(&service_list(services))));
        for (heading, pairs) in [
            ("[addresses]", addresses),
            ("[services]", services.collect()),
        ] {
            if !pairs.is_empty() {
                self.lines.push(String::new());
                self.table(heading.into(), &pairs);
            }
        }

        files
    }

    fn settings(&mut self) {
        let defaults = Hook::MAIN.map(|hook| {
            let main = self
                .layout
                .chains
                .iter()
                .find(|chain| chain.name == hook.to_string());

            let policy = main
                .and_then(|chain| chain.base)
                .map_or(Verdict::Accept, |base| base.policy);
            format!("{hook} = \"{policy}\"")
        });

        let builtin: Vec<String> = self
            .layout
            .builtin
            .iter()
            .map(|step| string(step))
            .collect();

        let pairs = [
            ("default", format!("{{ {} }}", defaults.join(", "))),
            ("builtin", format!("[{}]", builtin.join(", "))),
        ];

        self.lines.push(String::new());
        self.table(format!("[{}]", self.path), &pairs);
    }

    fn chain(&mut self, chain: &DraftChain) {
        let is_nat = self.layout.nat_chains.contains(&chain.name);
        let name = chain
            .base
            .filter(|base| base.is_nat)
            .map_or(chain.name.clone(), |base| base.hook.to_string());

        if chain.entries.is_empty() && name.parse::<Hook>().is_ok() {
            return;
        }

        self.locations.insert(self.lines.len() + 1, None);
        self.lines.push(String::new());

        let owner = self
            .layout
            .owners
            .get(&chain.name)
            .map(|tool| format!(", a chain of {tool}"));

        let title = format!(
            "# --- {}{name}{} ",
            if is_nat { "NAT: " } else { "" },
            owner.unwrap_or_default()
        );
        self.lines.push(format!("{title:-<WIDTH$}"));

        for comment in chain.location.comments.iter() {
            self.comment(comment);
        }

        if name.parse::<Hook>().is_err() {
            let mut pairs = Pairs::new();
            if let Some(base) = chain.base {
                pairs.push(("hook", string(&base.hook.to_string())));
                pairs.push(("priority", base.priority.to_string()));
                pairs.push(("default", string(&base.policy.to_string())));
            }

            self.lines.push(String::new());
            self.table(format!("[{}.chain.{}]", self.path, key(&name)), &pairs);
        }

        let mut previous = None;
        for entry in &chain.entries {
            let is_first = previous.replace(&entry.location) != Some(&entry.location);
            self.entry(entry, &name, is_nat, is_first);
        }
    }

    /// Writes one entry. `is_first` says that it is the first of those that come from its line.
    fn entry(
        &mut self,
        Entry { location, body }: &Entry,
        chain: &str,
        is_nat: bool,
        is_first: bool,
    ) {
        if !is_first && !matches!(body, Body::Rule(_)) {
            return;
        }

        self.lines.push(String::new());
        self.locations
            .insert(self.lines.len(), Some(location.clone()));

        if is_first {
            for comment in location.comments.iter() {
                self.comment(comment);
            }
        }

        match body {
            Body::Gap(reason) => self.gap(&location.remark(reason).to_string(), &location.text),
            Body::BuiltIn(step) => self.comment(&format!(
                "The built-in step `{step}` does this: {}",
                location.text
            )),
            Body::Rule(draft) => {
                let name = self.rule_names.claim(&rule::name(draft, &self.objects));
                let mut pairs = vec![("name", string(&name)), ("chain", string(chain))];
                pairs.extend(rule::pairs(
                    draft,
                    &self.objects,
                    &self.layout.parsed.objects,
                ));

                self.table(
                    format!("[[{}.{}]]", self.path, if is_nat { "nat" } else { "rule" }),
                    &pairs,
                );
            }
        }
    }

    fn gap(&mut self, message: &str, text: &str) {
        self.comment(&format!("GAP, not imported: {message}"));
        self.comment(&format!("    {text}"));
    }

    fn table(&mut self, heading: String, pairs: &[(impl AsRef<str>, String)]) {
        self.lines.push(heading);

        let width = pairs
            .iter()
            .map(|(key, _)| key.as_ref().len())
            .max()
            .unwrap_or(0)
            .min(24);

        for (key, value) in pairs {
            let pair = format!("{:width$} = {value}", key.as_ref());
            self.lines.extend(pair.lines().map(String::from));
        }
    }

    fn comment(&mut self, text: &str) {
        self.lines.push(
            format!("# {}", printable(&text.replace('\t', " ")))
                .trim_end()
                .into(),
        );
    }

    fn paragraph(&mut self, text: &str) {
        for line in wrapped(text.split(' '), WIDTH - 2) {
            self.comment(&line);
        }
    }
}

fn wrapped(words: impl Iterator<Item = impl AsRef<str>>, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match (lines.last_mut(), word.as_ref()) {
            (Some(line), word) if line.len() + word.len() < width => *line += &format!(" {word}"),
            (_, word) => lines.push(word.into()),
        }
    }

    lines
}

fn key(name: &str) -> String {
    toml_edit::Key::new(name).to_string()
}

fn string(text: &str) -> String {
    toml_edit::Value::from(&*printable(text)).to_string()
}

/// Writes a list of strings, wrapped if it is long. A list of one is written as its member.
fn list(members: &[String]) -> String {
    let members: Vec<String> = members.iter().map(|member| string(member)).collect();
    match members.join(", ") {
        member if members.len() == 1 => member,
        line if line.len() < WIDTH - 20 => format!("[{line}]"),
        _ => {
            let lines = wrapped(members.iter().map(|member| format!("{member},")), WIDTH - 2);
            format!("[\n  {}\n]", lines.join("\n  "))
        }
    }
}
