//! Collects findings, and completes each with its hosts, its place in the files and the items that
//! it reveals.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Finding, FindingKind};
use crate::analysis::describe::short_list;
use crate::analysis::pipeline::block_list_name;
use crate::config::{AddressAtom, Body, ServiceAtom, SourceLocation, Traffic};
use crate::error::quoted;
use crate::model::Rule;
use crate::resolve::Test;
use crate::{Config, Item, ItemKind, Origin, Packet, Resolved};

/// The most related rules that a finding lists.
const MAX_RELATED: usize = 100;

/// A finding before it is tied to firewalls and files.
#[derive(Clone)]
pub(super) struct DraftFinding {
    pub(super) kind: FindingKind,
    pub(super) topic: Topic,
    pub(super) message: String,
    pub(super) related: Vec<Arc<Rule>>,
    pub(super) example: Option<Packet>,
    /// Another firewall that the message names.
    pub(super) peer: Option<String>,
}

/// What a finding is about.
#[derive(Clone)]
pub(super) enum Topic {
    Firewall,
    Rule(Arc<Rule>),
    Test(Arc<Test>),
}

/// The findings so far, with caches for completing them.
pub(super) struct Report<'a> {
    config: &'a Config,
    pub(super) resolved: &'a Resolved,
    /// Each finding, with the items that it involves.
    findings: Vec<(Finding, BTreeSet<Item>)>,
    /// The index in `findings` for a group's rule or test, which gets one finding of a kind for all
    /// its hosts.
    shared: BTreeMap<SharedKey, usize>,
    /// The rules of each firewall and group as they are written, by name.
    written: FxHashMap<Item, FxHashMap<&'a str, (&'a SourceLocation, &'a Traffic)>>,
    /// The objects that each object uses.
    nested: FxHashMap<Item, BTreeSet<Item>>,
    owners: FxHashMap<IpAddr, Vec<&'a str>>,
}

/// Identifies a finding about a group's rule or test.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SharedKey {
    kind: FindingKind,
    origin: Origin,
    name: String,
    /// The line of a test.
    line: Option<usize>,
}

impl DraftFinding {
    pub(super) fn new(kind: FindingKind, topic: Topic, message: String) -> Self {
        Self {
            kind,
            topic,
            message,
            related: Vec::new(),
            example: None,
            peer: None,
        }
    }

    pub(super) fn over_budget(what: &str) -> Self {
        let message = format!(
            "the search for {what} was cut short, as the rules are beyond the analysis's budget"
        );
        Self::new(FindingKind::OverBudget, Topic::Firewall, message)
    }
}

/// How a message refers to a rule, as in "rule `web`" or "the default".
pub(super) fn name_rule(rule: &Rule) -> String {
    match (&rule.origin, block_list_name(rule)) {
        (_, Some(list)) => format!("the block list {}", quoted(list)),
        (Origin::Builtin, _) if rule.name == "default" => "the default".into(),
        (Origin::Builtin, _) => format!("the built-in step {}", quoted(&rule.name)),
        _ => format!("rule {}", quoted(&rule.title())),
    }
}

pub(super) fn name_rules(rules: &[Arc<Rule>]) -> String {
    short_list(rules.iter().map(|rule| name_rule(rule)))
}

impl SharedKey {
    /// `None` unless the finding is about something of a group's.
    fn of(note: &DraftFinding) -> Option<Self> {
        let (origin, name, line) = match &note.topic {
            Topic::Rule(rule) => (&rule.origin, &rule.name, None),
            Topic::Test(test) => (&test.origin, &test.name, Some(test.location.line)),
            Topic::Firewall => return None,
        };

        matches!(origin, Origin::Group(_)).then(|| Self {
            kind: note.kind,
            origin: origin.clone(),
            name: name.clone(),
            line,
        })
    }
}

impl<'a> Report<'a> {
    pub(super) fn new(config: &'a Config, resolved: &'a Resolved) -> Self {
        let mut owners: FxHashMap<IpAddr, Vec<&str>> = FxHashMap::default();
        for (id, host) in &resolved.inventory {
            for address in &host.addresses {
                owners.entry(*address).or_default().push(id);
            }
        }

        Self {
            config,
            resolved,
            findings: Vec::new(),
            shared: BTreeMap::new(),
            written: FxHashMap::default(),
            nested: FxHashMap::default(),
            owners,
        }
    }

    /// The hosts that have this address.
    pub(super) fn owners(&self, address: IpAddr) -> &[&'a str] {
        self.owners.get(&address).map_or(&[], Vec::as_slice)
    }

    /// Adds a finding for each of the firewalls, or one for them all if it is about a group's rule
    /// or test.
    pub(super) fn add(&mut self, ids: &[&str], note: &DraftFinding) {
        let Some(key) = SharedKey::of(note) else {
            for id in ids {
                self.push(&[id], note);
            }
            return;
        };

        let next = self.findings.len();
        let at = *self.shared.entry(key).or_insert(next);
        if at == next {
            self.push(ids, note);
        } else {
            self.extend(at, ids);
        }
    }

    /// Adds one finding for all the firewalls.
    pub(super) fn add_for_all(&mut self, ids: &[&str], note: DraftFinding) {
        self.push(ids, &note);
    }

    /// Returns the findings, in the order of the files.
    pub(super) fn finish(self) -> Vec<Finding> {
        let complete = |(finding, involves): (Finding, BTreeSet<Item>)| Finding {
            involves: involves.into_iter().collect(),
            ..finding
        };
        let mut findings: Vec<Finding> = self.findings.into_iter().map(complete).collect();
        findings.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        findings
    }

    fn push(&mut self, ids: &[&str], note: &DraftFinding) {
        let mut finding = Finding::new(note.kind, note.message.clone());
        let mut involves = BTreeSet::new();
        let id = ids.first().copied().unwrap_or_default();
        let mut location = self
            .config
            .locations
            .get(&Item::new(ItemKind::Firewall, id));

        match &note.topic {
            Topic::Firewall => {}
            Topic::Rule(rule) => {
                finding.rule = Some(rule.name.clone());
                finding.origin = Some(rule.origin.clone());
                location = self.involve_rule(id, rule, &mut involves).or(location);
            }
            Topic::Test(test) => {
                finding.rule = Some(test.name.clone());
                finding.origin = Some(test.origin.clone());

                let drafts = self
                    .body(&owner(id, &test.origin))
                    .into_iter()
                    .flat_map(|body| &body.tests);

                for draft in drafts.filter(|draft| draft.location == test.location) {
                    self.involve_traffic(&draft.traffic, &mut involves);
                    location = Some(&draft.location);
                }
            }
        }

        for rule in note.related.iter().take(MAX_RELATED) {
            finding.related.push(rule.title());
            self.involve_rule(id, rule, &mut involves);
        }

        self.involve_hosts(ids.first().copied(), note, &mut involves);

        finding.firewall = ids.first().map(|id| (*id).to_owned());
        finding.example = note.example.clone();
        if let Some(location) = location {
            finding = finding.at(location);
        }

        self.findings.push((finding, involves));
        self.extend(self.findings.len() - 1, ids.get(1..).unwrap_or_default());
    }

    /// Adds the firewall `id`, the finding's peer, their groups, and the hosts in the example.
    fn involve_hosts(&self, id: Option<&str>, note: &DraftFinding, involves: &mut BTreeSet<Item>) {
        for host in id.into_iter().chain(note.peer.as_deref()) {
            involves.insert(Item::new(ItemKind::Firewall, host));

            // Any of its groups can have shaped the example.
            if let Some(firewall) = self.resolved.firewalls.get(host) {
                let groups = firewall.groups.iter();
                involves.extend(groups.map(|group| Item::new(ItemKind::Group, group)));
            }
        }

        if let Some(packet) = &note.example {
            let hosts = self
                .owners(packet.from)
                .iter()
                .chain(self.owners(packet.to));
            involves.extend(hosts.map(|host| Item::new(ItemKind::Inventory, *host)));
        }
    }

    /// Says that the finding `at` holds on these firewalls too.
    fn extend(&mut self, at: usize, ids: &[&str]) {
        let (finding, involves) = &mut self.findings[at];
        for id in ids {
            if involves.insert(Item::new(ItemKind::Firewall, *id)) {
                finding.also_on.push((*id).to_owned());
            }
        }
    }

    fn body(&self, item: &Item) -> Option<&'a Body> {
        match item.kind {
            ItemKind::Group => self.config.groups.get(&item.name).map(|group| &group.body),
            _ => self
                .config
                .firewalls
                .get(&item.name)
                .map(|firewall| &firewall.body),
        }
    }

    /// Adds the objects that a rule uses, and returns where it is written.
    fn involve_rule(
        &mut self,
        id: &str,
        rule: &Rule,
        involves: &mut BTreeSet<Item>,
    ) -> Option<&'a SourceLocation> {
        if rule.origin == Origin::Builtin {
            self.involve_object(
                Item::new(ItemKind::Address, block_list_name(rule)?),
                involves,
            );
            return None;
        }

        let owner = owner(id, &rule.origin);
        let drafts = self.body(&owner)?.rules.iter();
        let written = self.written.entry(owner).or_insert_with(|| {
            drafts
                .map(|draft| (draft.rule.name.as_str(), (&draft.location, &draft.traffic)))
                .collect()
        });

        let (location, traffic) = *written.get(rule.name.as_str())?;
        self.involve_traffic(traffic, involves);
        Some(location)
    }

    fn involve_traffic(&mut self, traffic: &Traffic, involves: &mut BTreeSet<Item>) {
        let addresses = traffic.from.iter().chain(&traffic.to).flatten();
        for term in addresses.filter(|term| matches!(term.atom, AddressAtom::Object)) {
            self.involve_object(Item::new(ItemKind::Address, &term.text), involves);
        }

        let services = traffic.service.iter().flatten();
        for term in services.filter(|term| matches!(term.atom, ServiceAtom::Word)) {
            self.involve_object(Item::new(ItemKind::Service, &term.text), involves);
        }
    }

    fn involve_object(&mut self, object: Item, involves: &mut BTreeSet<Item>) {
        if self.config.locations.contains_key(&object) && involves.insert(object.clone()) {
            let nested = self
                .nested
                .entry(object)
                .or_insert_with_key(|object| self.config.uses(object));
            involves.extend(nested.iter().cloned());
        }
    }
}

/// The group or firewall in which something of this origin is written, for the firewall `id`.
fn owner(id: &str, origin: &Origin) -> Item {
    match origin {
        Origin::Group(name) => Item::new(ItemKind::Group, name),
        _ => Item::new(ItemKind::Firewall, id),
    }
}
