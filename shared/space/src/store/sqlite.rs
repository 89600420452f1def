//! The SQLite store.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, params};

use super::{Store, Write};
use crate::{ContainerSpec, Entry, Error, ErrorKind, Result};

const FORMAT: i64 = 1;

const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE containers (name TEXT PRIMARY KEY, spec TEXT NOT NULL) STRICT;
    CREATE TABLE entries (
        container TEXT NOT NULL REFERENCES containers ON DELETE CASCADE,
        seq INTEGER NOT NULL,
        entry TEXT NOT NULL,
        PRIMARY KEY (container, seq)
    ) STRICT;
    PRAGMA user_version = 1;
    COMMIT;";

pub(super) struct Sqlite(Connection);

type Fallible<T> = std::result::Result<T, Box<dyn std::error::Error>>;

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let cannot = |error| {
            Error::new(ErrorKind::Storage, format!("cannot open {}: {error}", path.display()))
        };
        Self::connect(path).map(Self).map_err(cannot)
    }

    fn connect(path: &Path) -> Fallible<Connection> {
        // SQLite gives its journal files the mode of this one.
        if !path.exists() {
            OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        }
        let connection = Connection::open(path)?;
        let format: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format > FORMAT {
            return Err(format!(
                "it has format {format} and this release reads up to {FORMAT}; use a newer release"
            )
            .into());
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
             PRAGMA journal_size_limit = 16777216;",
        )?;
        if format == 0 {
            connection.execute_batch(SCHEMA)?;
        }
        Ok(connection)
    }

    fn read(&self) -> Fallible<Vec<(ContainerSpec, Vec<Entry>)>> {
        let mut specs = self.0.prepare("SELECT spec FROM containers")?;
        let mut entries =
            self.0.prepare("SELECT entry FROM entries WHERE container = ? ORDER BY seq")?;
        let containers = specs.query_and_then([], |row| {
            let spec: ContainerSpec = serde_json::from_str(row.get_ref(0)?.as_str()?)?;
            let stored = entries.query_and_then([&spec.name], |row| {
                Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?)
            })?;
            let stored = stored.collect::<Fallible<_>>()?;
            Ok((spec, stored))
        })?;
        containers.collect()
    }

    fn write(&mut self, writes: &mut dyn Iterator<Item = &Write>) -> Fallible<()> {
        let transaction = self.0.transaction()?;
        {
            let mut insert = transaction.prepare_cached("INSERT INTO entries VALUES (?, ?, ?)")?;
            let mut remove = transaction
                .prepare_cached("DELETE FROM entries WHERE container = ? AND seq = ?")?;
            for write in writes {
                match write {
                    Write::Create(spec) => transaction.execute(
                        "INSERT INTO containers VALUES (?, ?)",
                        [&spec.name, &serde_json::to_string(spec)?],
                    ),
                    Write::Delete(name) => {
                        transaction.execute("DELETE FROM containers WHERE name = ?", [name])
                    }
                    Write::Insert(name, entry) => insert.execute(params![
                        name,
                        i64::try_from(entry.seq)?,
                        serde_json::to_string(entry)?
                    ]),
                    Write::Remove(name, seq) => remove.execute(params![name, i64::try_from(*seq)?]),
                }?;
            }
        }
        Ok(transaction.commit()?)
    }
}

impl Store for Sqlite {
    fn load(&mut self) -> Result<Vec<(ContainerSpec, Vec<Entry>)>> {
        self.read().map_err(Error::storage)
    }

    fn commit(&mut self, writes: &mut dyn Iterator<Item = &Write>) -> Result<()> {
        self.write(writes).map_err(Error::storage)
    }
}
