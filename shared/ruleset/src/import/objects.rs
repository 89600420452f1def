//! The address and service objects of an import: those that the dumps name, and those that repeat.

use std::collections::{BTreeMap, HashMap};

use super::draft::DraftChain;
use super::layout::Layout;
use super::names::{UniqueNames, slug};
use super::traffic::{Addresses, Selection};
use crate::Config;
use crate::address::AddressSet;
use crate::service::{ICMPV4, ICMPV6, Services};

/// A longer list is no longer read as part of its rule.
const MAX_IN_RULE: usize = 8;

#[derive(Default)]
pub(super) struct Objects {
    pub(super) addresses: BTreeMap<String, AddressSet>,
    pub(super) services: BTreeMap<String, Services>,
    address_names: HashMap<Addresses, String>,
    service_names: HashMap<Services, String>,
}

impl Objects {
    /// A name that `existing` already has gets the firewall's id in front.
    pub(super) fn gather(layout: &Layout, id: &str, existing: &Config) -> Self {
        let mut objects = Self::default();
        let mut names = UniqueNames::default();
        let mut taken = UniqueNames::default();
        for name in existing.addresses.keys().chain(existing.services.keys()) {
            names.claim(name);
            taken.claim(name);
        }

        let mut claim = |name: &str| match taken.has(name) || Services::parse(name).is_ok() {
            true => names.claim(&slug(&format!("{id}-{name}"), "set")),
            false => names.claim(name),
        };

        for (name, set) in &layout.parsed.objects {
            objects.add(Addresses::Object(name.clone()), claim(name), set);
        }

        let drafts = || layout.chains.iter().flat_map(DraftChain::drafts);
        let sides = drafts().flat_map(|draft| [&draft.traffic.from, &draft.traffic.to]);
        let mut uses = HashMap::<&AddressSet, usize>::new();
        let mut order = Vec::new();

        for addresses in sides.flat_map(|selection| selection.only.iter().chain(&selection.except))
        {
            if let Addresses::Literal(set) = addresses {
                *uses.entry(set).or_insert_with(|| {
                    order.push(set);
                    0
                }) += 1;
            }
        }

        let given: HashMap<&AddressSet, &String> = layout
            .parsed
            .address_names
            .iter()
            .rev()
            .map(|(set, name)| (set, name))
            .collect();

        for set in order {
            let name = match given.get(set) {
                Some(name) => slug(name, "set"),
                None if set.len() > MAX_IN_RULE || uses[set] > 1 && !set.is_empty() => {
                    describe(set)
                }
                None => continue,
            };
            objects.add(Addresses::Literal(set.clone()), claim(&name), set);
        }

        for services in drafts().filter_map(|draft| draft.traffic.service.as_ref()) {
            let protocols = services.by_protocol();
            let named = layout.parsed.port_names.iter().find(|(ports, _)| {
                !protocols.is_empty() && protocols.iter().all(|(_, own)| *own == ports.0)
            });

            if let Some((_, name)) = named.filter(|_| !objects.service_names.contains_key(services))
            {
                let name = claim(&slug(name, "ports"));
                objects.services.insert(name.clone(), services.clone());
                objects.service_names.insert(services.clone(), name);
            }
        }

        objects
    }

    fn add(&mut self, addresses: Addresses, name: String, set: &AddressSet) {
        self.addresses.insert(name.clone(), set.clone());
        self.address_names.insert(addresses, name);
    }

    pub(super) fn address_terms(&self, selection: &Selection<Addresses>) -> Option<Vec<String>> {
        terms(selection, |addresses| {
            match (self.address_names.get(addresses), addresses) {
                (Some(name), _) | (None, Addresses::Object(name)) => vec![name.clone()],
                (None, Addresses::Literal(set)) => set.clone().into(),
            }
        })
    }

    pub(super) fn service_terms(&self, services: &Services) -> Vec<String> {
        self.service_names
            .get(services)
            .map_or_else(|| service_list(services), |name| vec![name.clone()])
    }
}

/// `None` if it is everything.
pub(super) fn terms<T>(
    selection: &Selection<T>,
    names: impl Fn(&T) -> Vec<String>,
) -> Option<Vec<String>> {
    let except: Vec<String> = selection
        .except
        .iter()
        .flat_map(&names)
        .map(|name| format!("!{name}"))
        .collect();

    match selection.only.as_ref().map(names) {
        None if except.is_empty() => None,
        Some(only) if only.is_empty() => Some(only),
        only => Some([only.unwrap_or_else(|| vec!["any".into()]), except].concat()),
    }
}

/// The shortest of: the members, all but some, and whole protocols but some.
pub(super) fn service_list(services: &Services) -> Vec<String> {
    let protocols: Vec<u8> = services
        .by_protocol()
        .iter()
        .map(|(protocol, _)| *protocol)
        .collect();

    let but = |whole: Services, mut names: Vec<String>| {
        names.extend(
            Services(whole.0.without(&services.0))
                .names()
                .iter()
                .map(|name| format!("!{name}")),
        );
        names
    };

    let whole = Services::protocols(&protocols);
    let mut forms = vec![services.names(), but(Services::all(), vec!["any".into()])];
    let has_hole =
        services.names().len() > 1 && !protocols.contains(&ICMPV4) && !protocols.contains(&ICMPV6);

    // Where the lengths are equal, ["tcp", "!tcp/22"] says more than two ranges do.
    forms.insert(
        if has_hole { 0 } else { 1 },
        but(whole.clone(), whole.names()),
    );

    forms.into_iter().min_by_key(Vec::len).unwrap_or_default()
}

fn describe(set: &AddressSet) -> String {
    let Some(first) = set.ranges().next() else {
        return "nobody".into();
    };

    let kind = if first.first == first.last {
        "host"
    } else {
        "net"
    };

    let more = if set.len() > 1 {
        format!("-and-{}-more", set.len() - 1)
    } else {
        String::new()
    };

    slug(&format!("{kind}-{first}{more}"), "set")
}
