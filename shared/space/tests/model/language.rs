//! Random entries, queries and rules, and their text. Nothing here comes from the real parser.

use fastrand::Rng;
use serde_json::json;

pub(crate) const CONTAINERS: [&str; 3] = ["aC", "bC", "missingC"];
const WORDS: [&str; 3] = ["x", "y", "z"];
const PARAMETERS: [&str; 5] = ["userId", "role", "DA.userId", "DA.role", "free"];

pub(crate) type Pairs = Vec<(&'static str, &'static str)>;

/// The model's form of an entry.
#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(crate) id: u32,
    pub(crate) kind: &'static str,
    pub(crate) key: Option<&'static str>,
    pub(crate) labels: Vec<&'static str>,
    pub(crate) n: Option<u8>,
    pub(crate) owner: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Term {
    Literal(&'static str),
    Parameter(&'static str),
}

#[derive(Clone, Debug)]
pub(crate) enum Tree<T> {
    Leaf(T),
    Not(Box<Tree<T>>),
    And(Box<Tree<T>>, Box<Tree<T>>),
    Or(Box<Tree<T>>, Box<Tree<T>>),
}

/// A comparison in a `query` selector.
#[derive(Clone, Debug)]
pub(crate) enum Comparison {
    Number(&'static str, u8),
    Owner(Term),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Order {
    Ascending,
    Descending,
    Oldest,
    Newest,
}

#[derive(Clone, Debug)]
pub(crate) enum Law {
    Any,
    Fifo,
    Key(Term),
    Label(Term),
    Type(Term),
    Linda(Term),
    Query(Tree<Comparison>, Option<Order>, Option<usize>),
}

/// Each selector with its count. None is `ALL`.
pub(crate) type Chain = Vec<(Law, Option<usize>)>;

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub(crate) id: u8,
    /// In the target, empty stands for `*`.
    pub(crate) subjects: Vec<Pairs>,
    pub(crate) resources: Vec<usize>,
    pub(crate) actions: Vec<&'static str>,
    pub(crate) condition: Option<Tree<(usize, Chain)>>,
    pub(crate) scope: Option<Tree<Chain>>,
    pub(crate) permits: bool,
}

/// Makes random values from a seed.
pub(crate) struct Generator {
    pub(crate) rng: Rng,
    items: u32,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            items: 0,
        }
    }

    pub(crate) fn one_in(&mut self, n: u8) -> bool {
        self.rng.u8(..n) == 0
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    pub(crate) fn name(&mut self) -> &'static str {
        self.pick(&WORDS)
    }

    /// From `min` to `max` values.
    pub(crate) fn some<T>(
        &mut self,
        min: usize,
        max: usize,
        make: impl Fn(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.usize(min..=max)).map(|_| make(self)).collect()
    }

    pub(crate) fn item(&mut self) -> Item {
        self.items += 1;

        Item {
            id: self.items,
            kind: self.name(),
            key: self.one_in(2).then(|| self.name()),
            labels: self.some(0, 2, Self::name),
            n: (!self.one_in(5)).then(|| self.rng.u8(..4)),
            owner: self.name(),
        }
    }

    fn term(&mut self) -> Term {
        if self.one_in(5) {
            Term::Parameter(self.pick(&PARAMETERS))
        } else {
            Term::Literal(self.name())
        }
    }

    fn tree<T>(&mut self, depth: u8, leaf: &impl Fn(&mut Self) -> T) -> Tree<T> {
        let branch = |random: &mut Self| Box::new(random.tree(depth - 1, leaf));
        match self.rng.u8(..7) {
            0 if depth > 0 => Tree::Not(branch(self)),
            1 if depth > 0 => Tree::And(branch(self), branch(self)),
            2 if depth > 0 => Tree::Or(branch(self), branch(self)),
            _ => Tree::Leaf(leaf(self)),
        }
    }

    /// Without `counts`, the chain judges each entry alone.
    pub(crate) fn chain(&mut self, counts: bool) -> Chain {
        let comparison = |random: &mut Self| {
            if random.one_in(3) {
                Comparison::Owner(random.term())
            } else {
                Comparison::Number(
                    random.pick(&["=", "!=", "<", "<=", ">", ">="]),
                    random.rng.u8(..4),
                )
            }
        };

        let orders = [
            Order::Ascending,
            Order::Descending,
            Order::Oldest,
            Order::Newest,
        ];
        let length = self.pick(&[1, 1, 1, 2, 2, 3]);
        self.some(length, length, |random| {
            let law = match random.rng.u8(..9) {
                0 => Law::Any,
                1 | 2 => Law::Fifo,
                3 => Law::Key(random.term()),
                4 => Law::Label(random.term()),
                5 => Law::Type(random.term()),
                6 => Law::Linda(random.term()),
                _ => Law::Query(
                    random.tree(2, &comparison),
                    random.one_in(2).then(|| random.pick(&orders)),
                    (counts && random.one_in(3)).then(|| random.rng.usize(..4)),
                ),
            };

            (
                law,
                (counts && random.one_in(3)).then(|| random.pick(&[0, 1, 1, 1, 1, 2, 2, 3])),
            )
        })
    }

    /// A `per_entry` rule's scope judges each entry alone, and its condition does not look into `aC`.
    pub(crate) fn rule(&mut self, id: u8, per_entry: bool) -> Rule {
        let subject = |random: &mut Self| match random.rng.u8(..5) {
            0 => vec![("userId", random.name())],
            1 => vec![("role", random.name()), ("role", random.name())],
            2 => vec![("role", random.name())],
            3 => vec![("localAccess", "delegation"), ("DA.role", random.name())],
            _ => vec![("trustedNode", "true")],
        };

        let predicate = |random: &mut Self| {
            (
                random.pick(&[0, 0, 0, 1, 1, 1, 1, 2]).max(per_entry.into()),
                random.chain(true),
            )
        };

        let counts = !per_entry && self.one_in(3);
        Rule {
            id,
            subjects: if self.one_in(2) {
                Vec::new()
            } else {
                self.some(1, 3, subject)
            },
            resources: self.some(0, 2, |random| random.rng.usize(..2)),
            actions: self.some(0, 3, |random| random.pick(&["write", "read", "take"])),
            condition: self.one_in(4).then(|| self.tree(2, &predicate)),
            scope: (!self.one_in(3)).then(|| self.tree(2, &|random| random.chain(counts))),
            permits: !self.one_in(4),
        }
    }
}

impl Item {
    pub(crate) fn entry(&self) -> space::Entry {
        let mut value = json!({ "id": self.id, "about": { "owner": self.owner } });
        if let Some(n) = self.n {
            value["n"] = n.into();
        }

        let mut entry = space::Entry::new(self.kind, value);
        entry.key = self.key.map(String::from);
        entry.labels = self.labels.iter().map(|label| label.to_string()).collect();
        entry
    }
}

impl Term {
    fn text(self) -> String {
        match self {
            Self::Literal(term) => term.to_owned(),
            Self::Parameter(name) => format!("${name}"),
        }
    }
}

impl<T> Tree<T> {
    /// `signs` are for and, or, and before and after what is negated.
    fn text(&self, signs: [&str; 4], leaf: &impl Fn(&T) -> String) -> String {
        let text = |tree: &Self| tree.text(signs, leaf);
        match self {
            Self::Leaf(inner) => leaf(inner),
            Self::And(a, b) => format!("({} {} {})", text(a), signs[0], text(b)),
            Self::Or(a, b) => format!("({} {} {})", text(a), signs[1], text(b)),
            Self::Not(inner) => format!("({}{}{})", signs[2], text(inner), signs[3]),
        }
    }
}

const ASCII: [&str; 4] = ["and", "or", "not ", ""];

pub(crate) fn chain_text(chain: &Chain) -> String {
    let comparison = |comparison: &Comparison| match comparison {
        Comparison::Number(sign, bound) => format!("n {sign} {bound}"),
        Comparison::Owner(term) => format!("about.owner = {}", term.text()),
    };

    let selector = |(law, count): &(Law, Option<usize>)| {
        let count = count.map_or("ALL".to_owned(), |count| count.to_string());
        match law {
            Law::Any => format!("any({count})"),
            Law::Fifo => format!("fifo({count})"),
            Law::Key(term) => format!("key({}, {count})", term.text()),
            Law::Label(term) => format!("label({}, {count})", term.text()),
            Law::Type(term) => format!("type({}, {count})", term.text()),
            Law::Linda(term) => {
                format!(
                    "linda({{n: *, about: {{owner: {}}}}}, {count})",
                    term.text()
                )
            }
            Law::Query(comparisons, order, limit) => {
                let order = order.map_or("", |order| match order {
                    Order::Ascending => ", order by n",
                    Order::Descending => ", order by n desc",
                    Order::Oldest => ", order by @seq",
                    Order::Newest => ", order by @seq desc",
                });

                let limit = limit.map_or(String::new(), |limit| format!(", limit {limit}"));
                format!(
                    "query({}{order}{limit}, {count})",
                    comparisons.text(ASCII, &comparison)
                )
            }
        }
    };

    chain.iter().map(selector).collect::<Vec<_>>().join(" | ")
}

impl Rule {
    /// Even rules are in the paper's symbols, and odd ones in ASCII.
    pub(crate) fn text(&self) -> String {
        let list = |items: Vec<String>| {
            if items.is_empty() {
                "*".into()
            } else {
                items.join(", ")
            }
        };

        let subject = |pairs: &Pairs| {
            let pairs = pairs.iter().map(|(name, value)| format!("{name}: {value}"));
            format!("[{}]", list(pairs.collect()))
        };

        let (logic, sets) = match self.id % 2 {
            0 => (["∧", "∨", "¬", ""], ["∩", "∪", "", "ᶜ"]),
            _ => (ASCII, ASCII),
        };

        let predicate = |(container, chain): &(usize, Chain)| {
            format!("{} | {}", CONTAINERS[*container], chain_text(chain))
        };
        format!(
            "RULE r{} SUBJECTS: {} RESOURCES: {} ACTIONS: {} CONDITION: {} SCOPE: {} EFFECT: {}\n",
            self.id,
            list(self.subjects.iter().map(subject).collect()),
            list(
                self.resources
                    .iter()
                    .map(|&place| CONTAINERS[place].to_owned())
                    .collect()
            ),
            list(
                self.actions
                    .iter()
                    .map(|action| action.to_string())
                    .collect()
            ),
            self.condition
                .as_ref()
                .map_or("-".into(), |tree| tree.text(logic, &predicate)),
            self.scope
                .as_ref()
                .map_or("*".into(), |tree| tree.text(sets, &chain_text)),
            if self.permits { "PERMIT" } else { "DENY" },
        )
    }
}
