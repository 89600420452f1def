//! Finds and reads the files that an nftables script includes.

use std::fs;
use std::path::{Component, Path, PathBuf};

use ruleset::import::Dump;

use super::wildcard::{self, has_wildcard};

pub(super) fn read_dump(path: &Path) -> Result<Dump, text::ReadError> {
    Ok(Dump {
        name: path.display().to_string(),
        text: text::read(path)?,
    })
}

/// The files that `include "PATTERN"` in the file `from` stands for.
pub(super) fn read_included(from: &Path, pattern: &Path) -> Result<Vec<Dump>, String> {
    let from = fs::canonicalize(from).unwrap_or_default();
    let Some(found) = candidates(&from, pattern)
        .into_iter()
        .find(|path| exists(path))
    else {
        return Err(format!(
            "cannot find {}; copy it to beside {}",
            pattern.display(),
            from.display()
        ));
    };

    wildcard::expand(&found)
        .iter()
        .map(|path| read_dump(path).map_err(|error| error.to_string()))
        .collect()
}

/// Where to look for an included path, in order.
///
/// Files that were copied from a host are no longer at the paths by which they name each other. So
/// ever shorter tails of the path are tried beside the including file. An absolute path is tried as
/// written only if the including file is this machine's own.
fn candidates(from: &Path, pattern: &Path) -> Vec<PathBuf> {
    let folder = from.parent().unwrap_or(Path::new("."));
    let mut candidates = Vec::new();

    if from.starts_with("/etc") || from.starts_with("/usr") || pattern.starts_with(folder) {
        candidates.push(Path::new("/etc").join(pattern));
    }

    let parts: Vec<Component<'_>> = pattern
        .components()
        .filter(|part| *part != Component::RootDir)
        .collect();
    for start in 0..parts.len() {
        let tail: PathBuf = parts[start..].iter().collect();

        // A bare `*.nft` would take in the including file and its neighbours.
        if tail == pattern || !has_wildcard(parts[start]) {
            candidates.push(folder.join(tail));
        }
    }

    if pattern.is_relative() {
        candidates.push(pattern.to_owned());
    }
    candidates
}

/// Whether the file exists, or for a pattern the folder above its first wildcard.
fn exists(path: &Path) -> bool {
    if !has_wildcard(path) {
        return path.is_file();
    }

    let folder = path.ancestors().find(|above| !has_wildcard(above));
    folder.is_some_and(Path::is_dir)
}
