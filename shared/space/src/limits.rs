//! Limits that more than one layer relies on.

pub(crate) const MAX_FRAME_BYTES: u32 = 128 << 20;

pub(crate) const MAX_BLOCKED: usize = 512;
