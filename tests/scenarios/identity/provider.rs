//! npm's `oidc-provider`, on the loopback of the SMC's host.

use std::fs;
use std::path::Path;
use std::process::Command;

use lab::{Admin, CommandResult, Daemon, Fleet, Netns, Smc, eventually, program, run};
use serde_json::Value;

pub struct Provider {
    pub issuer: &'static str,
    netns: Netns,
    /// The certificate and the key, for https.
    tls: Vec<String>,
    pub daemon: Option<Daemon>,
}

impl Provider {
    pub fn start(smc: &Smc, issuer: &'static str, accounts: &Value) -> Self {
        let mut provider = Self {
            issuer,
            netns: smc.host.netns.clone(),
            tls: Vec::new(),
            daemon: None,
        };

        if issuer.starts_with("https") {
            let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
            provider
                .tls
                .push(Fleet::file("provider.pem", &own.cert.pem()));

            provider.tls.push(Fleet::file(
                "provider.key",
                &own.signing_key.serialize_pem(),
            ));
        }

        Self::set_accounts(accounts);
        provider.restart_with_a_new_key();
        provider
    }

    pub fn set_accounts(accounts: &Value) {
        Fleet::file("accounts.json", &accounts.to_string());
    }

    pub fn restart_with_a_new_key(&mut self) {
        self.daemon = None;
        let log = Fleet::path("provider.log");
        fs::write(&log, "").unwrap();

        let mut command = self.node("provider.js");
        command
            .arg(self.issuer)
            .arg(Fleet::path("accounts.json"))
            .args(&self.tls);

        let daemon = self.daemon.insert(Daemon::start(&mut command, log));
        eventually("the provider listens", || {
            daemon.log().contains("listening")
        });
    }

    /// A real ID token for each account.
    pub fn tokens<const N: usize>(&self, client: &str, accounts: [&str; N]) -> [String; N] {
        let printed = run(
            self.node("browser.js")
                .args(["tokens", self.issuer, client])
                .args(accounts),
            "",
        )
        .ok();

        printed
            .lines()
            .map(str::to_owned)
            .collect::<Vec<_>>()
            .try_into()
            .unwrap()
    }

    /// Runs `admin-tui login` where it reaches the provider, and has the browser act on its page.
    /// Returns the exit status and what it printed.
    pub fn log_in(
        &self,
        admin: &Admin,
        arguments: &[&str],
        action: &str,
        account: &str,
    ) -> (i32, String) {
        let mut command = self.netns.command(program("admin-tui"));
        command
            .arg("login")
            .args(arguments)
            .env("XDG_CONFIG_HOME", &admin.home);
        command.envs(self.tls.first().map(|root| ("SSL_CERT_FILE", root)));

        let mut login = Daemon::start(
            &mut command,
            Fleet::path(&format!("login-{}", fastrand::u64(..))),
        );

        eventually("the client shows a code", || {
            login.log().contains("confirm the code")
        });

        let shown = login.log();
        let page = shown
            .split_whitespace()
            .find(|word| word.starts_with(self.issuer))
            .unwrap();
        run(self.node("browser.js").args([action, page, account]), "").ok();

        (login.wait(), login.log())
    }

    fn node(&self, script: &str) -> Command {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/oidc");
        assert!(
            folder.join("installed.json").exists(),
            "run `make oidc-provider` first"
        );

        let mut command = self.netns.command("node");
        command
            .arg(folder.join(script))
            .envs(self.tls.first().map(|root| ("NODE_EXTRA_CA_CERTS", root)));

        command
    }
}

pub fn log_in_with_id_token(smc: &Smc, admin: &Admin, id_token: &str) -> CommandResult {
    run(
        &mut admin.command(&[
            "login",
            &smc.address,
            "--ca",
            &smc.ca(),
            "--sso",
            "--token-file",
            "-",
        ]),
        id_token,
    )
}
