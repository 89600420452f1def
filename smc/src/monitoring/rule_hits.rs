//! How often each firewall rule was hit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use protocol::agent::hit_name;
use protocol::monitor::{GetHits, RuleHits};
use ruleset::{Digest, RuleSet};
use space::service::Call;
use space::{Query, Result};

use crate::model::firewall_state::of_owners;
use crate::model::records::{Configured, Deployed, Hits, Registration, by_id};
use crate::model::rule_sets::load_rules;
use crate::model::store;

pub(super) async fn hits(call: &Call, request: GetHits) -> Result<Vec<RuleHits>> {
    let query = request
        .firewall
        .as_ref()
        .map_or_else(Query::all, |id| Query::key(id).optional());

    let hosts: Vec<Registration> = store::select(&call.space, query.clone()).await?;
    let mut counted = by_id(
        store::select(&call.space, query.clone()).await?,
        |hits: &Hits| &hits.id,
    );

    let visible = by_id(
        store::select(&call.space, query).await?,
        |config: &Configured| &config.id,
    );

    let mut rule_sets: BTreeMap<Digest, RuleSet> = BTreeMap::new();
    let mut sums: BTreeMap<(Option<String>, String), RuleHits> = BTreeMap::new();
    for (id, deployed) in of_owners(&call.records, &hosts, |host: &Deployed| &host.id).await? {
        if !visible.contains_key(&id) {
            continue;
        }

        let digest = deployed.version.rules;
        if let Entry::Vacant(place) = rule_sets.entry(digest) {
            place.insert(load_rules(&call.records, &deployed.organisation, digest).await?);
        }

        let counts = counted.remove(&id).unwrap_or_default().rules;
        let written = rule_sets[&digest]
            .rule_names()
            .map(|(origin, name)| hit_name(origin, "", name));

        for name in written.chain(counts.keys().filter(|name| name.starts_with('b')).cloned()) {
            let (kind, rule) = name.split_at(1);
            let firewall = (kind != "g" || request.firewall.is_some()).then(|| id.clone());
            let none = RuleHits {
                rule: rule.to_owned(),
                firewall: firewall.clone(),
                builtin: kind == "b",
                packets: 0,
                last_hit: None,
            };

            let sum = sums.entry((firewall, name.clone())).or_insert(none);
            if let Some(&(packets, last_hit)) = counts.get(&name) {
                sum.packets = sum.packets.saturating_add(packets);
                sum.last_hit = sum.last_hit.max(Some(last_hit));
            }
        }
    }

    Ok(sums.into_values().collect())
}
