//! A real PostgreSQL on the lab's bridge, with TLS and a password.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use lab::{Daemon, Fleet, eventually, run};
use nix::sys::signal::Signal;

pub const ADDRESS: &str = "10.7.255.254";

pub struct Postgres(Daemon);

impl Postgres {
    pub fn create() -> Self {
        let own = rcgen::generate_simple_self_signed([ADDRESS.to_owned()]).unwrap();
        Fleet::file("pg/crt", &own.cert.pem());
        Fleet::file("pg/pw", "pw");

        let key = Fleet::file("pg/key", &own.signing_key.serialize_pem());
        fs::set_permissions(key, fs::Permissions::from_mode(0o600)).unwrap();
        let options = "-D data -U smc --pwfile pw -A scram-sha-256 -E UTF8 --locale C -N";
        run(command("initdb").args(options.split(' ')), "").ok();

        Fleet::file(
            "pg/data/pg_hba.conf",
            "hostssl all all 10.7.0.0/16 scram-sha-256\n",
        );

        let settings = format!(
            "listen_addresses = '{ADDRESS}'\nunix_socket_directories = ''\nshared_buffers = 8MB
             dynamic_shared_memory_type = mmap\nssl = on\nssl_cert_file = '../crt'\nssl_key_file = '../key'\n"
        );
        Fleet::file("pg/data/postgresql.auto.conf", &settings);

        Self::start()
    }

    fn start() -> Self {
        let log = Fleet::file("pg/log", "").into();
        let daemon = Daemon::start(command("postgres").args(["-D", "data"]), log);
        eventually("PostgreSQL is ready", || {
            daemon.log().contains("ready to accept connections")
        });
        Self(daemon)
    }

    /// Stops it as a crash would, so that it has to recover.
    pub fn restart(&mut self, meanwhile: impl FnOnce()) {
        self.0.signal(Signal::SIGQUIT);
        self.0.wait();
        meanwhile();
        *self = Self::start();
    }

    /// The lines for `smc.toml`.
    pub fn settings(&self) -> String {
        let ca = Fleet::path("pg/crt");
        format!("database = \"postgres://smc:pw@{ADDRESS}/postgres\"\ndatabase_ca = {ca:?}\n")
    }
}

fn command(program: &str) -> Command {
    // Debian keeps the server's programs off the PATH.
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();

    let newest = versions
        .map(|version| version.path().join("bin").join(program))
        .max();

    // It refuses to run as root, and its shared memory is to go when it does.
    let mut command = Command::new("unshare");
    command.args(["--ipc", "--map-user=65534", "--map-group=65534"]);
    command
        .arg(newest.unwrap_or(PathBuf::from(program)))
        .current_dir(Fleet::path("pg"));

    command
}
