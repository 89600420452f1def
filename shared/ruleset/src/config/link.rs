//! Checks that every name refers to something, and follows the references.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{
    AddressAtom, AddressObject, Body, Config, ServiceAtom, SourceLocation, Term, Traffic,
    defined_twice,
};
use crate::error::quoted;
use crate::model::Role;
use crate::service::{Services, protocol_names};
use crate::{Errors, Flaw, Hook, Item, ItemKind};

/// How deep objects may refer to objects.
const MAX_NESTING: usize = 32;

impl Config {
    /// The address and service objects that an item refers to, directly or through others.
    pub fn uses(&self, item: &Item) -> BTreeSet<Item> {
        let mut used = BTreeSet::new();
        let mut waiting = vec![item.clone()];
        while let Some(item) = waiting.pop() {
            for (object, _) in self.references(&item) {
                if used.insert(object.clone()) {
                    waiting.push(object);
                }
            }
        }
        used
    }

    /// Whether a word in a list of services names an object. An object may have a protocol's name;
    /// `within` its own definition, that name means the protocol.
    pub(crate) fn is_service_object(&self, word: &str, within: Option<&str>) -> bool {
        let is_defined = within != Some(word) && self.services.contains_key(word);
        is_defined || Services::parse(word).is_err()
    }

    /// Reports undefined names, circular definitions and chains that nothing reaches.
    pub(super) fn link(&self, errors: &mut Errors) {
        let mut depths = HashMap::new();
        for item in self.locations.keys() {
            self.follow(item, &mut Vec::new(), &mut depths, errors);
        }

        for group in self.groups.values() {
            self.check_body(&group.body, errors);

            if group.applies_to.is_none() {
                let help =
                    "add applies_to = { role = \"web\" }, or applies_to = {} for every firewall";
                self.report(
                    errors,
                    &group.body.location,
                    Flaw::new("`applies_to` is missing").help(help),
                );
            }
        }

        for firewall in self.firewalls.values() {
            self.check_body(&firewall.body, errors);
        }
    }

    /// The objects that an item names directly, each with where it does.
    pub(crate) fn references(&self, item: &Item) -> Vec<(Item, &SourceLocation)> {
        let mut addresses: Vec<&Term<AddressAtom>> = Vec::new();
        let mut services: Vec<&Term<ServiceAtom>> = Vec::new();

        let name = item.name.as_str();
        let body = match item.kind {
            ItemKind::Address => {
                if let Some(AddressObject::Terms(terms)) = self.addresses.get(name) {
                    addresses.extend(terms);
                }
                None
            }
            ItemKind::Service => {
                services.extend(self.services.get(name).into_iter().flatten());
                None
            }
            ItemKind::Inventory => None,
            ItemKind::Group => self.groups.get(name).map(|group| &group.body),
            ItemKind::Firewall => self.firewalls.get(name).map(|firewall| {
                addresses.extend(&firewall.block);
                &firewall.body
            }),
        };

        for traffic in body.into_iter().flat_map(Body::traffic) {
            addresses.extend(traffic.from.iter().flatten());
            addresses.extend(traffic.to.iter().flatten());
            services.extend(traffic.service.iter().flatten());
        }

        let mut references = Vec::new();
        for term in addresses {
            if matches!(term.atom, AddressAtom::Object) {
                references.push((Item::new(ItemKind::Address, &term.text), &term.location));
            }
        }

        let within = (item.kind == ItemKind::Service).then_some(name);
        for term in services {
            if matches!(term.atom, ServiceAtom::Word) && self.is_service_object(&term.text, within)
            {
                references.push((Item::new(ItemKind::Service, &term.text), &term.location));
            }
        }

        references
    }

    /// Returns how deep the references below `item` go.
    fn follow(
        &self,
        item: &Item,
        path: &mut Vec<Item>,
        depths: &mut HashMap<Item, usize>,
        errors: &mut Errors,
    ) -> usize {
        if let Some(&depth) = depths.get(item) {
            return depth;
        }

        path.push(item.clone());
        let mut depth = 0;
        for (object, location) in self.references(item) {
            if !self.locations.contains_key(&object) {
                // Looking for the nearest name is slow, and pointless once errors are only counted.
                let flaw = if errors.is_full() {
                    Flaw::new("")
                } else {
                    self.unknown_object(&object)
                };
                self.report(errors, location, flaw);
            } else if path.contains(&object) {
                let message = format!("{} is defined through itself", quoted(&object.name));
                self.report(errors, location, Flaw::new(message));
            } else {
                let below = if path.len() > MAX_NESTING {
                    MAX_NESTING
                } else {
                    self.follow(&object, path, depths, errors)
                };

                if below == MAX_NESTING {
                    let message = format!("objects may nest at most {MAX_NESTING} deep");
                    self.report(errors, location, Flaw::new(message));
                }

                depth = depth.max(below + 1);
            }
        }

        path.pop();
        depths.insert(item.clone(), depth);
        depth
    }

    fn unknown_object(&self, object: &Item) -> Flaw {
        let known: Vec<&str> = match object.kind {
            ItemKind::Service => self
                .services
                .keys()
                .map(String::as_str)
                .chain(protocol_names().map(|name| name as &str))
                .collect(),
            _ => self.addresses.keys().map(String::as_str).collect(),
        };

        let flaw = Flaw::new(format!("unknown {} {}", object.kind, quoted(&object.name)));
        match text::nearest(&object.name, known) {
            Some(nearest) => flaw.help(format!("did you mean `{nearest}`?")),
            None if object.kind == ItemKind::Service => {
                flaw.help("define it under [services], or write it as in tcp/22")
            }
            None => flaw.help("define it under [addresses]; host names are not looked up"),
        }
    }

    /// Checks that rule names are unique, and that every chain is both defined and reached.
    fn check_body(&self, body: &Body, errors: &mut Errors) {
        let chains = ChainNames::of(body);
        let mut names = HashMap::new();
        for draft in &body.rules {
            if let Some(first) = names.insert(&draft.rule.name, &draft.location) {
                let what = format!("rule {}", quoted(&draft.rule.name));
                self.report(errors, &draft.location, defined_twice(&what, first));
            }

            if errors.is_full() {
                return;
            }

            if let Err(flaw) = chains.check_reached(&draft.chain) {
                self.report(errors, &draft.chain_location, flaw);
            }

            if let Some(target) = draft.rule.action.target()
                && let Err(flaw) = chains.check_target(target)
            {
                self.report(errors, &draft.target_location, flaw);
            }
        }
    }
}

/// The chains that one group or firewall mentions.
struct ChainNames<'a> {
    declared: &'a BTreeMap<String, Role>,
    with_rules: BTreeSet<&'a str>,
    jumped_to: BTreeSet<&'a str>,
}

impl<'a> ChainNames<'a> {
    fn of(body: &'a Body) -> Self {
        Self {
            declared: &body.chains,
            with_rules: body
                .rules
                .iter()
                .map(|draft| draft.chain.as_str())
                .collect(),
            jumped_to: body.jump_targets().collect(),
        }
    }

    /// Without this check, a slip in a chain's name would make a chain that no packet reaches.
    fn check_reached(&self, chain: &str) -> Result<(), Flaw> {
        if is_standard_chain(chain)
            || self.jumped_to.contains(chain)
            || self.declared.contains_key(chain)
        {
            return Ok(());
        }

        let known = ["input", "forward", "output"]
            .into_iter()
            .chain(self.declared.keys().map(String::as_str))
            .chain(self.jumped_to.iter().copied());
        let help = match text::nearest(chain, known) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => format!(
                "use input, forward or output, jump to it, or declare it as [....chain.{chain}]"
            ),
        };

        Err(Flaw::new(format!("nothing leads to the chain {}", quoted(chain))).help(help))
    }

    fn check_target(&self, target: &str) -> Result<(), Flaw> {
        let role = self.declared.get(target);
        if is_standard_chain(target) || role.is_some_and(|role| *role != Role::Named) {
            return Err(Flaw::new("a chain that has a hook cannot be jumped to"));
        }

        if role.is_none() && !self.with_rules.contains(target) {
            let known = self
                .declared
                .keys()
                .map(String::as_str)
                .chain(self.with_rules.iter().copied())
                .filter(|chain| !is_standard_chain(chain));
            return Err(Flaw::unknown("chain", target, known));
        }

        Ok(())
    }
}

/// Whether it is a main or NAT chain, which needs no declaration.
fn is_standard_chain(chain: &str) -> bool {
    chain.starts_with("nat:") || chain.parse().is_ok_and(|hook| Hook::MAIN.contains(&hook))
}

impl Body {
    fn traffic(&self) -> impl Iterator<Item = &Traffic> {
        self.rules
            .iter()
            .map(|draft| &draft.traffic)
            .chain(self.tests.iter().map(|test| &test.traffic))
    }

    fn jump_targets(&self) -> impl Iterator<Item = &str> {
        self.rules
            .iter()
            .filter_map(|draft| draft.rule.action.target())
    }
}
