//! Random entries, queries and rules, and their text. Nothing here comes from the real parser.

use fastrand::Rng;
use serde_json::json;

pub const CONTAINERS: [&str; 3] = ["aC", "bC", "missingC"];
const WORDS: [&str; 3] = ["x", "y", "z"];
const PARAMETERS: [&str; 5] = ["userId", "role", "DA.userId", "DA.role", "free"];

pub type Pairs = Vec<(&'static str, &'static str)>;

#[derive(Clone, Debug)]
pub struct Item {
    pub id: u32,
    pub kind: &'static str,
    pub key: Option<&'static str>,
    pub labels: Vec<&'static str>,
    pub n: Option<u8>,
    pub owner: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub enum Word {
    Literal(&'static str),
    Parameter(&'static str),
}

#[derive(Clone, Debug)]
pub enum Tree<T> {
    Leaf(T),
    Not(Box<Tree<T>>),
    And(Box<Tree<T>>, Box<Tree<T>>),
    Or(Box<Tree<T>>, Box<Tree<T>>),
}

#[derive(Clone, Debug)]
pub enum Test {
    Number(&'static str, u8),
    Owner(Word),
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Rising,
    Falling,
    Oldest,
    Newest,
}

#[derive(Clone, Debug)]
pub enum Law {
    Any,
    Fifo,
    Key(Word),
    Label(Word),
    Type(Word),
    Linda(Word),
    Query(Tree<Test>, Option<Order>, Option<usize>),
}

/// Each selector with its count. None is `ALL`.
pub type Chain = Vec<(Law, Option<usize>)>;

#[derive(Clone, Debug)]
pub struct Rule {
    pub id: u8,
    /// In the target, empty stands for `*`.
    pub subjects: Vec<Pairs>,
    pub resources: Vec<usize>,
    pub actions: Vec<&'static str>,
    pub condition: Option<Tree<(usize, Chain)>>,
    pub scope: Option<Tree<Chain>>,
    pub permits: bool,
}

pub struct Dice {
    pub rng: Rng,
    items: u32,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            items: 0,
        }
    }

    pub fn one_in(&mut self, n: u8) -> bool {
        self.rng.u8(..n) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    pub fn name(&mut self) -> &'static str {
        self.pick(&WORDS)
    }

    pub fn some<T>(&mut self, min: usize, max: usize, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(min..=max)).map(|_| make(self)).collect()
    }

    pub fn item(&mut self) -> Item {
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

    fn word(&mut self) -> Word {
        match self.one_in(5) {
            true => Word::Parameter(self.pick(&PARAMETERS)),
            false => Word::Literal(self.name()),
        }
    }

    fn tree<T>(&mut self, depth: u8, leaf: &impl Fn(&mut Self) -> T) -> Tree<T> {
        let branch = |dice: &mut Self| Box::new(dice.tree(depth - 1, leaf));
        match self.rng.u8(..7) {
            0 if depth > 0 => Tree::Not(branch(self)),
            1 if depth > 0 => Tree::And(branch(self), branch(self)),
            2 if depth > 0 => Tree::Or(branch(self), branch(self)),
            _ => Tree::Leaf(leaf(self)),
        }
    }

    /// Without `counts`, the chain judges each entry alone.
    pub fn chain(&mut self, counts: bool) -> Chain {
        let test = |dice: &mut Self| match dice.one_in(3) {
            true => Test::Owner(dice.word()),
            false => Test::Number(
                dice.pick(&["=", "!=", "<", "<=", ">", ">="]),
                dice.rng.u8(..4),
            ),
        };

        let orders = [Order::Rising, Order::Falling, Order::Oldest, Order::Newest];
        let length = self.pick(&[1, 1, 1, 2, 2, 3]);
        self.some(length, length, |dice| {
            let law = match dice.rng.u8(..9) {
                0 => Law::Any,
                1 | 2 => Law::Fifo,
                3 => Law::Key(dice.word()),
                4 => Law::Label(dice.word()),
                5 => Law::Type(dice.word()),
                6 => Law::Linda(dice.word()),
                _ => Law::Query(
                    dice.tree(2, &test),
                    dice.one_in(2).then(|| dice.pick(&orders)),
                    (counts && dice.one_in(3)).then(|| dice.rng.usize(..4)),
                ),
            };

            (
                law,
                (counts && dice.one_in(3)).then(|| dice.pick(&[0, 1, 1, 1, 1, 2, 2, 3])),
            )
        })
    }

    /// A `local` rule's scope judges each entry alone, and its condition does not look into `aC`.
    pub fn rule(&mut self, id: u8, local: bool) -> Rule {
        let subject = |dice: &mut Self| match dice.rng.u8(..5) {
            0 => vec![("userId", dice.name())],
            1 => vec![("role", dice.name()), ("role", dice.name())],
            2 => vec![("role", dice.name())],
            3 => vec![("localAccess", "delegation"), ("DA.role", dice.name())],
            _ => vec![("trustedNode", "true")],
        };

        let predicate = |dice: &mut Self| {
            (
                dice.pick(&[0, 0, 0, 1, 1, 1, 1, 2]).max(local.into()),
                dice.chain(true),
            )
        };

        let counts = !local && self.one_in(3);
        Rule {
            id,
            subjects: if self.one_in(2) {
                Vec::new()
            } else {
                self.some(1, 3, subject)
            },
            resources: self.some(0, 2, |dice| dice.rng.usize(..2)),
            actions: self.some(0, 3, |dice| dice.pick(&["write", "read", "take"])),
            condition: self.one_in(4).then(|| self.tree(2, &predicate)),
            scope: (!self.one_in(3)).then(|| self.tree(2, &|dice| dice.chain(counts))),
            permits: !self.one_in(4),
        }
    }
}

impl Item {
    pub fn entry(&self) -> space::Entry {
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

impl Word {
    fn text(self) -> String {
        match self {
            Self::Literal(word) => word.to_owned(),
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

pub fn chain_text(chain: &Chain) -> String {
    let test = |test: &Test| match test {
        Test::Number(sign, bound) => format!("n {sign} {bound}"),
        Test::Owner(word) => format!("about.owner = {}", word.text()),
    };

    let selector = |(law, count): &(Law, Option<usize>)| {
        let count = count.map_or("ALL".to_owned(), |count| count.to_string());
        match law {
            Law::Any => format!("any({count})"),
            Law::Fifo => format!("fifo({count})"),
            Law::Key(word) => format!("key({}, {count})", word.text()),
            Law::Label(word) => format!("label({}, {count})", word.text()),
            Law::Type(word) => format!("type({}, {count})", word.text()),
            Law::Linda(word) => {
                format!(
                    "linda({{n: *, about: {{owner: {}}}}}, {count})",
                    word.text()
                )
            }
            Law::Query(tests, order, limit) => {
                let order = order.map_or("", |order| match order {
                    Order::Rising => ", order by n",
                    Order::Falling => ", order by n desc",
                    Order::Oldest => ", order by @seq",
                    Order::Newest => ", order by @seq desc",
                });

                let limit = limit.map_or(String::new(), |limit| format!(", limit {limit}"));
                format!("query({}{order}{limit}, {count})", tests.text(ASCII, &test))
            }
        }
    };

    chain.iter().map(selector).collect::<Vec<_>>().join(" | ")
}

impl Rule {
    /// Even rules are in the paper's symbols, and odd ones in ASCII.
    pub fn text(&self) -> String {
        let list = |items: Vec<String>| {
            if items.is_empty() {
                "*".into()
            } else {
                items.join(", ")
            }
        };

        let subject = |pairs: &Pairs| {
            format!(
                "[{}]",
                list(
                    pairs
                        .iter()
                        .map(|(name, value)| format!("{name}: {value}"))
                        .collect()
                )
            )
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
