//! Limits that more than one layer relies on.

/// The largest message on the wire.
pub(crate) const MAX_FRAME_BYTES: u32 = 128 << 20;

/// Operations that one session may have blocked at once.
pub(crate) const MAX_BLOCKED: usize = 512;
