//! The reference model: the paper's definitions over plain lists, with no index and no shortcut.
//! It uses nothing of the `space` crate.

use std::cmp::Reverse;
use std::rc::Rc;

use crate::language::{Chain, Comparison, Item, Law, Order, Pairs, Rule, Term, Tree};

#[derive(Clone, Debug)]
pub(crate) struct Issuer {
    pub(crate) attributes: Pairs,
    pub(crate) context: Pairs,
}

#[derive(Clone, Debug)]
pub(crate) enum Verb {
    Write(Vec<Item>),
    Put(Vec<Item>),
    Read(Chain),
    Peek(Chain),
    Take(Chain),
}

#[derive(Clone, Debug)]
pub(crate) struct Operation {
    pub(crate) issuer: Issuer,
    pub(crate) container: usize,
    pub(crate) verb: Verb,
    pub(crate) transaction: u32,
    /// The transaction is more than this one operation.
    pub(crate) explicit: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Outcome {
    Done(Vec<u32>),
    Blocked,
    Denied,
    Invalid,
}

#[derive(Clone)]
struct Stored {
    item: Item,
    written_by: Option<u32>,
    taken_by: Option<u32>,
    read_by: Vec<u32>,
}

#[derive(Clone, Default)]
pub(crate) struct Model {
    pub(crate) algorithm: &'static str,
    pub(crate) rules: Vec<Rc<Rule>>,
    containers: [Vec<Stored>; 2],
}

impl Issuer {
    /// None if the term is an unbound parameter.
    fn values_of(&self, term: Term) -> Option<Vec<&'static str>> {
        let found: Vec<_> = match term {
            Term::Literal(text) => vec![text],
            Term::Parameter(wanted) => {
                let pairs = if wanted == "free" {
                    &self.context
                } else {
                    &self.attributes
                };

                pairs
                    .iter()
                    .filter(|(name, _)| *name == wanted)
                    .map(|(_, value)| *value)
                    .collect()
            }
        };

        (!found.is_empty()).then_some(found)
    }

    fn passes(&self, law: &Law, item: &Item) -> Option<bool> {
        let is = |term: &Term, text: &str| Some(self.values_of(*term)?.contains(&text));
        let comparison = |comparison: &Comparison| match (comparison, item.n) {
            (Comparison::Owner(term), _) => is(term, item.owner),
            (Comparison::Number(sign, _), None) => Some(*sign == "!="),
            (Comparison::Number("!=", bound), Some(n)) => Some(n != *bound),
            (Comparison::Number(sign, bound), Some(n)) => Some(
                (sign.contains('<') && n < *bound)
                    || (sign.contains('=') && n == *bound)
                    || (sign.contains('>') && n > *bound),
            ),
        };

        Some(match law {
            Law::Any | Law::Fifo => true,
            Law::Key(term) => is(term, item.key.unwrap_or("no key"))?,
            Law::Label(term) => self
                .values_of(*term)?
                .iter()
                .any(|text| item.labels.contains(text)),
            Law::Type(term) => is(term, item.kind)?,
            Law::Linda(term) => is(term, item.owner)? && item.n.is_some(),
            Law::Query(comparisons, ..) => evaluate(comparisons, &comparison)?,
        })
    }

    /// `input` is oldest first.
    fn select(&self, chain: &Chain, input: &[&Item]) -> Outcome {
        let probe = Item {
            id: 0,
            kind: "",
            key: None,
            labels: Vec::new(),
            n: None,
            owner: "",
        };

        if chain
            .iter()
            .any(|(law, _)| self.passes(law, &probe).is_none())
        {
            return Outcome::Invalid;
        }

        let mut items: Vec<(usize, &Item)> = input.iter().copied().enumerate().collect();
        for (law, count) in chain {
            items.retain(|(_, item)| self.passes(law, item).unwrap());

            match law {
                Law::Fifo | Law::Query(_, Some(Order::Oldest), _) => items.sort_by_key(|it| it.0),
                Law::Query(_, Some(Order::Newest), _) => items.sort_by_key(|it| Reverse(it.0)),
                Law::Query(_, Some(Order::Ascending), _) => items.sort_by_key(|it| it.1.n),
                Law::Query(_, Some(Order::Descending), _) => {
                    items.sort_by_key(|it| Reverse(it.1.n))
                }
                _ => {}
            }

            if let Law::Query(_, _, Some(limit)) = law {
                items.truncate(*limit);
            }

            if count.is_some_and(|count| items.len() < count) {
                return Outcome::Blocked;
            }

            items.truncate(count.unwrap_or(usize::MAX));
        }

        Outcome::Done(items.iter().map(|(_, item)| item.id).collect())
    }
}

/// None if any leaf cannot be evaluated.
fn evaluate<T>(tree: &Tree<T>, leaf: &impl Fn(&T) -> Option<bool>) -> Option<bool> {
    Some(match tree {
        Tree::Leaf(inner) => leaf(inner)?,
        Tree::Not(inner) => !evaluate(inner, leaf)?,
        Tree::And(a, b) => evaluate(a, leaf)? & evaluate(b, leaf)?,
        Tree::Or(a, b) => evaluate(a, leaf)? | evaluate(b, leaf)?,
    })
}

impl Stored {
    fn exists_for(&self, transaction: u32) -> bool {
        self.written_by.is_none_or(|writer| writer == transaction)
            && self.taken_by != Some(transaction)
    }

    fn readable(&self, transaction: u32) -> bool {
        self.exists_for(transaction) && self.taken_by.is_none()
    }

    fn takeable(&self, transaction: u32) -> bool {
        self.readable(transaction) && self.read_by.iter().all(|&reader| reader == transaction)
    }
}

impl Model {
    /// What a query of a rule finds: nothing if there are too few, and None if it makes no sense.
    fn find(&self, issuer: &Issuer, container: usize, chain: &Chain, own: u32) -> Option<Vec<u32>> {
        let stored = self
            .containers
            .get(container)?
            .iter()
            .filter(|it| it.exists_for(own));

        match issuer.select(chain, &stored.map(|it| &it.item).collect::<Vec<_>>()) {
            Outcome::Done(ids) => Some(ids),
            Outcome::Blocked => Some(Vec::new()),
            _ => None,
        }
    }

    pub(crate) fn permits(&self, operation: &Operation, action: &str, item: &Item) -> bool {
        let Operation {
            issuer,
            container,
            transaction,
            ..
        } = operation;

        if issuer.attributes.contains(&("localAccess", "system")) {
            return true;
        }

        let is_issuer = |subject: &Pairs| subject.iter().all(|it| issuer.attributes.contains(it));
        let found = |(container, chain): &(usize, Chain)| {
            Some(!self.find(issuer, *container, chain, u32::MAX)?.is_empty())
        };

        let includes = |chain: &Chain| {
            Some(
                self.find(issuer, *container, chain, *transaction)?
                    .contains(&item.id),
            )
        };

        let applies = |rule: &&Rc<Rule>| {
            (rule.subjects.is_empty() || rule.subjects.iter().any(is_issuer))
                && (rule.resources.is_empty() || rule.resources.contains(container))
                && (rule.actions.is_empty() || rule.actions.contains(&action))
                && rule
                    .condition
                    .iter()
                    .all(|tree| evaluate(tree, &found).unwrap_or(!rule.permits))
                && rule
                    .scope
                    .iter()
                    .all(|tree| evaluate(tree, &includes).unwrap_or(!rule.permits))
        };

        let effects: Vec<bool> = self
            .rules
            .iter()
            .filter(applies)
            .map(|it| it.permits)
            .collect();

        match self.algorithm {
            "PERMIT-OVERRIDES" => effects.contains(&true),
            "DENY-OVERRIDES" => effects.contains(&true) && !effects.contains(&false),
            "FIRST-APPLICABLE" => effects.first() == Some(&true),
            _ => 2 * effects.iter().filter(|permits| **permits).count() > effects.len(),
        }
    }

    /// Takes the operation's locks, or changes nothing.
    pub(crate) fn attempt(&mut self, operation: &Operation) -> Outcome {
        let mut next = self.clone();
        let outcome = match &operation.verb {
            Verb::Write(items) => next.write(operation, items, false),
            Verb::Put(items) => next.write(operation, items, true),
            Verb::Read(chain) => next.select(operation, chain, "read", Stored::readable),
            Verb::Peek(chain) => next.select(operation, chain, "read", Stored::exists_for),
            Verb::Take(chain) => next.select(operation, chain, "take", Stored::takeable),
        };

        if matches!(outcome, Outcome::Done(_)) {
            *self = next;
        }

        outcome
    }

    fn select(
        &mut self,
        operation: &Operation,
        chain: &Chain,
        action: &str,
        free: fn(&Stored, u32) -> bool,
    ) -> Outcome {
        let own = operation.transaction;
        let input: Vec<&Item> = (self.containers[operation.container].iter())
            .filter(|it| free(it, own) && self.permits(operation, action, &it.item))
            .map(|it| &it.item)
            .collect();

        let outcome = operation.issuer.select(chain, &input);
        for stored in &mut self.containers[operation.container] {
            match (&outcome, &operation.verb) {
                (Outcome::Done(ids), _) if !ids.contains(&stored.item.id) => {}
                (_, Verb::Take(_)) => stored.taken_by = Some(own),
                (_, Verb::Read(_)) if operation.explicit => stored.read_by.push(own),
                _ => {}
            }
        }

        outcome
    }

    fn write(&mut self, operation: &Operation, items: &[Item], replaces: bool) -> Outcome {
        let own = operation.transaction;
        let before = self.clone();
        let same_key = |a: &Item, b: &Item| a.key.is_some() && a.key == b.key && a.id != b.id;
        if items.iter().any(|a| items.iter().any(|b| same_key(a, b))) {
            return Outcome::Invalid;
        }

        let mut forbidden = false;
        let mut blocked = false;
        for item in items {
            let list = &mut self.containers[operation.container];
            let holds_key = |it: &Stored| same_key(&it.item, item) && it.taken_by != Some(own);
            let mut place = list.len();
            if let Some(holder) = list.iter().position(holds_key) {
                let old = &mut list[holder];
                if replaces && old.exists_for(own) && !before.permits(operation, "take", &old.item)
                {
                    forbidden = true;
                } else if replaces && old.takeable(own) {
                    old.taken_by = Some(own);
                    place = holder + 1;
                }

                blocked |= list.iter().any(holds_key);
            }

            let item = item.clone();
            let written_by = Some(own);
            list.insert(
                place,
                Stored {
                    item,
                    written_by,
                    taken_by: None,
                    read_by: Vec::new(),
                },
            );
        }

        if forbidden
            || !items
                .iter()
                .all(|item| self.permits(operation, "write", item))
        {
            return Outcome::Denied;
        }

        if blocked {
            Outcome::Blocked
        } else {
            Outcome::Done(Vec::new())
        }
    }

    pub(crate) fn end(&mut self, transaction: u32, commit: bool) {
        let own = Some(transaction);
        for list in &mut self.containers {
            list.retain(|it| {
                if commit {
                    it.taken_by != own
                } else {
                    it.written_by != own
                }
            });

            for stored in list {
                stored.written_by.take_if(|writer| *writer == transaction);
                stored.taken_by.take_if(|taker| *taker == transaction);
                stored.read_by.retain(|&reader| reader != transaction);
            }
        }
    }
}
