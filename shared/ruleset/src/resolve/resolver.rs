//! Turns names and selectors into the sets that they stand for.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::address::AddressSet;
use crate::config::{AddressAtom, AddressObject, ServiceAtom, SourceLocation, Term, Traffic};
use crate::model::{Addresses, Block, Match};
use crate::service::Services;
use crate::{AddressList, Config, Digest, Errors, Flaw, Inventory, InventoryEntry, Lists};

/// A set of more ranges than this travels as a list.
const MAX_INLINE: usize = 128;

/// The most ranges and rules that resolving may copy. It bounds the time and the memory.
const MAX_WORK: usize = 30_000_000;

/// Looks up names for one run of resolving, and gathers its lists and errors.
pub(super) struct Resolver<'a> {
    config: &'a Config,
    inventory: &'a Inventory,
    /// Sets that are already worked out, by the text of their terms.
    addresses: HashMap<String, Value>,
    services: HashMap<&'a str, Services>,
    work: usize,
    pub(super) lists: Lists,
    pub(super) empty_selectors: BTreeSet<String>,
    pub(super) errors: Errors,
}

/// A set of addresses: small enough to go in a rule, or a list.
#[derive(Clone)]
enum Value {
    Small(AddressSet),
    List(Arc<AddressList>),
}

impl Value {
    fn set(&self) -> &AddressSet {
        match self {
            Self::Small(set) => set,
            Self::List(list) => list.set(),
        }
    }

    /// A set that comes from a list stays one however small it is, so that it changes by
    /// differences.
    fn new(set: AddressSet, from_list: bool) -> Self {
        if from_list || set.len() > MAX_INLINE {
            Self::List(Arc::new(AddressList::new(set)))
        } else {
            Self::Small(set)
        }
    }

    fn is_list(&self) -> bool {
        matches!(self, Self::List(_))
    }
}

impl<'a> Resolver<'a> {
    pub(super) fn new(config: &'a Config, inventory: &'a Inventory) -> Self {
        Self {
            config,
            inventory,
            addresses: HashMap::new(),
            services: HashMap::new(),
            work: 0,
            lists: Lists::new(),
            empty_selectors: BTreeSet::new(),
            errors: Errors::default(),
        }
    }

    /// Counts work against [`MAX_WORK`], and returns whether it may be done. If not, resolving
    /// fails.
    pub(super) fn charge(&mut self, work: usize, location: &SourceLocation) -> bool {
        let was_within_limit = self.work <= MAX_WORK;
        self.work = self.work.saturating_add(work);

        if was_within_limit && self.work > MAX_WORK {
            let flaw = Flaw::new(format!(
                "the configuration comes to more than {MAX_WORK} rules and ranges"
            ));
            self.config.report(
                &mut self.errors,
                location,
                flaw.help("name a large list by itself, so that its copies are shared"),
            );
        }

        self.work <= MAX_WORK
    }

    /// A rule's or test's matches, with every name looked up.
    pub(super) fn matches(&mut self, traffic: &'a Traffic) -> Vec<Match> {
        let mut matches = Vec::new();
        if let Some(terms) = &traffic.service {
            let services = self.services(terms, None);
            if services != Services::all() {
                matches.push(Match::Service(services));
            }
        }

        if let Some(terms) = &traffic.from {
            matches.extend(self.address_matches(terms, Match::From));
        }
        if let Some(terms) = &traffic.to {
            matches.extend(self.address_matches(terms, Match::To));
        }

        matches.extend(traffic.plain.iter().cloned());
        matches
    }

    fn address_matches(
        &mut self,
        terms: &'a [Term<AddressAtom>],
        side: fn(Addresses) -> Match,
    ) -> Vec<Match> {
        let (unwanted, wanted): (Vec<_>, Vec<_>) = terms.iter().partition(|term| term.excluded);
        let included = self.union(&wanted);
        let excluded = self.union(&unwanted);

        let mut matches = Vec::new();
        if !unwanted.is_empty() && !included.is_list() && !excluded.is_list() {
            let rest = included.set().without(excluded.set());
            if !rest.is_all() {
                matches.push(side(Addresses::Ranges(rest)));
            }
            return matches;
        }

        // The gaps in a list make many more prefixes than the list does, so it is kept whole, and
        // the exclusions are a match of their own.
        if !included.set().is_all() {
            matches.push(side(self.register(&wanted, included)));
        }
        if !unwanted.is_empty() {
            let is_excluded = side(self.register(&unwanted, excluded));
            matches.push(Match::Not(Box::new(is_excluded)));
        }

        matches
    }

    /// A block for each named term, less the exclusions, and one for all the literal addresses.
    pub(super) fn blocks(&mut self, terms: &'a [Term<AddressAtom>]) -> Vec<Block> {
        let (unwanted, wanted): (Vec<_>, Vec<_>) = terms.iter().partition(|term| term.excluded);
        let (literal, named): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .partition(|term| matches!(term.atom, AddressAtom::Range(_)));
        let mut blocks: Vec<Block> = Vec::new();

        for mut part in named.into_iter().map(|term| vec![term]).chain([literal]) {
            let name = match part[..] {
                [] => continue,
                [term] => term.text.clone(),
                _ => "listed addresses".into(),
            };

            part.extend(&unwanted);
            let value = self.evaluate(&part);
            blocks.push(Block {
                name,
                addresses: self.register(&part, value),
            });
        }

        blocks
    }

    /// The value as a rule holds it. A list is added to `lists`, and named after its terms.
    fn register(&mut self, terms: &[&Term<AddressAtom>], value: Value) -> Addresses {
        let list = match value {
            Value::Small(set) => return Addresses::Ranges(set),
            Value::List(list) => list,
        };

        let mut name = key(terms);
        if name.len() > 100 {
            name = format!(
                "{}... {}",
                &name[..name.floor_char_boundary(40)],
                Digest::of([&name]).short()
            );
        }

        let digest = list.digest();
        self.lists.insert(digest, list);
        Addresses::List { name, digest }
    }

    /// The addresses of the terms, less those of the exclusions among them.
    fn evaluate(&mut self, terms: &[&'a Term<AddressAtom>]) -> Value {
        let (unwanted, wanted): (Vec<_>, Vec<_>) = terms.iter().partition(|term| term.excluded);
        if unwanted.is_empty() {
            return self.union(&wanted);
        }

        self.cached(format!("({})", key(terms)), |resolver| {
            let included = resolver.union(&wanted);
            let excluded = resolver.union(&unwanted);
            let work = included.set().len() + excluded.set().len();
            if !resolver.charge(work, &unwanted[0].location) {
                return Value::Small(AddressSet::default());
            }

            Value::new(included.set().without(excluded.set()), included.is_list())
        })
    }

    /// The addresses of all the terms, whether or not they are exclusions.
    fn union(&mut self, terms: &[&'a Term<AddressAtom>]) -> Value {
        match terms {
            [] => Value::Small(AddressSet::default()),
            [term] => self.term(term),
            [first, ..] => self.cached(key(terms), |resolver| {
                let parts: Vec<Value> = terms.iter().map(|term| resolver.term(term)).collect();
                let work = parts.iter().map(|part| part.set().len()).sum();
                if !resolver.charge(work, &first.location) {
                    return Value::Small(AddressSet::default());
                }
                let set = parts.iter().flat_map(|part| part.set().ranges()).collect();
                Value::new(set, parts.iter().any(Value::is_list))
            }),
        }
    }

    fn term(&mut self, term: &'a Term<AddressAtom>) -> Value {
        match &term.atom {
            AddressAtom::Any => Value::Small(AddressSet::all()),
            AddressAtom::Range(range) => Value::Small([*range].into_iter().collect()),
            AddressAtom::Host(wanted) => self.hosts(&term.text, |id, _| id == wanted),
            AddressAtom::Labelled(selector) => {
                self.hosts(&term.text, |_, host| selector.matches(&host.labels))
            }
            AddressAtom::Object => self.object(&term.text),
        }
    }

    /// The addresses of the hosts that the term `text` picks from the inventory.
    fn hosts(&mut self, text: &str, is_wanted: impl Fn(&str, &InventoryEntry) -> bool) -> Value {
        self.cached(text.to_owned(), |resolver| {
            let hosts = resolver
                .inventory
                .iter()
                .filter(|(id, host)| is_wanted(id, host));
            let set: AddressSet = hosts
                .flat_map(|(_, host)| host.addresses.iter().copied())
                .collect();

            if set.is_empty() {
                resolver.empty_selectors.insert(text.to_owned());
            }

            Value::new(set, false)
        })
    }

    fn object(&mut self, name: &str) -> Value {
        let config = self.config;

        self.cached(name.to_owned(), |resolver| {
            match config.addresses.get(name) {
                Some(AddressObject::File(list)) => Value::List(list.clone()),
                Some(AddressObject::Terms(terms)) => resolver.evaluate(&Vec::from_iter(terms)),
                None => Value::Small(AddressSet::default()),
            }
        })
    }

    fn cached(&mut self, key: String, compute: impl FnOnce(&mut Self) -> Value) -> Value {
        if let Some(value) = self.addresses.get(&key) {
            return value.clone();
        }
        let value = compute(self);
        self.addresses.insert(key, value.clone());
        value
    }

    fn services(&mut self, terms: &'a [Term<ServiceAtom>], within: Option<&str>) -> Services {
        let [wanted, unwanted] = [false, true].map(|excluded| -> Services {
            terms
                .iter()
                .filter(|term| term.excluded == excluded)
                .map(|term| self.service(term, within))
                .collect()
        });

        Services(wanted.0.without(&unwanted.0))
    }

    fn service(&mut self, term: &'a Term<ServiceAtom>, within: Option<&str>) -> Services {
        let name = term.text.as_str();

        if let ServiceAtom::Literal(services) = &term.atom {
            return services.clone();
        }

        if !self.config.is_service_object(name, within) {
            return Services::constant(&[name]);
        }

        if !self.services.contains_key(name) {
            let terms = self
                .config
                .services
                .get(name)
                .map_or(&[][..], |terms| terms);
            let services = self.services(terms, Some(name));
            self.services.insert(name, services);
        }

        let affordable = self.charge(self.services[name].0.len(), &term.location);
        if affordable {
            self.services[name].clone()
        } else {
            Services::default()
        }
    }
}

/// A text that is equal for terms that stand for the same set. Terms that are all exclusions stand
/// for their union.
fn key(terms: &[&Term<AddressAtom>]) -> String {
    let is_mixed = terms.iter().any(|term| !term.excluded);
    let written = terms.iter().map(|term| {
        let sign = if is_mixed && term.excluded { "!" } else { "" };
        format!("{sign}{}", term.text)
    });

    written.collect::<Vec<_>>().join(" + ")
}
