//! The last release's programs together with the current ones. `make test-upgrade` runs this.
#![cfg(test)]

mod in_place;
mod released_peers;
mod traffic;
