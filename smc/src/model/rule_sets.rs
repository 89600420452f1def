//! Loads stored rule sets and their address lists.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::sync::LazyLock;

use ruleset::{Digest, Lists, RuleSet};
use space::{Error, ErrorKind, Handle, Result};

use super::ids::OrganisationId;
use super::records::{StoredList, StoredRules};
use super::store;

/// The digest of the open rule set, to which a rollback of a host's first deployment goes. Every
/// organisation has that rule set, and it is not stored.
pub(crate) static NO_RULES: LazyLock<Digest> = LazyLock::new(|| RuleSet::open().digest());

pub(crate) async fn load_rules(
    records: &Handle,
    organisation: &OrganisationId,
    digest: Digest,
) -> Result<RuleSet> {
    if digest == *NO_RULES {
        return Ok(RuleSet::open());
    }

    let stored: StoredRules = store::get(records, &organisation.key(&digest))
        .await?
        .ok_or_else(no_longer_stored)?;
    serde_json::from_str(&stored.json).map_err(Error::invalid)
}

/// Loads into `lists` those of `wanted` that it lacks.
pub(crate) async fn load_lists(
    records: &Handle,
    organisation: &OrganisationId,
    wanted: BTreeSet<Digest>,
    lists: &mut Lists,
) -> Result<()> {
    for digest in wanted {
        if let Entry::Vacant(place) = lists.entry(digest) {
            let stored: StoredList = store::get(records, &organisation.key(&digest))
                .await?
                .ok_or_else(no_longer_stored)?;
            place.insert(stored.list);
        }
    }

    Ok(())
}

/// The error for rules that have been pruned from the history.
pub(crate) fn no_longer_stored() -> Error {
    Error::new(
        ErrorKind::NotFound,
        "the rules of that revision are no longer stored; `history.max_kib` in smc.toml bounds what is",
    )
}
