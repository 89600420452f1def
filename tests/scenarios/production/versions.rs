//! A later release's files and protocol are refused, and the files are left unchanged.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use lab::{Admin, Fleet, PASSWORD, sandboxed};
use quinn::crypto::rustls::QuicServerConfig;

use crate::{assert_only_open, opening, web_host};

const ADVICE: &str = "use a newer release";

fn set_format(database: &Path, format: u32) {
    let connection = rusqlite::Connection::open(database).unwrap();
    connection
        .pragma_update(None, "user_version", format)
        .unwrap();
}

#[test]
fn a_newer_database_is_refused_unharmed() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let admin = fleet.admin("ada", "X");
        fleet.smc.kill();

        let database = fleet.smc.directory.join("smc.db");
        set_format(&database, 2);
        let before = fs::read(&database).unwrap();

        for command in [
            &["serve"][..],
            &["policy", "list"],
            &["backup", "/run/backup"],
        ] {
            fleet.smc.cli(command).fails(1, ADVICE);
        }

        assert!(fs::read(&database).unwrap() == before);

        set_format(&database, 1);
        fleet.smc.start();
        admin.cli(&["firewalls"]).ok();
    });
}

#[test]
fn an_agents_newer_state_is_refused_unharmed() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut agent = web_host(&mut fleet, "a");
        let admin = fleet.senior("ada", "X");
        admin.deploy(&opening(80, &["a"]));
        admin.cli(&["ban", "192.0.2.1", "--yes"]).ok();
        agent.kill();

        let files = fs::read_dir(&agent.directory)
            .unwrap()
            .map(|file| file.unwrap().path());
        let files: Vec<_> = files
            .filter(|path| path.extension() == Some("json".as_ref()))
            .collect();

        assert!(files.len() >= 4, "{files:?}");

        for path in files {
            let current = fs::read_to_string(&path).unwrap();
            let newer = current.replacen("\"format\":1", "\"format\":2", 1);
            assert_ne!(newer, current, "{path:?} has no version");
            fs::write(&path, &newer).unwrap();
            agent.cli(&["run"]).fails(1, ADVICE);
            assert_eq!(fs::read_to_string(&path).unwrap(), newer);
            fs::write(&path, current).unwrap();
        }

        set_format(&agent.directory.join("agent.db"), 2);
        agent.cli(&["run"]).fails(1, ADVICE);
        assert_only_open(&fleet, &agent, 80);
    });
}

#[test]
fn a_server_with_a_newer_protocol_is_named_as_such() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let agent = fleet.enrolled("a", "X", &[]);
        fleet.smc.kill();

        let own = rcgen::generate_simple_self_signed([space::net::SERVER_NAME.to_owned()]).unwrap();
        let key = own.signing_key.serialize_der().try_into().unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = rustls::ServerConfig::builder_with_provider(provider);

        let tls = tls
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();

        let mut tls = tls
            .with_single_cert(vec![own.cert.der().clone()], key)
            .unwrap();
        tls.alpn_protocols = vec![b"space/2".to_vec()];

        let config =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
        let socket = fleet.smc.host.udp(7443);
        let runtime = tokio::runtime::Runtime::new().unwrap();

        runtime.spawn(async {
            let threads = Arc::new(quinn::TokioRuntime);
            let newer =
                quinn::Endpoint::new(Default::default(), Some(config), socket, threads).unwrap();
            while let Some(incoming) = newer.accept().await {
                incoming.await.ok();
            }
        });

        Admin::new("ada")
            .log_in(&fleet.smc, PASSWORD)
            .fails(4, "upgrade the older side");
        assert!(
            agent
                .cli(&["status"])
                .ok()
                .contains("upgrade the older side")
        );
    });
}
