//! Opens, locks and moves the SMC's database: its own SQLite file, or a shared PostgreSQL.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use console::Access;
use jiff::Timestamp;
use space::Storage;

use crate::deployment::DatabaseProbe;
use crate::settings::{self, Settings};

pub(crate) const FILE: &str = "smc.db";
/// How long a command waits to become the active node. It is enough to connect, where no other node
/// is active.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(4);

/// The database to write to. With PostgreSQL, this waits until no other node is active.
pub(crate) async fn open(directory: &Path, settings: &Settings) -> anyhow::Result<Storage> {
    let Some(url) = postgres_url(directory, settings)? else {
        return open_sqlite(directory);
    };

    let ca = read_ca(directory, settings)?;
    Ok(Storage::postgres(url, ca.as_deref()).await?)
}

/// As [`open`], for a command, which fails rather than wait for another node.
pub(crate) async fn open_now(directory: &Path, settings: &Settings) -> anyhow::Result<Storage> {
    let opened = tokio::time::timeout(ELECTION_TIMEOUT, open(directory, settings)).await;
    opened.ok().context(
        "another node is active, or PostgreSQL does not answer; \
         run this command on the node whose log last said `listening`",
    )?
}

/// The database to copy from, whoever else has it open.
pub(crate) async fn open_to_copy(directory: &Path, settings: &Settings) -> anyhow::Result<Storage> {
    let Some(url) = postgres_url(directory, settings)? else {
        return open_sqlite(directory);
    };

    let ca = read_ca(directory, settings)?;
    Ok(Storage::postgres_read_only(url, ca.as_deref()).await?)
}

/// A probe of the way to PostgreSQL. None with SQLite.
pub(crate) fn probe(
    directory: &Path,
    settings: &Settings,
) -> anyhow::Result<Option<DatabaseProbe>> {
    let ca_pem = read_ca(directory, settings)?;
    Ok(settings
        .database
        .clone()
        .map(|url| DatabaseProbe::new(url, ca_pem)))
}

/// Copies the SQLite file to the PostgreSQL that the settings name. Returns where the file is kept.
pub(crate) async fn migrate(directory: &Path) -> anyhow::Result<PathBuf> {
    let settings = Settings::read(directory)?;
    let url = settings.database.as_deref().with_context(|| {
        let path = directory.join(settings::FILE);
        format!(
            "first add database = \"postgres://USER:PASSWORD@HOST/NAME\" to {}",
            path.display()
        )
    })?;

    let _lock = lock_stopped(directory).await?;

    if !directory.join(FILE).exists() {
        bail!(
            "{} has no {FILE}, so there is nothing to migrate",
            directory.display()
        );
    }

    let mut source = open_sqlite(directory)?;
    let ca = read_ca(directory, &settings)?;
    let elected =
        tokio::time::timeout(ELECTION_TIMEOUT, Storage::postgres(url, ca.as_deref())).await;
    let mut destination = elected.ok().context(
        "a node is active on that database, or PostgreSQL does not answer; nothing was changed",
    )??;

    source
        .copy_to(&mut destination)
        .context("nothing was changed")?;
    drop(source);

    move_aside(directory, "migrated")?.context("the SQLite file has vanished")
}

/// Takes the lock that a node holds for as long as it runs, also while it stands by.
pub(crate) async fn lock_serving(directory: &Path) -> anyhow::Result<File> {
    let folder = File::open(directory);
    let folder = folder.with_context(|| format!("cannot open {}", directory.display()))?;
    let start = Instant::now();

    // One that has just been killed may need a moment to let go.
    while folder.try_lock().is_err() {
        if start.elapsed() > Duration::from_secs(1) {
            bail!(
                "the SMC is already running with {}; stop it first",
                directory.display()
            );
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }

    Ok(folder)
}

/// Takes both of the folder's locks, for work that a running server must not see.
pub(crate) async fn lock_stopped(directory: &Path) -> anyhow::Result<[File; 2]> {
    Ok([
        lock_serving(directory).await?,
        Access::for_daemon(directory).await?,
    ])
}

/// Moves the SQLite file and its journal, unopened, to a new folder whose name starts with `why`.
/// `None` if there is neither.
pub(crate) fn move_aside(directory: &Path, why: &str) -> anyhow::Result<Option<PathBuf>> {
    let names = ["", "-wal", "-shm"].map(|suffix| format!("{FILE}{suffix}"));
    let present: Vec<_> = names
        .iter()
        .filter(|name| directory.join(name).exists())
        .collect();

    if present.is_empty() {
        return Ok(None);
    }

    let time = Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ");
    let aside = directory.join(format!("{why}-{time}"));
    let move_files = || {
        DirBuilder::new().mode(0o700).create(&aside)?;
        for name in &present {
            fs::rename(directory.join(name), aside.join(name))?;
        }
        File::open(directory)?.sync_all()
    };
    move_files().with_context(|| format!("cannot move {FILE} to {}", aside.display()))?;

    Ok(Some(aside))
}

fn open_sqlite(directory: &Path) -> anyhow::Result<Storage> {
    let path = directory.join(FILE);
    if !path.exists() {
        bail!(
            "{} is missing; bring it back with `smc restore`",
            path.display()
        );
    }

    Ok(Storage::sqlite(&path)?)
}

/// PostgreSQL's URL, if that is where the data is. Fails if there is a SQLite file too.
fn postgres_url<'a>(directory: &Path, settings: &'a Settings) -> anyhow::Result<Option<&'a str>> {
    if settings.database.is_some() && directory.join(FILE).exists() {
        bail!(
            "{} names a database, but there is also {}; copy that there with `smc migrate`, \
             or move it away if this node joins an SMC that is there already",
            settings::FILE,
            directory.join(FILE).display()
        );
    }

    Ok(settings.database.as_deref())
}

/// The CA of PostgreSQL's certificate, if the settings name one.
fn read_ca(directory: &Path, settings: &Settings) -> anyhow::Result<Option<String>> {
    match &settings.database_ca {
        Some(path) => Ok(Some(text::read(&directory.join(path))?)),
        None => Ok(None),
    }
}
