//! Gives findings their place in the files, their hosts, and the list of what they reveal.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Finding, FindingKind};
use crate::analysis::describe::short_list;
use crate::analysis::pipeline::block_list_name;
use crate::config::{AddressAtom, Body, ServiceAtom, Spot, Traffic};
use crate::error::quoted;
use crate::model::Rule;
use crate::resolve::Test;
use crate::{Config, Item, ItemKind, Origin, Packet, Resolved};

/// The most related rules that a finding lists.
const MAX_RELATED: usize = 100;

/// What the analysis found, before it is tied to firewalls.
#[derive(Clone)]
pub(super) struct DraftFinding {
    pub(super) kind: FindingKind,
    pub(super) topic: Topic,
    pub(super) message: String,
    pub(super) related: Vec<Arc<Rule>>,
    pub(super) example: Option<Packet>,
    /// Another firewall that it speaks of.
    pub(super) peer: Option<String>,
}

#[derive(Clone)]
pub(super) enum Topic {
    Firewall,
    Rule(Arc<Rule>),
    Test(Arc<Test>),
}

pub(super) struct Report<'a> {
    config: &'a Config,
    pub(super) resolved: &'a Resolved,
    findings: Vec<(Finding, BTreeSet<Item>)>,
    /// A group's rule or test gets one finding of a kind, for all its hosts.
    shared: BTreeMap<(FindingKind, Origin, String, Option<usize>), usize>,
    written: FxHashMap<Item, FxHashMap<&'a str, (&'a Spot, &'a Traffic)>>,
    nested: FxHashMap<Item, BTreeSet<Item>>,
    owners: FxHashMap<IpAddr, Vec<&'a str>>,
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

/// A rule as a sentence names it.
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

impl<'a> Report<'a> {
    pub(super) fn new(config: &'a Config, resolved: &'a Resolved) -> Self {
        let (findings, shared, written, nested) = Default::default();
        let mut owners: FxHashMap<IpAddr, Vec<&str>> = FxHashMap::default();
        for (id, host) in &resolved.inventory {
            host.addresses
                .iter()
                .for_each(|address| owners.entry(*address).or_default().push(id));
        }

        Self {
            config,
            resolved,
            findings,
            shared,
            written,
            nested,
            owners,
        }
    }

    /// The hosts that have an address.
    pub(super) fn owners(&self, address: IpAddr) -> &[&'a str] {
        self.owners.get(&address).map_or(&[], Vec::as_slice)
    }

    /// One finding for each firewall, unless the subject is a group's.
    pub(super) fn add(&mut self, ids: &[&str], note: &DraftFinding) {
        let key = match &note.topic {
            Topic::Rule(rule) => Some((rule.origin.clone(), rule.name.clone(), None)),
            Topic::Test(test) => {
                Some((test.origin.clone(), test.name.clone(), Some(test.spot.line)))
            }
            Topic::Firewall => None,
        };

        let Some((origin @ Origin::Group(_), name, line)) = key else {
            return ids.iter().for_each(|id| self.push(&[id], note));
        };

        let next = self.findings.len();
        match *self
            .shared
            .entry((note.kind, origin, name, line))
            .or_insert(next)
        {
            at if at == next => self.push(ids, note),
            at => self.extend(at, ids),
        }
    }

    /// One finding for all the firewalls.
    pub(super) fn add_for_all(&mut self, ids: &[&str], note: DraftFinding) {
        self.push(ids, &note);
    }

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
        let mut spot = self.config.spots.get(&Item::new(ItemKind::Firewall, id));

        match &note.topic {
            Topic::Firewall => {}
            Topic::Rule(rule) => {
                finding.rule = Some(rule.name.clone());
                finding.origin = Some(rule.origin.clone());
                spot = self.involve_rule(id, rule, &mut involves).or(spot);
            }
            Topic::Test(test) => {
                finding.rule = Some(test.name.clone());
                finding.origin = Some(test.origin.clone());

                let drafts = self
                    .body(&owner(id, &test.origin))
                    .into_iter()
                    .flat_map(|body| &body.tests);

                for draft in drafts.filter(|draft| draft.spot == test.spot) {
                    self.involve_traffic(&draft.traffic, &mut involves);
                    spot = Some(&draft.spot);
                }
            }
        }

        for rule in note.related.iter().take(MAX_RELATED) {
            finding.related.push(rule.title());
            self.involve_rule(id, rule, &mut involves);
        }

        for host in ids.first().copied().into_iter().chain(note.peer.as_deref()) {
            // Any of its groups can have shaped the example.
            let groups = self
                .resolved
                .firewalls
                .get(host)
                .into_iter()
                .flat_map(|host| &host.groups);
            involves.extend(groups.map(|group| Item::new(ItemKind::Group, group)));
            involves.insert(Item::new(ItemKind::Firewall, host));
        }

        let addresses = note
            .example
            .iter()
            .flat_map(|packet| [packet.from, packet.to]);

        let hosts = addresses.flat_map(|address| self.owners(address));
        involves.extend(hosts.map(|host| Item::new(ItemKind::Inventory, *host)));

        finding.firewall = ids.first().map(|id| (*id).to_owned());
        finding.example = note.example.clone();
        self.findings
            .push((spot.into_iter().fold(finding, Finding::at), involves));
        self.extend(self.findings.len() - 1, ids.get(1..).unwrap_or_default());
    }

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
    ) -> Option<&'a Spot> {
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
                .map(|draft| (draft.rule.name.as_str(), (&draft.spot, &draft.traffic)))
                .collect()
        });

        let (spot, traffic) = *written.get(rule.name.as_str())?;
        self.involve_traffic(traffic, involves);
        Some(spot)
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
        if self.config.spots.contains_key(&object) && involves.insert(object.clone()) {
            let nested = self
                .nested
                .entry(object)
                .or_insert_with_key(|object| self.config.uses(object));
            involves.extend(nested.iter().cloned());
        }
    }
}

fn owner(id: &str, origin: &Origin) -> Item {
    match origin {
        Origin::Group(name) => Item::new(ItemKind::Group, name),
        _ => Item::new(ItemKind::Firewall, id),
    }
}
