//! What the effects of earlier rules have done to packets on their way through a pipeline.

use crate::analysis::sets::Set;
use crate::model::{Effect, Property};

/// For each bit of a mark, the packets in which it is set.
pub(super) type Bits = [Set; 32];

/// The effects so far, each with the packets that it was applied to.
pub(super) struct PacketChanges {
    pub(super) untracked: Set,
    /// The packet's mark and the connection's, once a rule has used them.
    pub(super) marks: [Option<Bits>; 2],
    pub(super) rewrites: Vec<Rewrite>,
}

/// A header field that a rule has overwritten in some packets.
#[derive(Clone, Copy)]
pub(super) struct Rewrite {
    pub(super) property: Property,
    pub(super) packets: Set,
    /// The new value, or `None` if it is known only at run time.
    pub(super) value: Option<u64>,
    pub(super) is_before_routing: bool,
}

impl PacketChanges {
    pub(super) fn new() -> Self {
        Self {
            untracked: Set::NONE,
            marks: [None; 2],
            rewrites: Vec::new(),
        }
    }

    /// Whether an effect changes something that a later rule can match on.
    pub(super) fn is_changed_by(effect: &Effect) -> bool {
        !matches!(
            effect,
            Effect::Helper(_) | Effect::Remember { .. } | Effect::Forget { .. } | Effect::Trace
        )
    }
}
