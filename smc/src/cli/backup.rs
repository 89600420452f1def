//! `smc backup` and `smc restore`.
//!
//! A backup is one line of JSON, the [`Header`], and then a SQLite file, whichever database it was
//! taken from. The keys are in the database.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use console::{Output, note};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};
use space::{Space, Storage};
use tempfile::NamedTempFile;

use crate::identity::Keys;
use crate::server::database;
use crate::server::folder::{create_folder, write_ca};
use crate::server::folder_owner::AsFolderOwner;
use crate::settings::{self, Settings};

const FORMAT: u32 = 1;
const MAX_HEADER_BYTES: u64 = 1 << 20;

/// The part of the header that every format has.
#[derive(Serialize, Deserialize)]
struct Format {
    spacewall_backup: u32,
}

#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(flatten)]
    format: Format,
    taken: Timestamp,
    /// The text of `smc.toml`.
    settings: String,
    /// The checksum of the settings and then the database.
    sha256: String,
}

/// What `smc restore` reports.
#[derive(Serialize)]
struct Restored {
    taken: Timestamp,
    /// Where the database that it replaced is kept.
    replaced: Option<PathBuf>,
    /// Whether the settings name PostgreSQL, so that the data has yet to go there.
    needs_migration: bool,
}

pub(super) async fn run_backup(
    directory: &Path,
    file: &Path,
    output: Output,
) -> anyhow::Result<()> {
    back_up(directory, file).await?;

    output.report(&json!({"backup": file}), || {
        format!(
            "Wrote {}. It holds the SMC's keys: keep it secret.",
            file.display()
        )
    })
}

pub(super) async fn run_restore(
    directory: &Path,
    file: &Path,
    output: Output,
) -> anyhow::Result<()> {
    let restored = restore(directory, file).await?;

    if let Some(replaced) = &restored.replaced {
        note(format!(
            "The database that was here is kept in {}.",
            replaced.display()
        ));
    }
    if restored.needs_migration {
        note(
            "smc.toml names PostgreSQL. Point it at an empty database and run `smc migrate`, \
             or remove `database` to use SQLite.",
        );
    }

    output.report(&restored, || {
        format!("Restored the SMC as it was at {:.0}.", restored.taken)
    })
}

/// Writes a backup. The file appears whole or not at all, and replaces nothing but an earlier
/// backup.
async fn back_up(directory: &Path, file: &Path) -> anyhow::Result<()> {
    let owner = AsFolderOwner::of(directory)?;
    let mut storage = database::open_to_copy(directory, &Settings::read(directory)?).await?;
    let settings = text::read(&directory.join(settings::FILE))?;
    drop(owner);

    if !may_replace(file) {
        bail!(
            "{} exists and is not a backup; nothing was changed",
            file.display()
        );
    }

    let folder = match file.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    };
    anyhow::ensure!(folder.is_dir(), "there is no folder {}", folder.display());

    write_backup(&mut storage, settings, folder, file)
        .with_context(|| format!("cannot back up to {}", file.display()))
}

/// Whether the path is free, an empty file, or an earlier backup.
fn may_replace(path: &Path) -> bool {
    let Ok(found) = path.metadata() else {
        return true;
    };
    if !found.is_file() {
        return false;
    }

    let is_backup = File::open(path)
        .and_then(|file| first_line(&mut BufReader::new(file)))
        .is_ok_and(|line| serde_json::from_slice::<Format>(&line).is_ok());

    found.len() == 0 || is_backup
}

/// Writes the backup to a temporary file in `folder`, and then gives that its name.
fn write_backup(
    storage: &mut Storage,
    settings: String,
    folder: &Path,
    file: &Path,
) -> anyhow::Result<()> {
    let snapshot = NamedTempFile::new_in(folder)?;
    let taken = Timestamp::now();
    storage.snapshot(snapshot.path())?;

    let sha256 = checksum(&settings, snapshot.path())?;
    let header = Header {
        format: Format {
            spacewall_backup: FORMAT,
        },
        taken,
        settings,
        sha256,
    };

    let mut partial = NamedTempFile::new_in(folder)?;
    writeln!(partial, "{}", serde_json::to_string(&header)?)?;
    io::copy(&mut File::open(snapshot.path())?, partial.as_file_mut())?;
    partial.as_file().sync_all()?;
    partial.persist(file)?;

    Ok(File::open(folder)?.sync_all()?)
}

/// Restores a backup. Nothing changes until it is known to be whole and readable. A folder keeps
/// the settings that it has.
async fn restore(directory: &Path, file: &Path) -> anyhow::Result<Restored> {
    let unusable = || format!("cannot restore {}", file.display());
    let mut backup = BufReader::new(File::open(file).with_context(unusable)?);
    let header = read_header(&mut backup).with_context(unusable)?;
    create_folder(directory)?;

    let _owner = AsFolderOwner::of(directory)?;
    let _lock = database::lock_stopped(directory).await?;
    let has_settings = directory.join(settings::FILE).exists();
    let settings = if has_settings {
        Settings::read(directory)?
    } else {
        Settings::parse("the backup's smc.toml", &header.settings)?
    };

    let scratch = tempfile::tempdir_in(directory)?;
    let (unpacked, keys) = unpack(&header, backup, scratch.path()).with_context(unusable)?;

    let replaced = database::move_aside(directory, "replaced")?;
    fs::rename(unpacked, directory.join(database::FILE))?;
    write_ca(directory, &keys.ca_pem)?;

    if !has_settings {
        text::write_private(&directory.join(settings::FILE), header.settings.as_bytes())?;
    }

    Ok(Restored {
        taken: header.taken,
        replaced,
        needs_migration: settings.database.is_some(),
    })
}

fn read_header(backup: &mut impl BufRead) -> anyhow::Result<Header> {
    let line = first_line(backup)?;
    let format = serde_json::from_slice::<Format>(&line).ok();
    let format = format
        .context("it is not a file that `smc backup` wrote")?
        .spacewall_backup;

    if format > FORMAT {
        bail!("it has format {format} and this release reads up to {FORMAT}; use a newer release");
    }

    serde_json::from_slice(&line).context("it is damaged")
}

fn first_line(backup: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    backup.take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
    Ok(line)
}

/// Checks and unpacks a backup's database. Returns a file that this release has been seen to load,
/// and the keys in it.
fn unpack(header: &Header, mut rest: impl Read, folder: &Path) -> anyhow::Result<(PathBuf, Keys)> {
    let mut trial = NamedTempFile::new_in(folder)?;
    io::copy(&mut rest, trial.as_file_mut())?;

    if checksum(&header.settings, trial.path())? != header.sha256 {
        bail!("it is damaged or cut short");
    }

    // Loading gives the file a journal, so the one to keep is a copy.
    let mut storage = Storage::sqlite(trial.path())?;
    let unpacked = folder.join(database::FILE);
    storage.snapshot(&unpacked)?;

    let space = Space::builder().storage(storage).open()?;
    Ok((unpacked, Keys::load(&space)?))
}

fn checksum(settings: &str, database: &Path) -> io::Result<String> {
    let mut sum = Sha256::new_with_prefix(settings);
    io::copy(&mut File::open(database)?, &mut sum)?;
    Ok(format!("{:x}", sum.finalize()))
}
