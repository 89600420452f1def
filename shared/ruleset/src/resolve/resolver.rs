//! Turns names and selectors into the sets that they stand for.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::address::AddressSet;
use crate::config::{AddressAtom, AddressObject, ServiceAtom, Spot, Term, Traffic};
use crate::model::{Addresses, Block, Match};
use crate::service::Services;
use crate::{AddressList, Config, Digest, Errors, Flaw, Inventory, Lists};

/// A set of more ranges than this travels as a list.
const MAX_INLINE: usize = 128;

/// The most ranges and rules that resolving may copy. It bounds the time and the memory.
const MAX_WORK: usize = 30_000_000;

pub(super) struct Resolver<'a> {
    config: &'a Config,
    inventory: &'a Inventory,
    /// By the text of a term, or of several.
    addresses: HashMap<String, Value>,
    services: HashMap<&'a str, Services>,
    work: usize,
    pub(super) lists: Lists,
    pub(super) empty_selectors: BTreeSet<String>,
    pub(super) errors: Errors,
}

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

    /// What comes from a list stays one, so that it changes by differences.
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
        let (addresses, services, lists, empty_selectors, errors) = Default::default();
        Self {
            config,
            inventory,
            addresses,
            services,
            work: 0,
            lists,
            empty_selectors,
            errors,
        }
    }

    /// Returns whether the work may be done. If not, resolving fails.
    pub(super) fn charge(&mut self, work: usize, spot: &Spot) -> bool {
        let could = self.work <= MAX_WORK;
        self.work = self.work.saturating_add(work);

        if could && self.work > MAX_WORK {
            let flaw = Flaw::new(format!(
                "the configuration comes to more than {MAX_WORK} rules and ranges"
            ));
            self.config.refuse(
                &mut self.errors,
                spot,
                flaw.help("name a large list by itself, so that its copies are shared"),
            );
        }

        self.work <= MAX_WORK
    }

    pub(super) fn matches(&mut self, traffic: &'a Traffic) -> Vec<Match> {
        let mut matches = Vec::new();
        if let Some(terms) = &traffic.service {
            let services = self.services(terms, None);
            matches.extend((services != Services::all()).then_some(Match::Service(services)));
        }

        for (terms, side) in [
            (&traffic.from, Match::From as fn(Addresses) -> Match),
            (&traffic.to, Match::To),
        ] {
            let Some(terms) = terms else { continue };
            let (unwanted, wanted): (Vec<_>, Vec<_>) = terms.iter().partition(|term| term.excluded);
            let included = self.union(&wanted);
            let excluded = self.union(&unwanted);

            // The gaps in a list make many more prefixes than the list does, so it is kept whole.
            let is_split = !unwanted.is_empty() && (included.is_list() || excluded.is_list());
            if is_split || unwanted.is_empty() {
                matches.extend(
                    (!included.set().is_all()).then(|| side(self.register(&wanted, included))),
                );
            } else {
                let rest = included.set().without(excluded.set());
                matches.extend((!rest.is_all()).then_some(side(Addresses::Ranges(rest))));
            }

            if is_split {
                matches.push(Match::Not(Box::new(side(
                    self.register(&unwanted, excluded),
                ))));
            }
        }

        matches.extend(traffic.plain.iter().cloned());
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

    fn evaluate(&mut self, terms: &[&'a Term<AddressAtom>]) -> Value {
        let (unwanted, wanted): (Vec<_>, Vec<_>) = terms.iter().partition(|term| term.excluded);
        if unwanted.is_empty() {
            return self.union(&wanted);
        }

        self.cached(format!("({})", key(terms)), |resolver| {
            let included = resolver.union(&wanted);
            let excluded = resolver.union(&unwanted);
            if !resolver.charge(
                included.set().len() + excluded.set().len(),
                &unwanted[0].spot,
            ) {
                return Value::Small(AddressSet::default());
            }

            Value::new(included.set().without(excluded.set()), included.is_list())
        })
    }

    /// Takes no notice of `!`.
    fn union(&mut self, terms: &[&'a Term<AddressAtom>]) -> Value {
        match terms {
            [] => Value::Small(AddressSet::default()),
            [term] => self.term(term),
            [first, ..] => self.cached(key(terms), |resolver| {
                let parts: Vec<Value> = terms.iter().map(|term| resolver.term(term)).collect();
                if !resolver.charge(parts.iter().map(|part| part.set().len()).sum(), &first.spot) {
                    return Value::Small(AddressSet::default());
                }
                let set = parts.iter().flat_map(|part| part.set().ranges()).collect();
                Value::new(set, parts.iter().any(Value::is_list))
            }),
        }
    }

    fn term(&mut self, term: &'a Term<AddressAtom>) -> Value {
        let config = self.config;
        let inventory = self.inventory;
        let hosts = |resolver: &mut Self,
                     is_wanted: &dyn Fn(&str, &crate::InventoryEntry) -> bool| {
            let hosts = inventory.iter().filter(|(id, host)| is_wanted(id, host));
            let set: AddressSet = hosts
                .flat_map(|(_, host)| host.addresses.iter().copied())
                .collect();

            if set.is_empty() {
                resolver.empty_selectors.insert(term.text.clone());
            }

            Value::new(set, false)
        };

        match &term.atom {
            AddressAtom::Any => Value::Small(AddressSet::all()),
            AddressAtom::Range(range) => Value::Small([*range].into_iter().collect()),
            AddressAtom::Host(wanted) => self.cached(term.text.clone(), |resolver| {
                hosts(resolver, &|id, _| id == wanted)
            }),
            AddressAtom::Labelled(label_selector) => self.cached(term.text.clone(), |resolver| {
                hosts(resolver, &|_, host| label_selector.matches(&host.labels))
            }),
            AddressAtom::Object => self.cached(term.text.clone(), |resolver| {
                match config.addresses.get(&term.text) {
                    Some(AddressObject::File(list)) => Value::List(list.clone()),
                    Some(AddressObject::Terms(terms)) => {
                        resolver.evaluate(&terms.iter().collect::<Vec<_>>())
                    }
                    None => Value::Small(AddressSet::default()),
                }
            }),
        }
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

        let affordable = self.charge(self.services[name].0.len(), &term.spot);
        if affordable {
            self.services[name].clone()
        } else {
            Services::default()
        }
    }
}

/// Equal for terms that stand for the same set. Terms that are all exclusions stand for their union.
fn key(terms: &[&Term<AddressAtom>]) -> String {
    let is_mixed = terms.iter().any(|term| !term.excluded);
    let written = terms.iter().map(|term| {
        format!(
            "{}{}",
            if is_mixed && term.excluded { "!" } else { "" },
            term.text
        )
    });

    written.collect::<Vec<_>>().join(" + ")
}
