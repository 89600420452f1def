//! A configuration as its owner wrote it: TOML files and the list files that they name.

mod items;
mod outline;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::error::quoted;
pub use items::{Item, ItemKind};
use outline::Outline;

const MAX_FILES: usize = 20_000;
const MAX_TOML_BYTES: usize = 32 << 20;
const MAX_TOTAL_BYTES: usize = 256 << 20;
const MAX_PATH_BYTES: usize = 1024;
const MAX_DEPTH: usize = 16;

/// The files of a configuration: the text of each by its relative path. No path leaves the folder
/// or names a hidden file, even in a folder that came from a peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, Arc<str>>")]
pub struct Folder(BTreeMap<String, Arc<str>>);

/// Why files cannot be read, written or taken as a folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FolderError {
    /// A file cannot be read as text.
    #[error(transparent)]
    Read(#[from] text::ReadError),
    /// An operation on a file or directory failed.
    #[error("cannot {action} {}: {error}", path.display())]
    Io {
        /// What was tried: `read`, `create` or `write`.
        action: &'static str,
        /// What it was tried on.
        path: PathBuf,
        /// The operating system's error.
        error: io::Error,
    },
    /// A path is not allowed, or the folder is too large. The text says which.
    #[error("{0}")]
    Refused(String),
}

impl Folder {
    /// A folder of these paths and texts. Fails if a path is not allowed or the whole is too large.
    pub fn new<P: Into<String>, T: Into<Arc<str>>>(
        files: impl IntoIterator<Item = (P, T)>,
    ) -> Result<Self, FolderError> {
        let files = files
            .into_iter()
            .map(|(path, text)| (path.into(), text.into()));
        files.collect::<BTreeMap<String, Arc<str>>>().try_into()
    }

    /// Reads every `*.toml` under `directory`, but for hidden entries, and the lists that they
    /// name. Mistakes inside the files are left for [`Config::parse`](crate::Config::parse).
    pub fn read(directory: &Path) -> Result<Self, FolderError> {
        let root = directory
            .canonicalize()
            .map_err(io_error("read", directory))?;
        let mut reader = DirectoryReader {
            root,
            files: BTreeMap::new(),
            bytes: 0,
        };
        reader.read_tree("")?;

        let mut lists = Vec::new();
        for text in reader.files.values().filter(|text| text.contains("file")) {
            if let Ok(outline) = Outline::new(text) {
                lists.extend(outline.lists.into_values());
            }
        }

        for path in lists {
            if !reader.files.contains_key(&path) && reader.root.join(&path).exists() {
                reader.read_file(path)?;
            }
        }

        reader.files.try_into()
    }

    /// Writes the files under `directory`, over those of the same names. Other files stay.
    pub fn write(&self, directory: &Path) -> Result<(), FolderError> {
        for path in self.0.keys() {
            let mut above = Path::new(path)
                .ancestors()
                .filter(|part| !part.as_os_str().is_empty());
            if above.any(|part| directory.join(part).is_symlink()) {
                return Err(refused(path, "would be written through a symbolic link"));
            }
        }

        fs::create_dir_all(directory).map_err(io_error("create", directory))?;

        for (path, text) in &self.0 {
            let path = directory.join(path);
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent).map_err(io_error("create", parent))?;
            }
            fs::write(&path, text.as_bytes()).map_err(io_error("write", &path))?;
        }

        Ok(())
    }

    /// Paths and texts, in the order of the paths.
    pub fn files(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(path, text)| (path.as_str(), &**text))
    }

    /// The text of the file at this relative path.
    pub fn get(&self, path: &str) -> Option<&str> {
        self.0.get(path).map(|text| &**text)
    }

    /// Whether it has no files.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn toml_files(&self) -> impl Iterator<Item = (&str, &str)> {
        self.files().filter(|(path, _)| is_toml(path))
    }
}

impl TryFrom<BTreeMap<String, Arc<str>>> for Folder {
    type Error = FolderError;

    fn try_from(files: BTreeMap<String, Arc<str>>) -> Result<Self, FolderError> {
        check_size(files.len(), files.values().map(|text| text.len()).sum())?;
        let mut toml_bytes = 0;
        for (path, text) in &files {
            if !is_inner_path(path) {
                return Err(refused(path, "is not a plain path inside the folder"));
            }

            let mut parents = path.match_indices('/').map(|(at, _)| &path[..at]);
            if parents.any(|parent| files.contains_key(parent)) {
                return Err(refused(path, "lies under another file"));
            }

            if is_toml(path) {
                toml_bytes += text.len();
            }
            if toml_bytes > MAX_TOML_BYTES {
                let most = MAX_TOML_BYTES >> 20;
                return Err(refused(
                    path,
                    &format!("takes the TOML files past {most} MiB; put long lists in list files"),
                ));
            }
        }

        Ok(Self(files))
    }
}

/// The path in the folder that `file = "..."` means, if it may name a list.
pub(crate) fn list_path(written: &str) -> Option<String> {
    let path = written.trim().replace('\\', "/");
    let path = path.trim_start_matches("./");
    (is_inner_path(path) && !is_toml(path)).then(|| path.to_owned())
}

fn is_inner_path(path: &str) -> bool {
    let plain = |part: &str| !part.is_empty() && !part.starts_with('.');
    path.len() <= MAX_PATH_BYTES
        && path.split('/').count() <= MAX_DEPTH
        && path.split('/').all(plain)
        && text::printable(path) == path
}

fn is_toml(path: &str) -> bool {
    Path::new(path)
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

fn check_size(files: usize, bytes: usize) -> Result<(), FolderError> {
    if files > MAX_FILES || bytes > MAX_TOTAL_BYTES {
        let most = MAX_TOTAL_BYTES >> 20;
        return Err(FolderError::Refused(format!(
            "a configuration may have at most {MAX_FILES} files and {most} MiB"
        )));
    }
    Ok(())
}

fn refused(path: &str, why: &str) -> FolderError {
    FolderError::Refused(format!("{} {why}", text::printable(&quoted(path))))
}

fn io_error(action: &'static str, path: &Path) -> impl Fn(io::Error) -> FolderError {
    move |error| FolderError::Io {
        action,
        path: path.to_owned(),
        error,
    }
}

struct DirectoryReader {
    root: PathBuf,
    files: BTreeMap<String, Arc<str>>,
    bytes: usize,
}

impl DirectoryReader {
    /// Reads the TOML files under `prefix`, which is empty or ends in `/`.
    fn read_tree(&mut self, prefix: &str) -> Result<(), FolderError> {
        let directory = self.root.join(prefix);
        for entry in fs::read_dir(&directory).map_err(io_error("read", &directory))? {
            let entry = entry.map_err(io_error("read", &directory))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let path = format!("{prefix}{name}");
            if name.starts_with('.') {
                continue;
            }

            if !entry.path().is_dir() {
                if is_toml(&path) {
                    self.read_file(path)?;
                }
            } else if entry.path().is_symlink() {
                // Skipping it would lose its rules in silence, and following it could loop.
                return Err(refused(
                    &path,
                    "is a link to a folder; copy the folder instead",
                ));
            } else {
                self.read_tree(&format!("{path}/"))?;
            }
        }

        Ok(())
    }

    fn read_file(&mut self, path: String) -> Result<(), FolderError> {
        let named = self.root.join(&path);
        let real = named.canonicalize().map_err(io_error("read", &named))?;
        if !real.starts_with(&self.root) {
            return Err(refused(
                &path,
                "is a link that leaves the folder; copy the file instead",
            ));
        }

        if !real.is_file() {
            return Err(refused(&path, "is not a regular file"));
        }

        let text = text::read(&real)?;
        self.bytes += text.len();
        self.files.insert(path, text.into());
        check_size(self.files.len(), self.bytes)
    }
}
