//! Builds the rules and lists that go with an order, once for all the hosts that need the same.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::agent::Payload;
use ruleset::{Digest, Lists, RuleSet};
use serde_json::Value;
use space::{Handle, Result};
use tokio::sync::OnceCell;

use crate::model::ids::OrganisationId;
use crate::model::json::to_json;
use crate::model::rule_sets::{load_lists, load_rules};
use crate::model::tasks::compute;

/// How long a payload is kept after its last use.
const CACHE_LIFETIME: Duration = Duration::from_secs(2);

/// All that decides a payload, so hosts with equal requests share one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PayloadRequest {
    pub(super) organisation: OrganisationId,
    pub(super) rules: Digest,
    /// The host's recorded rules. Only their lists may serve as a base, since a difference from
    /// a list tells what is in it.
    pub(super) recorded: Option<Digest>,
    /// The lists that the host says it has.
    pub(super) held: BTreeSet<Digest>,
}

/// A cache of payloads, as JSON.
#[derive(Clone)]
pub(super) struct Payloads {
    records: Handle,
    cache: Arc<Mutex<BTreeMap<PayloadRequest, Cached>>>,
}

struct Cached {
    last_used: Instant,
    /// The first host to ask fills it, while the others wait.
    cell: Arc<OnceCell<Arc<Value>>>,
}

/// The lists to send, each with the list that the host can rebuild it from, if there is one.
type Transfers = BTreeMap<Digest, Option<Digest>>;

impl Payloads {
    pub(super) fn new(records: Handle) -> Self {
        Self {
            records,
            cache: Arc::default(),
        }
    }

    /// The JSON of a [`Payload`].
    pub(super) async fn get(&self, request: PayloadRequest) -> Result<Arc<Value>> {
        let cell = {
            let mut cache = self.cache.lock();
            let cached = cache.entry(request.clone()).or_insert_with(|| Cached {
                last_used: Instant::now(),
                cell: Arc::default(),
            });
            cached.last_used = Instant::now();
            cached.cell.clone()
        };

        cell.get_or_try_init(|| self.build(&request)).await.cloned()
    }

    pub(super) fn forget_unused(&self) {
        self.cache.lock().retain(|_, cached| {
            let is_awaited = Arc::strong_count(&cached.cell) > 1;
            is_awaited || cached.last_used.elapsed() < CACHE_LIFETIME
        });
    }

    async fn build(&self, request: &PayloadRequest) -> Result<Arc<Value>> {
        let rules = load_rules(&self.records, &request.organisation, request.rules).await?;
        let transfers = self.transfers(request, &rules).await?;

        let bases = transfers.values().flatten();
        let needed = transfers.keys().chain(bases).copied().collect();
        let mut lists = Lists::new();
        load_lists(&self.records, &request.organisation, needed, &mut lists).await?;

        compute(move || to_json(assemble(rules, transfers, &lists)).map(Arc::new)).await
    }

    /// The lists of `rules` that the host lacks. A list's base is the one of the same name in the
    /// host's recorded rules.
    async fn transfers(&self, request: &PayloadRequest, rules: &RuleSet) -> Result<Transfers> {
        let mut missing = rules.lists_by_name();
        missing.retain(|_, digest| !request.held.contains(digest));

        let recorded = match request.recorded {
            Some(digest) if !missing.is_empty() => {
                Some(load_rules(&self.records, &request.organisation, digest).await?)
            }
            _ => None,
        };
        let mut bases = recorded
            .as_ref()
            .map(RuleSet::lists_by_name)
            .unwrap_or_default();
        bases.retain(|_, base| request.held.contains(base));

        let with_base = |(name, digest)| (digest, bases.get(name).copied());
        Ok(missing.into_iter().map(with_base).collect())
    }
}

/// Puts each list in as a difference from its base, where that is smaller, and else whole.
fn assemble(rules: RuleSet, transfers: Transfers, lists: &Lists) -> Payload {
    let mut payload = Payload {
        rules,
        lists: Vec::new(),
        deltas: Vec::new(),
    };

    for (digest, base) in transfers {
        let list = &lists[&digest];
        match base.map(|base| lists[&base].difference(list)) {
            Some(delta) if delta.size() < list.len() => payload.deltas.push(delta),
            _ => payload.lists.push((**list).clone()),
        }
    }

    payload
}
