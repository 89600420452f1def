//! Exact reasoning over sets of packets.
