//! Merges a pushed folder into the stored one, without losing anyone's update.

use std::collections::{BTreeMap, BTreeSet};

use protocol::configure::Push;
use ruleset::{Config, Errors, Folder, Item};
use space::{Error, ErrorKind, Result};

use crate::model::draft::Items;
use crate::model::ids::UserId;

/// The stored configuration, as one pusher finds it.
pub(super) struct Stored {
    pub(super) folder: Folder,
    pub(super) visible: BTreeSet<Item>,
    /// The visible items that someone else changed last, and who.
    pub(super) by_others: BTreeMap<Item, UserId>,
}

/// The configuration after a push.
pub(super) struct Merged {
    pub(super) folder: Folder,
    pub(super) config: Config,
    /// The items that were stored.
    pub(super) before: Items,
    /// The items of the merged folder.
    pub(super) after: Items,
    /// The items of the pushed folder.
    pub(super) pushed: Items,
    /// The items that keep someone else's newer version, since the pusher has not changed them.
    pub(super) kept: Vec<Item>,
}

impl Stored {
    pub(super) fn merge(&self, request: &Push) -> Result<Merged> {
        let before = self.folder.items().map_err(Error::invalid)?;
        let sees_all = before.keys().all(|item| self.visible.contains(item));
        let refuse = |errors: Errors| refusal(&errors, &request.folder, sees_all);

        let pushed = request.folder.items().map_err(refuse)?;
        let kept = self.kept_items(request, &before, &pushed)?;

        let own_part = request
            .folder
            .retain(|item| !kept.contains(item))
            .map_err(refuse)?;
        let remaining = self
            .folder
            .retain(|item| !self.is_pruned(item, request, &pushed))
            .map_err(refuse)?;
        let folder = remaining.overlay(&own_part).map_err(refuse)?;
        let after = folder.items().map_err(refuse)?;

        // A list file can be shared by an item that is pushed and one that is kept.
        if let Some(item) = kept.iter().find(|item| after.get(item) != before.get(item)) {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("conflict: someone else has changed the {item}; pull and merge"),
            ));
        }

        let config =
            Config::parse(&folder).map_err(|errors| refusal(&errors, &own_part, sees_all))?;

        Ok(Merged {
            folder,
            config,
            before,
            after,
            pushed,
            kept,
        })
    }

    /// The items that only someone else has changed since the push's base. Fails if both have
    /// changed one.
    fn kept_items(&self, request: &Push, before: &Items, pushed: &Items) -> Result<Vec<Item>> {
        // A folder that was never pulled or pushed has no base, and overwrites without a check.
        if request.base.is_empty() {
            return Ok(Vec::new());
        }

        let base: Items = request.base.iter().cloned().collect();
        let mut kept = Vec::new();
        let mut conflicts = Vec::new();
        for (item, author) in &self.by_others {
            let theirs = before.get(item);
            let ours = pushed.get(item);
            let is_left_alone = ours.is_none() && !self.is_pruned(item, request, pushed);
            if theirs == base.get(item) || theirs == ours || is_left_alone {
                continue;
            }

            if ours.is_some() && ours == base.get(item) {
                kept.push(item.clone());
            } else {
                conflicts.push(format!("{author} has changed the {item}"));
            }
        }

        if !conflicts.is_empty() {
            let advice = "pull and merge, or overwrite with --force";
            let message = format!(
                "conflict: since this folder was pulled or pushed, {}; {advice}",
                conflicts.join(", and ")
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }

        Ok(kept)
    }

    /// Whether the push removes this item, by leaving it out with `--prune`.
    fn is_pruned(&self, item: &Item, request: &Push, pushed: &Items) -> bool {
        request.prune && !pushed.contains_key(item) && self.visible.contains(item)
    }
}

impl Merged {
    /// The items that the push adds or changes.
    pub(super) fn changed(&self) -> Vec<Item> {
        self.after
            .iter()
            .filter(|(item, digest)| self.before.get(item) != Some(digest))
            .map(|(item, _)| item.clone())
            .collect()
    }

    pub(super) fn removed(&self) -> Vec<Item> {
        self.before
            .keys()
            .filter(|item| !self.after.contains_key(item))
            .cloned()
            .collect()
    }
}

/// Refuses a push for these errors. They may quote a stored file only to a caller who sees all.
pub(super) fn refusal(errors: &Errors, pushed: &Folder, sees_all: bool) -> Error {
    let quotes_only_pushed_files = errors
        .diagnostics()
        .iter()
        .all(|error| pushed.get(error.file()).is_some());
    if sees_all || quotes_only_pushed_files {
        return Error::invalid(errors);
    }

    Error::invalid("the push would break a part of the configuration that you may not see")
}
