//! Paths with `*` and `?`.

use std::fs;
use std::path::{Path, PathBuf};

pub(super) fn has_wildcard(path: impl AsRef<Path>) -> bool {
    path.as_ref().to_string_lossy().contains(['*', '?'])
}

/// The files that a pattern stands for, in order, without hidden ones.
pub(super) fn expand(pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    for part in pattern {
        if has_wildcard(part) {
            let part: Vec<char> = part.to_string_lossy().chars().collect();
            paths = paths
                .iter()
                .flat_map(|folder| matching_entries(folder, &part))
                .collect();
            paths.sort();
        } else {
            for path in &mut paths {
                path.push(part);
            }
        }
    }

    paths.retain(|path| path.is_file());
    paths
}

fn matching_entries(folder: &Path, pattern: &[char]) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(Path::new(".").join(folder)) else {
        return Vec::new();
    };

    let mut paths = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') && matches_wildcard(pattern, &name) {
            paths.push(entry.path());
        }
    }
    paths
}

fn matches_wildcard(pattern: &[char], name: &str) -> bool {
    // `matched[n]` says whether the first `n` characters of the pattern match the name so far.
    let mut matched = vec![false; pattern.len() + 1];
    matched[0] = true;
    skip_stars(pattern, &mut matched);

    for character in name.chars() {
        let mut next = vec![false; pattern.len() + 1];
        for (at, &wanted) in pattern.iter().enumerate() {
            next[at + 1] = match wanted {
                '*' => matched[at + 1],
                '?' => matched[at],
                _ => matched[at] && wanted == character,
            };
        }

        matched = next;
        skip_stars(pattern, &mut matched);
    }

    matched[pattern.len()]
}

/// A `*` may match nothing, so whatever matches up to it also matches past it.
fn skip_stars(pattern: &[char], matched: &mut [bool]) {
    for (at, &wanted) in pattern.iter().enumerate() {
        if wanted == '*' && matched[at] {
            matched[at + 1] = true;
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn wildcards_fit_as_in_a_shell() {
        for (pattern, name, fits) in [
            ("*.nft", "10-web.nft", true),
            ("*.nft", "web.nft.bak", false),
            ("?0-*", "10-", true),
            ("a*b*c", "abbc", true),
            ("a?", "a", false),
        ] {
            assert_eq!(
                super::matches_wildcard(&pattern.chars().collect::<Vec<_>>(), name),
                fits,
                "{pattern} {name}"
            );
        }
    }
}
