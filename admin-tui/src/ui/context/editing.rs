//! The draft of the configuration, and how far work on it has got. `app/editing.rs` drives it.

use std::sync::Arc;

use ruleset::analysis::Finding;

use crate::ui::draft::{Draft, Edit, EditorFile, ListedRule, Listing};
use crate::ui::ids::FirewallId;
use crate::ui::remote::Remote;

#[derive(Default)]
pub(crate) struct Editing {
    pub(crate) pull: Remote<()>,
    pub(crate) draft: Option<Arc<Draft>>,
    /// The firewall that the rules view and its forms are about.
    pub(crate) firewall: Option<FirewallId>,
    /// That firewall's rules in the draft.
    pub(crate) listing: Option<Listing>,
    /// None until the analysis is done.
    pub(crate) findings: Option<Vec<Finding>>,
    pub(crate) is_analysing: bool,

    /// Why a new draft is being built, if one is.
    pub(crate) building: Option<BuildReason>,
    /// A pull came during a build or a push, and must be repeated.
    pub(crate) must_pull_again: bool,
    pub(crate) is_pushing: bool,
    /// The draft's edits are on the SMC, and the pull that shows them has yet to come.
    pub(crate) is_pushed: bool,
    /// The last revision that this session made.
    pub(crate) pushed_revision: u64,
    pub(crate) in_editor: Option<EditorFile>,
}

pub(crate) enum BuildReason {
    Pull,
    Undo,
    Edit(Edit),
}

impl Editing {
    pub(crate) fn unsaved_edits(&self) -> &[Edit] {
        match &self.draft {
            Some(draft) if !self.is_pushed => &draft.edits,
            _ => &[],
        }
    }

    pub(crate) fn has_unsaved_edits(&self) -> bool {
        !self.unsaved_edits().is_empty()
    }

    /// Empty while there is no listing.
    pub(crate) fn rules(&self) -> &[ListedRule] {
        match &self.listing {
            Some(listing) => &listing.rules,
            None => &[],
        }
    }

    /// Whether the draft is about to be replaced, by a build or after a push.
    pub(crate) fn is_busy(&self) -> bool {
        self.building.is_some() || self.is_pushing || self.is_pushed
    }

    /// Whether the draft can be edited or saved now.
    pub(crate) fn is_ready(&self) -> bool {
        self.draft.is_some() && !self.is_busy()
    }

    pub(crate) fn is_current(&self, draft: &Arc<Draft>) -> bool {
        self.draft
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, draft))
    }

    /// The findings about the chosen firewall, and those about no firewall in particular.
    pub(crate) fn firewall_findings(&self) -> impl DoubleEndedIterator<Item = &Finding> {
        let is_chosen = |id: &String| self.firewall.as_ref().is_some_and(|chosen| id == chosen);
        self.findings.iter().flatten().filter(move |finding| {
            finding.firewall.as_ref().is_none_or(is_chosen) || finding.also_on.iter().any(is_chosen)
        })
    }
}
