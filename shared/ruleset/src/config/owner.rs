//! Groups and firewalls, the two things that own rules. Either may be spread over several files.

use std::collections::{BTreeMap, BTreeSet};

use super::reader::{Entry, Fields, Node, Reader, SourceLocation};
use super::rule::{DraftRule, DraftTest, RuleTable, check_chain_name};
use super::terms::{AddressAtom, LabelSelector, Terms};
use crate::error::{Flaw, quoted};
use crate::model::{Builtin, Mode, Role};
use crate::{Hook, Origin, Verdict};

const BODY_KEYS: &[&str] = &["rule", "nat", "test", "chain"];
const GROUP_KEYS: &[&str] = &["applies_to", "position", "priority", "containers"];
const FIREWALL_KEYS: &[&str] = &["default", "block", "builtin", "mode", "containers"];

const BUILTINS: [(&str, Builtin); 3] = [
    ("loopback", Builtin::Loopback),
    ("neighbours", Builtin::Neighbours),
    ("established", Builtin::Established),
];

/// What groups and firewalls have in common.
#[derive(Clone, Debug)]
pub(crate) struct Body {
    pub(crate) location: SourceLocation,
    pub(crate) rules: Vec<DraftRule>,
    /// What `containers` stands for. These join `rules` once every file is read.
    pub(super) container_rules: Vec<DraftRule>,
    pub(crate) tests: Vec<DraftTest>,
    /// The chains that are declared under `chain`.
    pub(crate) chains: BTreeMap<String, Role>,
    /// Where each setting was made, since only one file may make it.
    settings: BTreeMap<String, SourceLocation>,
}

/// A group as it is written, before its names are looked up.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) applies_to: Option<LabelSelector>,
    /// Whether its rules come before the firewall's own.
    pub(crate) is_before: bool,
    pub(crate) priority: i32,
    pub(crate) body: Body,
}

/// A firewall's table as it is written, before its names are looked up.
#[derive(Clone, Debug)]
pub(crate) struct DraftFirewall {
    pub(crate) mode: Mode,
    pub(crate) builtin: BTreeSet<Builtin>,
    /// The default verdicts of input, forward and output.
    pub(crate) defaults: [Verdict; 3],
    pub(crate) block: Terms<AddressAtom>,
    pub(crate) body: Body,
}

impl Body {
    fn new(location: SourceLocation) -> Self {
        Self {
            location,
            rules: Vec::new(),
            container_rules: Vec::new(),
            tests: Vec::new(),
            chains: BTreeMap::new(),
            settings: BTreeMap::new(),
        }
    }
}

impl Group {
    pub(super) fn new(location: SourceLocation) -> Self {
        Self {
            applies_to: None,
            is_before: true,
            priority: 0,
            body: Body::new(location),
        }
    }
}

impl DraftFirewall {
    pub(crate) fn new(location: SourceLocation) -> Self {
        Self {
            mode: Mode::Enforce,
            builtin: BUILTINS.map(|(_, builtin)| builtin).into(),
            defaults: [Verdict::Drop, Verdict::Drop, Verdict::Accept],
            block: Vec::new(),
            body: Body::new(location),
        }
    }
}

impl Reader<'_> {
    pub(super) fn group(&mut self, name: &str, node: &Node<'_>, group: &mut Group) {
        let fields = self.fields(node, &[GROUP_KEYS, BODY_KEYS]);
        self.body(
            &fields,
            GROUP_KEYS,
            &Origin::Group(name.into()),
            &mut group.body,
        );

        if let Some(node) = fields.get("applies_to") {
            let mut label_selector = LabelSelector::default();
            for Entry { key, node, .. } in self.entries(node) {
                let values = Self::list(node).iter().filter_map(|value| self.text(value));
                label_selector
                    .0
                    .insert(key.into(), values.map(String::from).collect());
            }

            group.applies_to = Some(label_selector);
        }

        if let Some(node) = fields.get("position") {
            group.is_before = self
                .keyword(node, "position", &[("before", true), ("after", false)])
                .unwrap_or(true);
        }

        if let Some(node) = fields.get("priority") {
            group.priority = self.integer(node).unwrap_or(0);
        }
    }

    pub(super) fn firewall(&mut self, node: &Node<'_>, firewall: &mut DraftFirewall) {
        let fields = self.fields(node, &[FIREWALL_KEYS, BODY_KEYS]);
        self.body(
            &fields,
            FIREWALL_KEYS,
            &Origin::Firewall,
            &mut firewall.body,
        );

        if let Some(node) = fields.get("default") {
            let chains = ["input", "forward", "output"];
            let defaults = self.fields(node, &[&chains]);
            for (chain, default) in chains.into_iter().zip(&mut firewall.defaults) {
                let verdict = defaults
                    .get(chain)
                    .and_then(|node| self.keyword(node, "verdict", &Verdict::NAMES));
                *default = verdict.unwrap_or(*default);
            }
        }

        if let Some(node) = fields.get("block") {
            firewall.block = self.terms(node, AddressAtom::parse);
        }

        if let Some(node) = fields.get("builtin") {
            let steps = Self::list(node)
                .iter()
                .filter_map(|node| self.keyword(node, "built-in step", &BUILTINS));
            firewall.builtin = steps.collect();
        }

        if let Some(node) = fields.get("mode") {
            let modes = [("enforce", Mode::Enforce), ("audit", Mode::Audit)];
            firewall.mode = self.keyword(node, "mode", &modes).unwrap_or_default();
        }
    }

    fn body(&mut self, fields: &Fields<'_>, settings: &[&str], origin: &Origin, body: &mut Body) {
        for key in settings {
            if let Some(node) = fields.get(key) {
                self.set_once(format!("`{key}`"), node, body);
            }
        }

        for (key, table) in [("rule", RuleTable::Filter), ("nat", RuleTable::Nat)] {
            for node in self.tables(fields.get(key)) {
                body.rules
                    .extend(self.rule(node, table, origin, body.rules.len() + 1));
            }
        }

        if let Some(node) = fields.get("containers") {
            body.container_rules = self.containers(node, origin);
        }

        for node in self.tables(fields.get("test")) {
            body.tests.extend(self.test(node, body.tests.len() + 1));
        }

        for entry in self.entries_under(fields, "chain") {
            self.declare_chain(entry, origin, body);
        }
    }

    fn declare_chain(&mut self, entry: Entry<'_>, origin: &Origin, body: &mut Body) {
        let name = entry.key;
        if name.parse().is_ok_and(|hook| Hook::MAIN.contains(&hook)) {
            let flaw = Flaw::new(format!("the chain `{name}` is always there"));
            self.report(entry.key_span, flaw.help("choose another name"));
            return;
        }
        if self
            .ok_or_report(entry.key_span, check_chain_name(name))
            .is_none()
        {
            return;
        }

        self.set_once(format!("the chain {}", quoted(name)), entry.node, body);
        let role = self.role(entry.node, origin).unwrap_or(Role::Named);
        body.chains.insert(name.into(), role);
    }

    fn role(&mut self, node: &Node<'_>, origin: &Origin) -> Option<Role> {
        let fields = self.fields(node, &[&["hook", "priority", "default", "comment"]]);
        let hook_keys = ["hook", "priority", "default"];
        if hook_keys.iter().all(|key| fields.get(key).is_none()) {
            return Some(Role::Named);
        }

        if *origin != Origin::Firewall {
            self.report(
                node.span(),
                Flaw::new("only a firewall's chain can have a hook"),
            );
        }

        let hook = self.required(&fields, "hook", "\"prerouting\"")?;
        let priority = self.required(&fields, "priority", "-150")?;
        let default = fields
            .get("default")
            .and_then(|node| self.keyword(node, "verdict", &Verdict::NAMES));

        Some(Role::Extra {
            hook: self.keyword(hook, "hook", &Hook::NAMES)?,
            priority: self.integer(priority)?,
            default: default.unwrap_or(Verdict::Accept),
        })
    }

    fn set_once(&mut self, what: String, node: &Node<'_>, body: &mut Body) {
        if let Some(first) = body
            .settings
            .insert(what.clone(), self.location(node.span()))
        {
            self.report(node.span(), super::defined_twice(&what, &first));
        }
    }
}
