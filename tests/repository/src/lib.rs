//! Tests of the repository itself.
#![cfg(test)]

mod links;
mod scenarios;

use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}
