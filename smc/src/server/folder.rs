//! The SMC's folder on disk.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::Context;

pub(crate) const DEFAULT_FOLDER: &str = "/var/lib/spacewall-smc";

pub(crate) const CA_FILE: &str = "ca.pem";

pub(crate) fn create_folder(directory: &Path) -> anyhow::Result<()> {
    let created = DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(directory);
    created.with_context(|| format!("cannot create {}", directory.display()))
}

/// Writes the CA's certificate where anyone may read it.
pub(crate) fn write_ca(directory: &Path, ca_pem: &str) -> anyhow::Result<()> {
    let path = directory.join(CA_FILE);
    text::write_private(&path, ca_pem.as_bytes())?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
}
