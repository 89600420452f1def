//! The address and service objects of an import: those that the dumps name, and those that repeat.

use std::collections::{BTreeMap, HashMap};

use super::draft::DraftChain;
use super::layout::Layout;
use super::names::{UniqueNames, slug};
use super::traffic::{Addresses, Selection};
use crate::Config;
use crate::address::AddressSet;
use crate::service::{ICMPV4, ICMPV6, Services};

/// The most addresses that a rule lists itself. A longer list becomes an object.
const MAX_IN_RULE: usize = 8;

#[derive(Default)]
pub(super) struct Objects {
    pub(super) addresses: BTreeMap<String, AddressSet>,
    pub(super) services: BTreeMap<String, Services>,
    address_names: HashMap<Addresses, String>,
    service_names: HashMap<Services, String>,
}

/// Hands out the names of objects.
struct Namer<'a> {
    /// The firewall's id.
    id: &'a str,
    /// The names of the objects that the folder already has.
    existing: UniqueNames,
    /// Those, and the names handed out so far.
    names: UniqueNames,
}

impl<'a> Namer<'a> {
    fn new(id: &'a str, existing: &Config) -> Self {
        let mut names = UniqueNames::default();
        for name in existing.addresses.keys().chain(existing.services.keys()) {
            names.claim(name);
        }

        Self {
            id,
            existing: names.clone(),
            names,
        }
    }

    /// A name that the folder already has, or that would be read as a service, gets the firewall's
    /// id in front.
    fn claim(&mut self, name: &str) -> String {
        if self.existing.has(name) || Services::parse(name).is_ok() {
            self.names
                .claim(&slug(&format!("{}-{name}", self.id), "set"))
        } else {
            self.names.claim(name)
        }
    }
}

impl Objects {
    /// Chooses and names the objects of the firewall `id`, which joins the configuration
    /// `existing`.
    pub(super) fn gather(layout: &Layout, id: &str, existing: &Config) -> Self {
        let mut namer = Namer::new(id, existing);
        let mut objects = Self::default();
        for (name, set) in &layout.parsed.objects {
            objects.add(Addresses::Object(name.clone()), namer.claim(name), set);
        }

        objects.name_addresses(layout, &mut namer);
        objects.name_services(layout, &mut namer);
        objects
    }

    /// Makes an object of each literal set that the dumps name, that is long, or that repeats.
    fn name_addresses(&mut self, layout: &Layout, namer: &mut Namer<'_>) {
        let drafts = layout.chains.iter().flat_map(DraftChain::drafts);
        let sides = drafts.flat_map(|draft| [&draft.traffic.from, &draft.traffic.to]);
        let mut uses = HashMap::<&AddressSet, usize>::new();
        let mut order = Vec::new();

        for addresses in sides.flat_map(|side| side.only.iter().chain(&side.except)) {
            if let Addresses::Literal(set) = addresses {
                let count = uses.entry(set).or_default();
                *count += 1;
                if *count == 1 {
                    order.push(set);
                }
            }
        }

        let mut given = HashMap::new();
        for (set, name) in &layout.parsed.address_names {
            given.entry(set).or_insert(name);
        }

        for set in order {
            let name = match given.get(set) {
                Some(name) => slug(name, "set"),
                None if set.len() > MAX_IN_RULE || uses[set] > 1 && !set.is_empty() => {
                    describe(set)
                }
                None => continue,
            };
            self.add(Addresses::Literal(set.clone()), namer.claim(&name), set);
        }
    }

    /// Makes an object of each rule's services, if the dumps have a name for just those ports.
    fn name_services(&mut self, layout: &Layout, namer: &mut Namer<'_>) {
        let drafts = layout.chains.iter().flat_map(DraftChain::drafts);
        for services in drafts.filter_map(|draft| draft.traffic.service.as_ref()) {
            let protocols = services.by_protocol();
            let named = layout.parsed.port_names.iter().find(|(ports, _)| {
                !protocols.is_empty() && protocols.iter().all(|(_, own)| *own == ports.0)
            });

            if let Some((_, name)) = named
                && !self.service_names.contains_key(services)
            {
                let name = namer.claim(&slug(name, "ports"));
                self.services.insert(name.clone(), services.clone());
                self.service_names.insert(services.clone(), name);
            }
        }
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

/// Writes a selection as a list such as `["any", "!a"]`, or returns `None` if it is everything.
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

/// Writes services in the shortest of three forms: the members, all but some, and whole protocols
/// but some.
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

/// A name for addresses that have none, such as `net-10.0.0.0-8-and-2-more`.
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
