//! The SQLite store.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, params};

use super::{FORMAT, Record, Store, Visitor, Write, check_format, json};
use crate::{Error, ErrorKind, Result};

const TABLES: &str = "
    CREATE TABLE containers (name TEXT PRIMARY KEY, spec TEXT NOT NULL) STRICT;
    CREATE TABLE entries (
        container TEXT NOT NULL REFERENCES containers ON DELETE CASCADE,
        seq INTEGER NOT NULL,
        entry TEXT NOT NULL,
        PRIMARY KEY (container, seq)
    ) STRICT;";

pub(super) struct Sqlite(Connection);

/// What can go wrong inside this store. [`Store`]'s callers get it as an [`Error`].
#[derive(Debug, thiserror::Error)]
enum SqliteError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Statement(#[from] rusqlite::Error),
    #[error(transparent)]
    Column(#[from] rusqlite::types::FromSqlError),
    #[error("it is another program's database")]
    ForeignDatabase,
    /// From a visitor or the check of the format, and passed on as it is.
    #[error(transparent)]
    Space(#[from] Error),
}

type Fallible<T> = std::result::Result<T, SqliteError>;

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Self::with_journal(path, "WAL")
    }

    /// Opens without a write-ahead log, so that after each commit the one file holds everything.
    pub(super) fn single_file(path: &Path) -> Result<Self> {
        Self::with_journal(path, "DELETE")
    }

    fn with_journal(path: &Path, journal: &str) -> Result<Self> {
        let cannot = |error| {
            Error::new(
                ErrorKind::Storage,
                format!("cannot open {}: {error}", path.display()),
            )
        };
        Self::connect(path, journal).map(Self).map_err(cannot)
    }

    fn connect(path: &Path, journal: &str) -> Fallible<Connection> {
        // SQLite gives its journal files the mode of this one.
        if !path.exists() {
            OpenOptions::new()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)?;
        }

        let connection = Connection::open(path)?;
        let format = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        check_format(format)?;

        let is_new = format < 1;
        if is_new
            && connection
                .prepare("SELECT 1 FROM sqlite_schema")?
                .exists([])?
        {
            return Err(SqliteError::ForeignDatabase);
        }

        connection.execute_batch(&format!(
            "PRAGMA journal_mode = {journal}; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
             PRAGMA journal_size_limit = 16777216;"
        ))?;

        if is_new {
            connection.execute_batch(&format!(
                "BEGIN; {TABLES} PRAGMA user_version = {FORMAT}; COMMIT"
            ))?;
        }

        Ok(connection)
    }

    fn read(&mut self, visit: Visitor) -> Fallible<()> {
        let snapshot = self.0.transaction()?;
        let mut specs = snapshot.prepare("SELECT spec FROM containers")?;
        let mut rows = specs.query([])?;
        while let Some(row) = rows.next()? {
            visit(Record::container(row.get_ref(0)?.as_str()?)?)?;
        }

        let mut entries = snapshot
            .prepare("SELECT container, seq, entry FROM entries ORDER BY container, seq")?;
        let mut rows = entries.query([])?;
        while let Some(row) = rows.next()? {
            let container = row.get_ref(0)?.as_str()?;
            let json = row.get_ref(2)?.as_str()?;
            visit(Record::Entry {
                container,
                seq: row.get(1)?,
                json,
            })?;
        }

        Ok(())
    }

    fn write(&mut self, writes: &[&Write]) -> Fallible<()> {
        let transaction = self.0.transaction()?;
        {
            let mut insert = transaction.prepare_cached("INSERT INTO entries VALUES (?, ?, ?)")?;
            let mut remove = transaction
                .prepare_cached("DELETE FROM entries WHERE container = ? AND seq = ?")?;
            for write in writes {
                match write {
                    Write::Create(spec) => transaction.execute(
                        "INSERT INTO containers VALUES (?, ?)",
                        [&spec.name, &json(spec)],
                    ),
                    Write::Delete(name) => {
                        transaction.execute("DELETE FROM containers WHERE name = ?", [name])
                    }
                    Write::Insert(name, row) => {
                        let (seq, json) = row.columns();
                        insert.execute(params![name, seq, json])
                    }
                    Write::Remove(name, seq) => remove.execute(params![name, seq.cast_signed()]),
                }?;
            }
        }

        Ok(transaction.commit()?)
    }
}

impl Store for Sqlite {
    fn scan(&mut self, visit: Visitor) -> Result<()> {
        self.read(visit).map_err(into_space_error)
    }

    fn commit(&mut self, writes: &[&Write]) -> Result<()> {
        self.write(writes).map_err(into_space_error)
    }
}

fn into_space_error(error: SqliteError) -> Error {
    match error {
        SqliteError::Space(error) => error,
        other => Error::storage(other),
    }
}
