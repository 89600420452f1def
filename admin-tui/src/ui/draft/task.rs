//! The work on a draft that runs on another thread.

use std::sync::Arc;

use jiff::Timestamp;
use protocol::configure::Pulled;
use ruleset::analysis::{self, Finding};
use ruleset::{Packet, Row, Trace};

use super::{Draft, Edit, EditError, FieldValues, Listing};
use crate::ui::ids::FirewallId;

pub(crate) enum Task {
    /// Makes a draft, and lists one firewall's rules in it.
    Build {
        pulled: Arc<Pulled>,
        edits: Vec<Edit>,
        firewall: FirewallId,
    },
    List {
        draft: Arc<Draft>,
        firewall: FirewallId,
    },
    Analyse {
        draft: Arc<Draft>,
        now: Timestamp,
    },
    /// Tries an edit without keeping it.
    Preview {
        draft: Arc<Draft>,
        edit: Edit,
        firewall: FirewallId,
        values: FieldValues,
    },
    Trace {
        draft: Arc<Draft>,
        firewall: FirewallId,
        packet: Box<Packet>,
        values: FieldValues,
    },
}

/// A task's result. It has the draft or the form's values that it is about, to tell if it is stale.
pub(crate) enum TaskOutput {
    Built(Result<(Arc<Draft>, Listing), EditError>),
    Listed(Arc<Draft>, Listing),
    Analysed(Arc<Draft>, Vec<Finding>),
    Previewed(FieldValues, Result<Option<Row>, EditError>),
    Traced(FieldValues, Result<Trace, String>),
}

impl Task {
    pub(crate) fn run(self) -> TaskOutput {
        match self {
            Self::Build {
                pulled,
                edits,
                firewall,
            } => {
                let built = Draft::build(pulled, edits).map(|draft| {
                    let listing = draft.listing(firewall);
                    (Arc::new(draft), listing)
                });
                TaskOutput::Built(built)
            }
            Self::List { draft, firewall } => {
                let listing = draft.listing(firewall);
                TaskOutput::Listed(draft, listing)
            }
            Self::Analyse { draft, now } => {
                let findings = analysis::check(&draft.config, &draft.resolved, now);
                TaskOutput::Analysed(draft, findings)
            }
            Self::Preview {
                draft,
                edit,
                firewall,
                values,
            } => TaskOutput::Previewed(values, draft.preview(&edit, &firewall)),
            Self::Trace {
                draft,
                firewall,
                packet,
                values,
            } => TaskOutput::Traced(values, draft.trace(&firewall, &packet)),
        }
    }
}
