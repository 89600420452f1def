//! How often each rule of the deployed rule sets was hit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use protocol::agent::hit_name;
use protocol::monitor::{GetHits, RuleHits};
use ruleset::{Digest, RuleSet};
use space::service::Call;
use space::{Query, Result};

use crate::model::firewall_state::of_owners;
use crate::model::ids::FirewallId;
use crate::model::records::{Configured, Deployed, Hits, Registration};
use crate::model::rule_sets::load_rules;
use crate::model::store;

// The first letter of a `hit_name` says where the rule is from.
const BUILTIN: &str = "b";
const GROUP: &str = "g";

/// The rows of the answer, by firewall and hit name. A sum over the fleet has no firewall.
type Rows = BTreeMap<(Option<FirewallId>, String), RuleHits>;

/// The hits on one firewall, or on all that the caller may see. For all, those of a group's rule
/// are summed over its firewalls.
pub(super) async fn hits(call: &Call, request: GetHits) -> Result<Vec<RuleHits>> {
    let query = match &request.firewall {
        Some(id) => Query::key(id).optional(),
        None => Query::all(),
    };
    let hosts: Vec<Registration> = store::select(&call.space, query.clone()).await?;
    let mut counted = store::by_key::<Hits>(store::select(&call.space, query.clone()).await?);
    let visible = store::by_key::<Configured>(store::select(&call.space, query).await?);

    let mut rule_sets: BTreeMap<Digest, RuleSet> = BTreeMap::new();
    let mut rows = Rows::new();
    for (id, deployed) in of_owners::<Deployed>(&call.records, &hosts).await? {
        if !visible.contains_key(&id) {
            continue;
        }

        let digest = deployed.version.rules;
        if let Entry::Vacant(place) = rule_sets.entry(digest) {
            place.insert(load_rules(&call.records, &deployed.organisation, digest).await?);
        }

        let hits = counted.remove(&id).unwrap_or_default();
        for name in listed_names(&rule_sets[&digest], &hits) {
            let is_summed = name.starts_with(GROUP) && request.firewall.is_none();
            let firewall = if is_summed { None } else { Some(id.clone()) };
            add_hits(&mut rows, firewall, &name, &hits);
        }
    }

    Ok(rows.into_values().collect())
}

/// The hit names of all the rules that an admin wrote, and of the built-in ones that were hit.
fn listed_names(rules: &RuleSet, hits: &Hits) -> Vec<String> {
    let written = rules
        .rule_names()
        .map(|(origin, name)| hit_name(origin, "", name));
    let builtin = hits.rules.keys().filter(|name| name.starts_with(BUILTIN));

    written.chain(builtin.cloned()).collect()
}

fn add_hits(rows: &mut Rows, firewall: Option<FirewallId>, name: &str, hits: &Hits) {
    let (origin, rule) = name.split_at(1);
    let never_hit = RuleHits {
        rule: rule.to_owned(),
        firewall: firewall.as_ref().map(FirewallId::to_string),
        builtin: origin == BUILTIN,
        packets: 0,
        last_hit: None,
    };

    let row = rows.entry((firewall, name.to_owned())).or_insert(never_hit);
    if let Some(&(packets, last_hit)) = hits.rules.get(name) {
        row.packets = row.packets.saturating_add(packets);
        row.last_hit = row.last_hit.max(Some(last_hit));
    }
}
