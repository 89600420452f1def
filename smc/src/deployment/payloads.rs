//! The rules and lists that go with an order, made once for all the hosts that need the same.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::agent::Payload;
use ruleset::{Digest, Lists};
use serde_json::Value;
use space::{Handle, Result};
use tokio::sync::OnceCell;

use crate::model::rule_sets::{load_lists, load_rules};
use crate::model::store;
use crate::model::tasks::compute;

const CACHE_LIFETIME: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PayloadRequest {
    pub(super) organisation: String,
    pub(super) rules: Digest,
    /// The host's recorded rules. Only their lists may serve as a base, since a difference from
    /// a list tells what is in it.
    pub(super) recorded: Option<Digest>,
    /// The lists that the host says it has.
    pub(super) held: BTreeSet<Digest>,
}

type Cache = BTreeMap<PayloadRequest, (Instant, Arc<OnceCell<Value>>)>;

#[derive(Clone)]
pub(super) struct Payloads {
    records: Handle,
    cache: Arc<Mutex<Cache>>,
}

impl Payloads {
    pub(super) fn new(records: Handle) -> Self {
        Self {
            records,
            cache: Arc::default(),
        }
    }

    pub(super) async fn get(&self, wanted: PayloadRequest) -> Result<Value> {
        let cell = {
            let mut cache = self.cache.lock();
            let (used, cell) = cache
                .entry(wanted.clone())
                .or_insert_with(|| (Instant::now(), Arc::default()));
            *used = Instant::now();
            cell.clone()
        };

        cell.get_or_try_init(|| self.make(wanted)).await.cloned()
    }

    pub(super) fn forget_unused(&self) {
        self.cache.lock().retain(|_, (used, cell)| {
            used.elapsed() < CACHE_LIFETIME || Arc::strong_count(cell) > 1
        });
    }

    async fn make(
        &self,
        PayloadRequest {
            organisation,
            rules,
            recorded,
            held,
        }: PayloadRequest,
    ) -> Result<Value> {
        let rules = load_rules(&self.records, &organisation, rules).await?;
        let missing: Vec<(&str, Digest)> = rules
            .lists_by_name()
            .into_iter()
            .filter(|(_, digest)| !held.contains(digest))
            .collect();

        let old = match recorded.filter(|_| !missing.is_empty()) {
            Some(digest) => Some(load_rules(&self.records, &organisation, digest).await?),
            None => None,
        };

        let bases = old
            .as_ref()
            .map(|old| old.lists_by_name())
            .unwrap_or_default();

        let base_of = |name: &str| bases.get(name).copied().filter(|base| held.contains(base));
        let transfers: BTreeMap<Digest, Option<Digest>> = missing
            .iter()
            .map(|&(name, digest)| (digest, base_of(name)))
            .collect();

        let mut lists = Lists::new();
        let needed = transfers
            .keys()
            .chain(transfers.values().flatten())
            .copied()
            .collect();
        load_lists(&self.records, &organisation, needed, &mut lists).await?;

        compute(move || {
            let mut payload = Payload {
                rules,
                lists: Vec::new(),
                deltas: Vec::new(),
            };

            for (digest, base) in transfers {
                let list = &lists[&digest];
                match base
                    .map(|base| lists[&base].difference(list))
                    .filter(|delta| delta.size() < list.len())
                {
                    Some(delta) => payload.deltas.push(delta),
                    None => payload.lists.push((**list).clone()),
                }
            }

            store::json(Ok(payload))
        })
        .await
    }
}
