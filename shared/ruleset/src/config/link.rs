//! Checks that every name refers to something, and follows the references.

use std::collections::{BTreeSet, HashMap};

use super::{
    AddressAtom, AddressObject, Body, Config, ServiceAtom, Spot, Term, Traffic, defined_twice,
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
            let objects = self.references(&item).into_iter().map(|(object, _)| object);
            waiting.extend(objects.filter(|object| used.insert(object.clone())));
        }
        used
    }

    /// Whether a word in a list of services is an object. An object may have a protocol's name,
    /// and in its own definition that name is the protocol.
    pub(crate) fn is_service_object(&self, word: &str, within: Option<&str>) -> bool {
        within != Some(word) && self.services.contains_key(word) || Services::parse(word).is_err()
    }

    pub(super) fn link(&self, errors: &mut Errors) {
        let mut depths = HashMap::new();
        for item in self.spots.keys() {
            self.follow(item, &mut Vec::new(), &mut depths, errors);
        }

        for group in self.groups.values() {
            self.check_body(&group.body, errors);

            if group.applies_to.is_none() {
                let help =
                    "add applies_to = { role = \"web\" }, or applies_to = {} for every firewall";
                self.refuse(
                    errors,
                    &group.body.spot,
                    Flaw::new("`applies_to` is missing").help(help),
                );
            }
        }

        self.firewalls
            .values()
            .for_each(|firewall| self.check_body(&firewall.body, errors));
    }

    pub(crate) fn references(&self, item: &Item) -> Vec<(Item, &Spot)> {
        let (mut addresses, mut services): (Vec<&Term<AddressAtom>>, Vec<&Term<ServiceAtom>>) =
            Default::default();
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

        for Traffic {
            from, to, service, ..
        } in body.into_iter().flat_map(Body::traffic)
        {
            addresses.extend(from.iter().chain(to).flatten());
            services.extend(service.iter().flatten());
        }

        let within = Some(name).filter(|_| item.kind == ItemKind::Service);
        addresses.retain(|term| matches!(term.atom, AddressAtom::Object));
        services.retain(|term| {
            matches!(term.atom, ServiceAtom::Word) && self.is_service_object(&term.text, within)
        });

        let addresses = addresses
            .into_iter()
            .map(|term| (Item::new(ItemKind::Address, &term.text), &term.spot));
        addresses
            .chain(
                services
                    .into_iter()
                    .map(|term| (Item::new(ItemKind::Service, &term.text), &term.spot)),
            )
            .collect()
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
        for (object, spot) in self.references(item) {
            if !self.spots.contains_key(&object) {
                // Looking for the nearest name is slow, and pointless once errors are only counted.
                let flaw = if errors.is_full() {
                    Flaw::new("")
                } else {
                    self.unknown_object(&object)
                };
                self.refuse(errors, spot, flaw);
            } else if path.contains(&object) {
                self.refuse(
                    errors,
                    spot,
                    Flaw::new(format!(
                        "{} is defined through itself",
                        quoted(&object.name)
                    )),
                );
            } else {
                let below = if path.len() > MAX_NESTING {
                    MAX_NESTING
                } else {
                    self.follow(&object, path, depths, errors)
                };

                if below == MAX_NESTING {
                    self.refuse(
                        errors,
                        spot,
                        Flaw::new(format!("objects may nest at most {MAX_NESTING} deep")),
                    );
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

    fn check_body(&self, body: &Body, errors: &mut Errors) {
        let is_standard = |chain: &str| {
            chain.starts_with("nat:") || chain.parse().is_ok_and(|hook| Hook::MAIN.contains(&hook))
        };

        let filled: BTreeSet<&str> = body
            .rules
            .iter()
            .map(|draft| draft.chain.as_str())
            .collect();

        let declared = || body.chains.keys().map(String::as_str);
        let targets: BTreeSet<&str> = body.jump_targets().collect();
        let mut names = HashMap::new();
        for draft in &body.rules {
            if let Some(first) = names.insert(&draft.rule.name, &draft.spot) {
                self.refuse(
                    errors,
                    &draft.spot,
                    defined_twice(&format!("rule {}", quoted(&draft.rule.name)), first),
                );
            }

            if errors.is_full() {
                return;
            }

            let chain = draft.chain.as_str();

            // Without this, a slip in a chain's name would make a chain that no packet reaches.
            if !is_standard(chain) && !targets.contains(chain) && !body.chains.contains_key(chain) {
                let known = ["input", "forward", "output"]
                    .into_iter()
                    .chain(declared())
                    .chain(targets.iter().copied());

                let flaw = Flaw::new(format!("nothing leads to the chain {}", quoted(chain)));
                let help = match text::nearest(chain, known) {
                    Some(nearest) => format!("did you mean `{nearest}`?"),
                    None => format!(
                        "use input, forward or output, jump to it, or declare it as [....chain.{chain}]"
                    ),
                };
                self.refuse(errors, &draft.chain_spot, flaw.help(help));
            }

            let Some(target) = draft.rule.action.target() else {
                continue;
            };

            let role = body.chains.get(target);
            if is_standard(target) || role.is_some_and(|role| *role != Role::Named) {
                self.refuse(
                    errors,
                    &draft.target_spot,
                    Flaw::new("a chain that has a hook cannot be jumped to"),
                );
            } else if role.is_none() && !filled.contains(target) {
                let known = declared()
                    .chain(filled.iter().copied())
                    .filter(|chain| !is_standard(chain));
                self.refuse(
                    errors,
                    &draft.target_spot,
                    Flaw::unknown("chain", target, known),
                );
            }
        }
    }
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
