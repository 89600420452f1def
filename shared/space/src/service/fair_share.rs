//! How an instance shares its concurrency among users and organisations.

use std::collections::HashMap;

use serde_json::Value;
use tokio::task::{Id, JoinSet};

use super::CALLER_FIELD;
use crate::attributes::{AFFILIATION, USER_ID};
use crate::{Entry, Query, Result, quote};

/// An attribute's name and value: a user or an organisation.
type Party = (&'static str, String);

/// How many requests a party may have running for each slot that is still free.
const WEIGHTS: [(&str, usize); 2] = [(USER_ID, 1), (AFFILIATION, 2)];

/// Parties that one query keeps out, so that it stays within its size limit. With more than this,
/// no one party can be filling the instance.
const MAX_EXCLUSIONS: usize = 256;

/// The requests that an instance is working on.
pub(super) struct WorkSlots {
    count: usize,
    working: JoinSet<()>,
    /// The parties of each running task.
    parties: HashMap<Id, Vec<Party>>,
    /// How many requests each party has running.
    running: HashMap<Party, usize>,
}

impl WorkSlots {
    pub(super) fn new(count: usize) -> Self {
        Self {
            count: count.max(1),
            working: JoinSet::new(),
            parties: HashMap::new(),
            running: HashMap::new(),
        }
    }

    pub(super) fn start(
        &mut self,
        request: &Entry,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        let parties = parties_of(request);
        for party in &parties {
            *self.running.entry(party.clone()).or_default() += 1;
        }

        let task = self.working.spawn(work);
        self.parties.insert(task.id(), parties);
    }

    /// Waits until a request ends.
    pub(super) async fn freed(&mut self) {
        let id = match self.working.join_next_with_id().await {
            Some(ended) => ended.map_or_else(|failure| failure.id(), |(id, ())| id),
            None => std::future::pending().await,
        };

        for party in self.parties.remove(&id).into_iter().flatten() {
            if let Some(count @ 2..) = self.running.remove(&party) {
                self.running.insert(party, count - 1);
            }
        }
    }

    pub(super) fn all_taken(&self) -> bool {
        self.parties.len() >= self.count
    }

    /// The comparisons that keep out the parties that have their share. The fuller the instance,
    /// the smaller a share is, and the last slot is for a party that has none.
    pub(super) fn exclusions(&self) -> Vec<String> {
        let free = self.count - self.parties.len();
        let is_at_share = |name: &str, count: usize| {
            free == 1
                || WEIGHTS
                    .iter()
                    .any(|&(known, weight)| known == name && count > weight * free)
        };

        let mut excluded: Vec<String> = (self.running.iter())
            .filter(|((name, _), count)| is_at_share(name, **count))
            .map(|((name, value), _)| {
                format!("not {CALLER_FIELD}.{name} contains {}", quote(value))
            })
            .collect();
        excluded.sort();
        excluded.truncate(MAX_EXCLUSIONS);

        excluded
    }
}

/// The user and the organisations that a request counts against.
fn parties_of(request: &Entry) -> Vec<Party> {
    let mut parties = Vec::new();
    for (name, _) in WEIGHTS {
        let values = request.value[CALLER_FIELD][name].as_array();
        for value in values.into_iter().flatten().filter_map(Value::as_str) {
            parties.push((name, value.to_owned()));
        }
    }

    parties
}

/// Selects the oldest request of a type that is not excluded.
pub(super) fn next_request(request_type: &str, exclusions: &[String]) -> Result<Query> {
    let of_type = Query::of_type(request_type);
    Ok(match exclusions {
        [] => of_type.count(1),
        _ => of_type.then(format!("query({}, 1)", exclusions.join(" and ")).parse()?),
    })
}
