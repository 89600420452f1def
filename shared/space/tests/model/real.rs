//! Runs the model's operations on a real space.

use std::collections::HashMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use space::{
    Aspect, Attributes, Combiner, ContainerSpec, Credential, Effect, ErrorKind, Handle, Identity,
    Policy, Result, Rule, Space, Timeout, Transaction,
};

use crate::language::{CONTAINERS, Item, chain_text};
use crate::naive::{Issuer, Model, Operation, Outcome, Verb};

pub(crate) struct Real {
    space: Space,
    transactions: HashMap<u32, Transaction>,
}

/// An operation that runs only when it is asked for its outcome.
pub(crate) struct Pending(Pin<Box<dyn Future<Output = Result<Vec<u32>>>>>);

struct Majority;

impl Combiner for Majority {
    fn combine(&self, applicable: &[&Rule]) -> Effect {
        let denials = applicable
            .iter()
            .filter(|rule| rule.effect() == Effect::Deny)
            .count();

        if denials < applicable.len() - denials {
            Effect::Permit
        } else {
            Effect::Deny
        }
    }
}

/// Believes a token that spells out a subject.
struct TrustAnyToken;

impl Aspect for TrustAnyToken {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let Credential::Token(subject) = credential else {
            return None;
        };
        Some(subject.parse().map(Identity::new))
    }
}

impl Real {
    pub(crate) async fn new(model: &Model, packed: bool) -> Self {
        let space = Space::builder()
            .combiner("MAJORITY", Majority)
            .open()
            .unwrap();
        space.add_aspect(TrustAnyToken);

        for name in &CONTAINERS[..2] {
            let spec = ContainerSpec::standard(*name);
            space
                .ensure_container(if packed { spec.packed() } else { spec })
                .await
                .unwrap();
        }

        let real = Self {
            space,
            transactions: HashMap::new(),
        };

        let rules: String = model.rules.iter().map(|rule| rule.text()).collect();
        real.load(&format!("COMBINE: {}\n{rules}", model.algorithm))
            .await;
        real
    }

    pub(crate) async fn load(&self, text: &str) {
        let policy = Policy::parse_extended("model", text, &["MAJORITY".to_owned()]).unwrap();
        self.space.system().load_policy(&policy).await.unwrap();
    }

    pub(crate) async fn remove(&self, rule: u8) {
        self.space
            .system()
            .remove_rules(&[format!("r{rule}")])
            .await
            .unwrap();
    }

    pub(crate) async fn discard(&self, item: u32) {
        let query = format!("query(id = {item}, 1)").parse().unwrap();
        self.space
            .system()
            .take(CONTAINERS[0], &query, Timeout::ZERO)
            .await
            .unwrap();
    }

    pub(crate) async fn end(&mut self, transaction: u32, commit: bool) {
        // Dropping it rolls back.
        let ended = self.transactions.remove(&transaction);
        if commit && let Some(transaction) = ended {
            transaction.commit().await.unwrap();
        }
    }

    pub(crate) async fn run(&mut self, operation: &Operation) -> Result<Vec<u32>> {
        self.start(operation, Timeout::ZERO).await.0.await
    }

    pub(crate) async fn start(&mut self, operation: &Operation, timeout: Timeout) -> Pending {
        let Operation {
            issuer,
            container,
            verb,
            transaction,
            explicit,
        } = operation.clone();

        let mut handle = self.handle(&issuer);
        if explicit {
            let fresh = handle.begin(Duration::from_secs(600)).await.unwrap();
            handle = handle.within(self.transactions.entry(transaction).or_insert(fresh));
        }

        Pending(Box::pin(async move {
            let name = CONTAINERS[container];
            let query = |chain| chain_text(chain).parse().unwrap();
            let entries = |items: &[Item]| items.iter().map(Item::entry).collect::<Vec<_>>();
            let selected = match &verb {
                Verb::Write(items) => handle
                    .write(name, entries(items), timeout)
                    .await
                    .map(|()| vec![]),
                Verb::Put(items) => handle.put(name, entries(items)).await.map(|()| vec![]),
                Verb::Read(chain) => handle.read(name, &query(chain), timeout).await,
                Verb::Peek(chain) => handle.peek(name, &query(chain), timeout).await,
                Verb::Take(chain) => handle.take(name, &query(chain), timeout).await,
            };

            Ok(selected?
                .iter()
                .map(|entry| entry.value["id"].as_u64().unwrap() as u32)
                .collect())
        }))
    }

    fn handle(
        &self,
        Issuer {
            attributes,
            context,
        }: &Issuer,
    ) -> Handle {
        let delegated = attributes
            .iter()
            .filter_map(|(name, value)| Some((name.strip_prefix("DA.")?, *value)));
        let handle = match attributes.iter().find(|(name, _)| *name == "localAccess") {
            Some((_, "system")) => self.space.system(),
            Some(_) => self.space.system().on_behalf_of(&delegated.collect()),
            None => {
                let subject = Attributes::from_iter(attributes.iter().copied()).to_string();
                self.space.sign_in(Credential::Token(subject)).unwrap()
            }
        };

        context.iter().fold(handle, |handle, (name, value)| {
            handle.with_context(name, value)
        })
    }
}

impl Pending {
    /// None while it is blocked.
    pub(crate) fn outcome(&mut self) -> Option<Outcome> {
        let Poll::Ready(result) = self
            .0
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        else {
            return None;
        };

        Some(result.map_or_else(
            |error| match error.kind() {
                ErrorKind::TooFew | ErrorKind::Conflict => Outcome::Blocked,
                ErrorKind::Denied => Outcome::Denied,
                ErrorKind::Invalid => Outcome::Invalid,
                _ => panic!("{error}"),
            },
            Outcome::Done,
        ))
    }
}
