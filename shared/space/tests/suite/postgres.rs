//! A real PostgreSQL, and several nodes on it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use serde_json::json;
use space::{ContainerSpec, ErrorKind, Space, Storage};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::support::*;

const NOBODY: u32 = 65534;

/// A server of its own on loopback, with TLS and a password.
pub(crate) struct Postgres {
    folder: TempDir,
    port: u16,
    pub(crate) url: String,
    pub(crate) ca: String,
}

impl Postgres {
    pub(crate) fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let authority = Authority::new();
        let (certificate, key) = authority.issue("127.0.0.1");
        let files = [
            ("crt", certificate.pem()),
            ("key", key.serialize_pem()),
            ("pw", "pw".into()),
        ];

        for (name, text) in &files {
            fs::write(folder.path().join(name), text).unwrap();
        }

        for name in ["", "crt", "key", "pw"] {
            let path = folder.path().join(name);
            fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
            chown(&path, Uid::effective().is_root().then_some(NOBODY), None).unwrap();
        }

        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();

        let url = format!("postgres://space:pw@127.0.0.1:{port}/postgres");
        let server = Self {
            folder,
            port,
            url,
            ca: authority.pem(),
        };

        server.run(
            "initdb",
            "-D data -U space --pwfile pw -A scram-sha-256 -E UTF8 --locale C -N",
        );

        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''
             ssl = on\nssl_cert_file = '../crt'\nssl_key_file = '../key'\nfsync = off\n"
        );

        fs::write(
            server.folder.path().join("data/postgresql.auto.conf"),
            settings,
        )
        .unwrap();
        server.run("pg_ctl", "start -D data -l log -w");

        server
    }

    fn run(&self, program: &str, arguments: &str) {
        let output = self
            .command(program)
            .args(arguments.split(' '))
            .output()
            .unwrap();
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        assert!(output.status.success(), "{output:?}\n{log}");
    }

    fn command(&self, program: &str) -> Command {
        // Debian keeps the server's programs off the PATH.
        let versions = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten();

        let found = versions.map(|version| version.path().join("bin").join(program));
        let path = found
            .filter(|path| path.exists())
            .max()
            .unwrap_or(PathBuf::from(program));

        let mut command = Command::new(path);

        // It refuses to run as root.
        if Uid::effective().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }

        command.current_dir(self.folder.path());
        command
    }

    pub(crate) fn sql(&self, statement: &str) -> String {
        let output = self
            .command("psql")
            .args(["-XAtc", statement, &self.url])
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    pub(crate) async fn storage(&self) -> space::Result<Storage> {
        timeout(LONG, Storage::postgres(&self.url, Some(&self.ca)))
            .await
            .unwrap()
    }

    async fn space(&self) -> Space {
        open(self.storage().await.unwrap()).await
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.command("pg_ctl")
            .args(["stop", "-D", "data", "-m", "immediate"])
            .output()
            .ok();
    }
}

async fn open(storage: Storage) -> Space {
    let space = Space::builder().storage(storage).open().unwrap();
    space
        .ensure_container(ContainerSpec::standard("c"))
        .await
        .unwrap();
    space
}

async fn numbers(space: &Space) -> Vec<u64> {
    serde_json::from_value(read(&space.system(), "c", "any(ALL)").await.unwrap()).unwrap()
}

/// An active node in a process of its own, which writes 0, 1, 2... and prints each outcome.
struct Node {
    process: Child,
    lines: mpsc::Receiver<String>,
}

impl Node {
    /// Runs the calling test again in a new process, where [`Node::run_if_child`] takes it over.
    fn start(test: &str, postgres: &Postgres) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .args(["--exact", test, "--nocapture"])
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        command
            .env("NODE_URL", &postgres.url)
            .env("NODE_CA", &postgres.ca);

        let mut child = command.spawn().unwrap();
        let (send, lines) = mpsc::channel();
        let output = BufReader::new(child.stderr.take().unwrap());
        std::thread::spawn(move || output.lines().try_for_each(|line| send.send(line.unwrap())));

        let node = Self {
            process: child,
            lines,
        };
        for number in 0..20 {
            assert_eq!(node.lines.recv_timeout(LONG), Ok(number.to_string()));
        }
        node
    }

    async fn run_if_child() {
        let (Ok(url), Ok(ca)) = (std::env::var("NODE_URL"), std::env::var("NODE_CA")) else {
            return;
        };

        let space = open(Storage::postgres(&url, Some(&ca)).await.unwrap()).await;
        for number in 0..1_000_000 {
            match write(&space.system(), "c", item(number)).await {
                Ok(()) => eprintln!("{number}"),
                Err(_) => break,
            }
        }

        let refusal = kind(read(&space.system(), "c", "any(ALL)").await);
        eprintln!("{refusal:?}: {}", space.deposed().await);
        std::process::exit(0);
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    /// Checks that `stored` is all that the node acknowledged, with at most the one in flight.
    /// Returns the lines that it printed besides the numbers.
    fn check(&self, stored: &[u64]) -> Vec<String> {
        let lines = std::iter::from_fn(|| self.lines.recv_timeout(LONG).ok());
        let (numbers, words): (Vec<_>, Vec<_>) =
            lines.partition(|line| line.parse::<u64>().is_ok());
        assert!((0..=1).contains(&(stored.len() - 20 - numbers.len())));
        assert!(stored.iter().copied().eq(0..stored.len() as u64));
        words
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

#[tokio::test]
async fn a_standby_takes_over_from_a_killed_node_and_loses_nothing() {
    Node::run_if_child().await;
    let postgres = Postgres::start();
    let node = Node::start(std::thread::current().name().unwrap(), &postgres);
    let mut standby = std::pin::pin!(postgres.space());

    // For longer than the lease.
    assert!(timeout(Duration::from_secs(7), &mut standby).await.is_err());
    node.signal(Signal::SIGKILL);
    node.check(&numbers(&standby.await).await);
}

#[tokio::test]
async fn a_paused_node_is_deposed_and_commits_nothing_when_it_wakes() {
    Node::run_if_child().await;
    let postgres = Postgres::start();
    let node = Node::start(std::thread::current().name().unwrap(), &postgres);
    node.signal(Signal::SIGSTOP);

    let paused = Instant::now();
    let successor = postgres.space().await;
    println!("the standby took over after {:.1?}", paused.elapsed());

    let inherited = numbers(&successor).await;
    node.signal(Signal::SIGCONT);
    let words = "Unreachable: this node is no longer the active one: another node has taken over";
    assert_eq!(node.check(&inherited), [words]);

    assert_eq!(
        postgres.sql("SELECT count(*) FROM space_entries"),
        inherited.len().to_string()
    );

    take(&successor.system(), "c", "any(ALL)").await.unwrap();
    assert_eq!(postgres.sql("SELECT count(*) FROM space_entries"), "0");
}

#[tokio::test]
async fn the_fence_holds_even_for_a_node_that_still_has_its_session() {
    let postgres = Postgres::start();
    let space = postgres.space().await;
    let waiting = blocked_take(&space.system(), "c", "key(k)").await;

    // Each commit now finds the epoch raised, and the renewals never do.
    postgres.sql(
        "CREATE FUNCTION usurp() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN UPDATE space_node SET epoch = epoch + 1; RETURN NULL; END';
         CREATE TRIGGER usurp AFTER INSERT ON space_entries EXECUTE FUNCTION usurp()",
    );

    assert_eq!(
        kind(write(&space.system(), "c", item(1)).await),
        ErrorKind::Unreachable
    );
    assert_eq!(waiting.await.unwrap().unwrap_err(), space.deposed().await);
    assert_eq!(postgres.sql("SELECT count(*) FROM space_entries"), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_active_node_outlasts_restarts_of_the_database_and_writes_each_entry_once() {
    let postgres = Postgres::start();
    let space = postgres.space().await;
    let url = postgres.url.clone();
    let ca = postgres.ca.clone();
    let standby = tokio::spawn(async move { Storage::postgres(&url, Some(&ca)).await.map(drop) });
    let system = space.system();
    let (stop, mut stopped) = tokio::sync::oneshot::channel();

    let writer = tokio::spawn(async move {
        let mut count = 0;
        while stopped.try_recv().is_err() {
            write(&system, "c", item(count)).await.unwrap();
            count += 1;
        }
        count
    });

    let contesting = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'UPDATE%epoch + 1%'";
    wait_until("the standby is waiting", async || {
        postgres.sql(contesting) == "1"
    })
    .await;

    for mode in ["fast", "immediate"] {
        postgres.run("pg_ctl", &format!("restart -D data -l log -w -m {mode}"));
        let before = numbers(&space).await.len();
        wait_until("writing goes on", async || {
            numbers(&space).await.len() > before + 5
        })
        .await;
    }

    stop.send(()).unwrap();
    let count = writer.await.unwrap();
    assert!(!standby.is_finished());

    drop(space);
    standby.await.unwrap().unwrap();
    assert!(
        numbers(&postgres.space().await)
            .await
            .into_iter()
            .eq(0..count)
    );
}

#[tokio::test]
async fn a_commit_whose_answer_was_lost_is_not_made_twice() {
    let postgres = Postgres::start();
    let space = postgres.space().await;

    // A commit now waits, already made, for a replica that does not exist.
    postgres.sql("ALTER SYSTEM SET synchronous_standby_names = 'absent'");
    postgres.run("pg_ctl", "restart -D data -l log -w");
    let writing =
        tokio::spawn(async move { write(&space.system(), "c", item(1)).await.map(|()| space) });
    let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    wait_until("the commit is cut off", async || postgres.sql(cut) == "t").await;

    let space = timeout(LONG, writing).await.unwrap().unwrap().unwrap();
    assert_eq!(numbers(&space).await, [1]);
    assert_eq!(postgres.sql("SELECT count(*) FROM space_entries"), "1");
}

#[tokio::test]
async fn a_refused_commit_is_undone_and_a_database_that_lost_commits_deposes() {
    let postgres = Postgres::start();
    let space = postgres.space().await;
    postgres.sql("ALTER TABLE space_entries ADD CHECK (entry NOT LIKE '%refused%')");
    assert_eq!(
        kind(write(&space.system(), "c", item("refused")).await),
        ErrorKind::Storage
    );

    write(&space.system(), "c", item(1)).await.unwrap();
    assert_eq!(
        read(&space.system(), "c", "any(ALL)").await.unwrap(),
        json!([1])
    );

    postgres.sql("UPDATE space_node SET commits = commits - 1");
    postgres.run("pg_ctl", "restart -D data -l log -w");
    let why = timeout(LONG, space.deposed()).await.unwrap();
    assert!(why.to_string().contains("earlier state"), "{why}");
}

#[tokio::test]
async fn tls_is_verified_unless_it_is_turned_off_and_errors_hide_the_password() {
    let postgres = Postgres::start();
    let refusal = async |url: &str, ca: Option<&str>| {
        Storage::postgres(url, ca)
            .await
            .map(drop)
            .unwrap_err()
            .to_string()
    };

    assert!(
        refusal(&postgres.url, Some(&Authority::new().pem()))
            .await
            .contains("certificate")
    );
    assert!(refusal(&postgres.url, None).await.contains("certificate"));

    for url in [
        postgres.url.replace(":pw@", ":s3cret@"),
        "host=a password='s3cret".to_owned(),
    ] {
        assert!(!refusal(&url, Some(&postgres.ca)).await.contains("s3cret"));
    }

    let active = postgres.storage().await.unwrap();
    assert_eq!(
        postgres.sql(
            "SELECT ssl FROM pg_stat_ssl JOIN pg_locks USING (pid) WHERE locktype = 'advisory'"
        ),
        "t"
    );

    drop(active);

    postgres.sql("ALTER SYSTEM SET ssl = off");
    postgres.run("pg_ctl", "restart -D data -l log -w");
    assert!(
        refusal(&postgres.url, Some(&postgres.ca))
            .await
            .contains("TLS")
    );

    let plain = format!(
        "host=127.0.0.1 port={} user=space password=pw dbname=postgres sslmode=disable",
        postgres.port
    );
    Storage::postgres(&plain, None).await.unwrap();
}
