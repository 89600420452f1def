//! Where durable containers are kept.

mod postgres;
mod sqlite;
mod writer;

use std::borrow::Cow;
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use tokio::sync::watch;

pub(crate) use self::writer::{Job, Writer};
use crate::random::new_id;
use crate::{ContainerSpec, Entry, Error, ErrorKind, Result};

/// The version of both stores' tables, and of the JSON in them.
const FORMAT: i32 = 1;
/// How a packed entry's value is serialised.
const NO_VALUE: &str = r#","value":null"#;

/// A database for [`Builder::storage`](crate::Builder::storage).
pub struct Storage(pub(crate) Box<dyn Store>);

impl Storage {
    /// Opens or creates a SQLite file. One process at a time may write to it, and any may take a
    /// [snapshot](Storage::snapshot).
    pub fn sqlite(path: &Path) -> Result<Self> {
        Ok(Self(Box::new(sqlite::Sqlite::open(path)?)))
    }

    /// Connects to PostgreSQL and waits, as a standby, until this is the one active node. It stays
    /// so until it is dropped or [deposed](crate::Space::deposed). The wait may be cancelled.
    ///
    /// `url` is a `postgres://` URL or libpq's `key=value` form. Unless it says `sslmode=disable`
    /// or names a Unix socket, TLS is required, and the server's certificate must come from
    /// `ca_pem`, or without that from a CA that the system trusts.
    pub async fn postgres(url: &str, ca_pem: Option<&str>) -> Result<Self> {
        let store = postgres::Postgres::active(url, ca_pem).await?;
        Ok(Self(Box::new(store)))
    }

    /// Connects to PostgreSQL only to copy from it, whether or not a node is active.
    pub async fn postgres_read_only(url: &str, ca_pem: Option<&str>) -> Result<Self> {
        let store = postgres::Postgres::read_only(url, ca_pem).await?;
        Ok(Self(Box::new(store)))
    }

    /// Checks that a new TCP connection reaches that PostgreSQL, and returns the connection's local
    /// and remote address, in that order. None if the URL names a Unix socket.
    pub async fn reach_postgres(
        url: &str,
        ca_pem: Option<&str>,
    ) -> Result<Option<[std::net::IpAddr; 2]>> {
        postgres::reach(url, ca_pem).await
    }

    /// Copies everything, as of one instant, to a database that holds no entry: all or nothing.
    pub fn copy_to(&mut self, destination: &mut Storage) -> Result<()> {
        let mut writes = Vec::new();
        destination.0.scan(&mut |record| match record {
            Record::Container(spec) => {
                writes.push(Write::Delete(spec.name));
                Ok(())
            }
            Record::Entry { .. } => Err(Error::new(
                ErrorKind::Conflict,
                "the database to copy to is not empty",
            )),
        })?;

        self.0.scan(&mut |record| {
            writes.push(match record {
                Record::Container(spec) => Write::Create(spec),
                Record::Entry {
                    container,
                    seq,
                    json,
                } => Write::Insert(container.into(), Row::Copied(seq, json.to_owned())),
            });
            Ok(())
        })?;

        destination.0.commit(&writes.iter().collect::<Vec<_>>())
    }

    /// Copies everything, as of one instant, to a new SQLite file of mode 0600. Another process may
    /// be serving the space meanwhile. The file appears whole or not at all.
    pub fn snapshot(&mut self, path: &Path) -> Result<()> {
        let cannot = |cause: &dyn std::fmt::Display| {
            Error::new(
                ErrorKind::Storage,
                format!("cannot write {}: {cause}", path.display()),
            )
        };

        if path.metadata().is_ok_and(|found| found.len() > 0) {
            return Err(cannot(&"it exists"));
        }

        let partial = path.with_added_extension(new_id()?);
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());

        let publish = || {
            fs::rename(&partial, path)?;
            File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
        };

        let outcome = sqlite::Sqlite::single_file(&partial)
            .and_then(|file| self.copy_to(&mut Self(Box::new(file))))
            .and_then(|()| publish().map_err(|error| cannot(&error)));
        if outcome.is_err() {
            fs::remove_file(&partial).ok();
        }
        outcome
    }
}

/// Holds None while this node is the active one, and then why it no longer is.
pub(crate) type DeposedReceiver = watch::Receiver<Option<Error>>;

pub(crate) type Visitor<'a> = &'a mut (dyn FnMut(Record) -> Result<()> + Send);

pub(crate) trait Store: Send {
    /// Visits all that was stored at one instant: the containers, then each one's entries in order.
    fn scan(&mut self, visit: Visitor) -> Result<()>;

    /// Makes all of the writes durable, in order, or none.
    fn commit(&mut self, writes: &[&Write]) -> Result<()>;

    /// None for a store that only one node uses.
    fn deposed_receiver(&self) -> Option<DeposedReceiver> {
        None
    }
}

/// What a scan finds.
pub(crate) enum Record<'a> {
    Container(ContainerSpec),
    Entry {
        container: &'a str,
        seq: i64,
        json: &'a str,
    },
}

impl Record<'_> {
    fn container(json: &str) -> Result<Self> {
        serde_json::from_str(json)
            .map(Self::Container)
            .map_err(Error::storage)
    }
}

/// One change to the store.
pub(crate) enum Write {
    Create(ContainerSpec),
    Delete(String),
    Insert(Arc<str>, Row),
    /// Removes an entry, by its container and `seq`.
    Remove(Arc<str>, u64),
}

pub(crate) enum Row {
    New(Arc<Entry>),
    /// From another store, and never parsed.
    Copied(i64, String),
}

impl Row {
    /// The entry's `seq` and JSON.
    fn columns(&self) -> (i64, Cow<'_, str>) {
        match self {
            Self::New(entry) => {
                let mut row = json(entry);
                // The text cannot occur within a string, where its quotes would be escaped.
                if let Some(packed) = &entry.packed
                    && let Some(at) = row.find(NO_VALUE)
                {
                    let end = at + NO_VALUE.len();
                    row.replace_range(end - "null".len()..end, packed.json());
                }
                (entry.seq.cast_signed(), row.into())
            }
            Self::Copied(seq, json) => (*seq, json.into()),
        }
    }
}

/// Serialises an entry or a spec, which hold nothing that JSON cannot.
#[expect(clippy::expect_used)]
fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("every key is text")
}

/// Waits until the node is deposed, which without an election is never.
pub(crate) async fn deposed(receiver: Option<DeposedReceiver>) -> Error {
    if let Some(mut receiver) = receiver
        && let Ok(state) = receiver.wait_for(Option::is_some).await
        && let Some(why) = &*state
    {
        return why.clone();
    }

    std::future::pending().await
}

fn check_format(format: i32) -> Result<()> {
    if format <= FORMAT {
        return Ok(());
    }

    let message = format!(
        "the database has format {format} and this release reads up to {FORMAT}; use a newer release"
    );
    Err(Error::new(ErrorKind::Storage, message))
}
