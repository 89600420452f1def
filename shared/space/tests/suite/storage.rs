//! What every store must do, run on each.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::json;
use space::{ContainerSpec, Entries, Entry, ErrorKind, Query, Result, Space, Storage, Timeout};
use tempfile::TempDir;

use crate::postgres::Postgres;
use crate::support::*;

enum Database {
    Sqlite(TempDir),
    Postgres(Postgres),
}

impl Database {
    fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    async fn storage(&self) -> Result<Storage> {
        match self {
            Self::Sqlite(folder) => Storage::sqlite(&folder.path().join("db")),
            Self::Postgres(postgres) => postgres.storage().await,
        }
    }

    /// As a second process opens it.
    async fn open_as_reader(&self) -> Result<Storage> {
        match self {
            Self::Sqlite(_) => self.storage().await,
            Self::Postgres(server) => {
                Storage::postgres_read_only(&server.url, Some(&server.ca)).await
            }
        }
    }

    async fn open(&self) -> Space {
        let space = Space::builder()
            .storage(self.storage().await.unwrap())
            .open()
            .unwrap();

        space
            .ensure_container(ContainerSpec::standard("c"))
            .await
            .unwrap();

        space
    }

    /// Runs whichever of the two statements is for this kind of database.
    fn sql(&self, sqlite: &str, postgres: &str) {
        match self {
            Self::Sqlite(folder) => {
                let connection = rusqlite::Connection::open(folder.path().join("db")).unwrap();
                connection.execute_batch(sqlite).unwrap();
            }
            Self::Postgres(server) => drop(server.sql(postgres)),
        }
    }
}

macro_rules! on_both {
    ($($test:ident),*) => {$(
        mod $test {
            use super::*;

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                $test(Database::sqlite()).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                $test(Database::Postgres(Postgres::start())).await;
            }
        }
    )*};
}

on_both!(
    what_was_acknowledged_comes_back,
    a_transaction_is_stored_whole_or_not_at_all,
    a_snapshot_of_a_busy_space_is_consistent,
    a_copy_goes_there_and_back,
    a_newer_format_is_refused_unharmed
);

async fn contents(space: &Space) -> Vec<(ContainerSpec, Entries)> {
    let specs = space.system().containers().await.unwrap();
    let entries = |spec: &ContainerSpec| space.committed(&spec.name, &Query::all()).unwrap();
    specs
        .iter()
        .map(|spec| (spec.clone(), entries(spec)))
        .collect()
}

/// Stores a policy, containers and entries, through every kind of write.
async fn fill(space: &Space) {
    let system = space.system();
    load(
        &system,
        "COMBINE: FIRST-APPLICABLE RULE b EFFECT: DENY RULE a EFFECT: PERMIT",
    )
    .await
    .unwrap();

    load(&system, "RULE b SCOPE: key(k) EFFECT: DENY")
        .await
        .unwrap();

    for name in ["gone", "many"] {
        let spec = ContainerSpec::new(name, ["label"]).bounded(5000).packed();
        system.create_container(spec).await.unwrap();
        let entries = (0..2500).map(|n| item(json!({ "n": n })).with_label("l"));
        system.write(name, entries, Timeout::ZERO).await.unwrap();
    }

    system.delete_container("gone").await.unwrap();
    let hostile = "'); DROP TABLE entries; --\0\u{1F525}\\";
    let entries = ["k", "taken", hostile].map(|key| item(key).with_key(key).expiring_in(LONG * 10));
    system.write("c", entries, Timeout::ZERO).await.unwrap();

    let transaction = system.begin(LONG).await.unwrap();
    let within = system.within(&transaction);
    for value in [1.5, 1e300] {
        within
            .put("c", [item(value).with_key("k"), item(0).with_key("brief")])
            .await
            .unwrap();
    }

    take(&within, "c", "key(taken)").await.unwrap();
    take(&within, "c", "key(brief)").await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(
        read(&system, "c", "any(ALL)").await.unwrap(),
        json!([1e300, hostile])
    );
}

async fn what_was_acknowledged_comes_back(database: Database) {
    let space = database.open().await;
    fill(&space).await;

    space
        .ensure_container(ContainerSpec::standard("v").volatile())
        .await
        .unwrap();

    let expected = contents(&space).await;
    let system = space.system();
    let mut transient = item(1);
    write(&system, "v", transient.clone()).await.unwrap();

    write(
        &system,
        "c",
        transient.clone().expiring_in(Duration::from_millis(200)),
    )
    .await
    .unwrap();

    transient.volatile = true;
    write(&system, "c", transient).await.unwrap();
    drop((space, system));

    let space = database.open().await;
    wait_until("all is back but what expires", async || {
        contents(&space).await == expected
    })
    .await;

    let eva = space
        .system()
        .on_behalf_of(&"[userId: eva]".parse().unwrap());
    assert_eq!(
        read(&eva, "c", "any(ALL)")
            .await
            .unwrap()
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

async fn a_transaction_is_stored_whole_or_not_at_all(database: Database) {
    let space = database.open().await;

    database.sql(
        "CREATE TRIGGER t BEFORE INSERT ON entries WHEN new.entry LIKE '%refused%'
         BEGIN SELECT raise(ABORT, 'the disk is full'); END",
        "ALTER TABLE space_entries ADD CHECK (entry NOT LIKE '%refused%')",
    );

    let system = space.system();
    write(&system, "c", item("old")).await.unwrap();
    let transaction = system.begin(LONG).await.unwrap();
    take(&system.within(&transaction), "c", "any(1)")
        .await
        .unwrap();

    system
        .within(&transaction)
        .put("c", ["new", "refused"].map(item))
        .await
        .unwrap();
    assert_eq!(kind(transaction.commit().await), ErrorKind::Storage);

    write(&system, "c", item("later")).await.unwrap();
    let expected = contents(&space).await;
    assert_eq!(
        read(&system, "c", "any(ALL)").await.unwrap(),
        json!(["old", "later"])
    );

    drop((space, system));
    assert_eq!(contents(&database.open().await).await, expected);
}

async fn a_snapshot_of_a_busy_space_is_consistent(database: Database) {
    let space = database.open().await;
    let folder = tempfile::tempdir().unwrap();
    fill(&space).await;

    space
        .ensure_container(ContainerSpec::standard("z"))
        .await
        .unwrap();

    // The large container is read between these two.
    let count = async |system: &space::Handle, n: u64| {
        let transaction = system.begin(LONG).await.unwrap();
        for container in ["c", "z"] {
            system
                .within(&transaction)
                .put(container, [item(n).with_key("n")])
                .await
                .unwrap();
        }

        transaction.commit().await.unwrap();
    };

    let system = space.system();
    count(&system, 0).await;

    let counter = tokio::spawn(async move {
        for n in 1..1_000_000 {
            count(&system, n).await;
        }
    });

    for name in ["1", "2", "3"] {
        let file = folder.path().join(name);
        let acknowledged = read(&space.system(), "z", "key(n, ALL)").await;
        database
            .open_as_reader()
            .await
            .unwrap()
            .snapshot(&file)
            .unwrap();
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

        assert_eq!(
            kind(database.open_as_reader().await.unwrap().snapshot(&file)),
            ErrorKind::Storage
        );

        let copy = Space::builder()
            .storage(Storage::sqlite(&file).unwrap())
            .open()
            .unwrap()
            .system();

        let counted = read(&copy, "c", "key(n)").await.unwrap();
        assert_eq!(counted, read(&copy, "z", "key(n)").await.unwrap());
        assert!(counted[0].as_u64() >= acknowledged.unwrap()[0].as_u64());
    }

    counter.abort();
}

async fn a_copy_goes_there_and_back(database: Database) {
    let first = Database::sqlite();
    let last = Database::sqlite();
    let space = first.open().await;
    fill(&space).await;
    drop(database.open().await);

    let mut middle = database.storage().await.unwrap();
    first.storage().await.unwrap().copy_to(&mut middle).unwrap();
    assert_eq!(
        kind(first.storage().await.unwrap().copy_to(&mut middle)),
        ErrorKind::Conflict
    );

    middle.copy_to(&mut last.storage().await.unwrap()).unwrap();
    assert_eq!(contents(&last.open().await).await, contents(&space).await);
}

async fn a_newer_format_is_refused_unharmed(database: Database) {
    let space = database.open().await;
    write(&space.system(), "c", Entry::new("kept", json!(1)))
        .await
        .unwrap();

    let expected = contents(&space).await;
    drop(space);

    database.sql(
        "PRAGMA user_version = 2",
        "UPDATE space_node SET format = 2",
    );

    for opened in [
        database.storage().await,
        database.open_as_reader().await,
        database.storage().await,
    ] {
        let error = opened.map(drop).unwrap_err().to_string();
        assert!(
            error.contains("format 2") && error.contains("newer release"),
            "{error}"
        );
    }

    database.sql(
        "PRAGMA user_version = 1",
        "UPDATE space_node SET format = 1",
    );
    assert_eq!(contents(&database.open().await).await, expected);
}

#[test]
fn a_file_that_is_not_ours_is_refused_unharmed() {
    let folder = tempfile::tempdir().unwrap();
    let text = folder.path().join("text");
    let foreign = folder.path().join("foreign");
    std::fs::write(&text, "not a database, though long enough to have a header").unwrap();

    rusqlite::Connection::open(&foreign)
        .unwrap()
        .execute_batch("CREATE TABLE t (n)")
        .unwrap();

    for file in [text, foreign] {
        let before = std::fs::read(&file).unwrap();
        assert_eq!(kind(Storage::sqlite(&file).map(drop)), ErrorKind::Storage);
        assert_eq!(std::fs::read(&file).unwrap(), before);
    }
}
