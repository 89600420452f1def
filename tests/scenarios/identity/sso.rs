//! Single sign-on, through a real provider.

use lab::{Admin, Daemon, Fleet, PASSWORD, eventually, run, sandboxed};
use serde_json::{Value, json};

use crate::provider::{Provider, log_in_with_id_token};
use crate::{assert_cut_off, follower, opening, reconfigure};

const ISSUER: &str = "http://127.0.0.1:9000";

fn settings(issuer: &str, more: &str) -> String {
    format!(
        "[oidc]\nissuer = '{issuer}'\nclient_id = 'spacewall'\n{more}\n[oidc.attributes]\n\
         role.claim = 'roles'\naffiliation.claim = 'org'\nsite.claim = 'site'\n"
    )
}

fn person(name: &str, roles: &[&str]) -> Value {
    json!({"preferred_username": name, "roles": roles, "org": "X"})
}

#[test]
fn an_admin_signs_on_by_the_device_flow_and_deploys() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, &settings(ISSUER, ""));
        let claims = json!({
            "preferred_username": "ann", "roles": ["admin", "seniorAdmin"], "org": "X", "site": "Vienna",
            "trustedNode": true, "localAccess": "system", "DA.role": "admin",
        });

        let provider = Provider::start(&fleet.smc, ISSUER, &json!({"1": claims}));
        let firewall = fleet.firewall("FW24", "X");
        let ann = Admin::new("ann");
        let (status, said) = provider.log_in(
            &ann,
            &[&fleet.smc.address, "--ca", &fleet.smc.ca(), "--sso"],
            "confirm",
            "1",
        );
        assert!(status == 0 && said.contains("Logged in as ann"), "{said}");

        assert_eq!(
            ann.cli(&["whoami", "--json"]).json(),
            json!({"userId": ["ann"], "role": ["admin", "seniorAdmin"], "affiliation": ["X"], "site": ["Vienna"]})
        );

        for port in [80, 81] {
            firewall.host.serve(port);
        }
        ann.deploy(&opening(80));

        assert!(
            fleet.client.reaches(firewall.host.v4, 80)
                && !fleet.client.reaches(firewall.host.v4, 81)
        );

        ann.log_in(&fleet.smc, PASSWORD).fails(3, "wrong");

        run(
            &mut ann.command(&["password", "--password-stdin"]),
            "a\nb\n",
        )
        .fails(1, "no password");
    });
}

#[test]
fn tokens_that_are_not_ours_or_claim_too_much_are_refused() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, &settings(ISSUER, ""));
        fleet.smc.join_token("FW24", "X");
        fleet.admin("bob", "X");

        let accounts = json!({
            "ann": person("ann", &["admin"]), "smc": person("eve", &["admin", "smc"]),
            "firewall": person("eve", &["firewall"]), "host": person("fw24", &["admin"]),
            "bob": person("bob", &["admin"]), "twin": person("ann", &["admin"]), "idle": person("eve", &[]),
        });

        let provider = Provider::start(&fleet.smc, ISSUER, &accounts);
        let someone = Admin::new("someone");
        let [ann, smc, firewall, host, bob, twin, idle] = provider.tokens(
            "spacewall",
            ["ann", "smc", "firewall", "host", "bob", "twin", "idle"],
        );

        let [for_the_wiki] = provider.tokens("wiki", ["ann"]);
        let part = |token: &str, number| token.split('.').nth(number).unwrap().to_owned();

        // {"alg":"none"}
        let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", part(&ann, 1));
        let spliced = [part(&idle, 0), part(&ann, 1), part(&idle, 2)].join(".");
        log_in_with_id_token(&fleet.smc, &someone, &ann).ok();

        for (token, words) in [
            (&for_the_wiki, "another audience"),
            (&smc, "the role `smc` is for machines"),
            (&firewall, "the role `firewall` is for machines"),
            (&host, "`fw24` is taken"),
            (&bob, "`bob` is taken"),
            (&twin, "`ann` is taken"),
            (&idle, "no role"),
            (&unsigned, "not a signed ID token"),
            (&spliced, "not signed by any"),
        ] {
            log_in_with_id_token(&fleet.smc, &someone, token).fails(3, words);
        }

        let users = fleet.smc.cli(&["user", "list", "--json"]).json();
        assert_eq!(
            [&users[0]["login"], &users[1]["login"], &users[2]],
            [&json!("sso"), &json!("password"), &Value::Null]
        );

        fleet
            .smc
            .cli(&["firewall", "add", "ann", "--affiliation", "X"])
            .fails(1, "taken");

        reconfigure(&mut fleet.smc, &settings(ISSUER, "algorithms = ['ES256']"));
        log_in_with_id_token(&fleet.smc, &someone, &ann).fails(3, "RS256 is not allowed");
        reconfigure(&mut fleet.smc, &settings(&format!("{ISSUER}/"), ""));
        log_in_with_id_token(&fleet.smc, &someone, &ann).fails(4, "calls itself");
        someone.cli(&["whoami"]).fails(3, "turned off");
    });
}

#[test]
fn the_smc_follows_the_providers_keys_and_people() {
    sandboxed(|| {
        let fleet = Fleet::with(
            None,
            &format!("[login]\npasswords = false\n{}", settings(ISSUER, "")),
        );

        let smc = &fleet.smc;
        let ann = Admin::new("ann");
        let mut provider = Provider::start(
            smc,
            ISSUER,
            &json!({"1": person("ann", &["admin", "seniorAdmin"])}),
        );

        ann.log_in(smc, PASSWORD).fails(3, "--sso");
        let [old] = provider.tokens("spacewall", ["1"]);
        log_in_with_id_token(smc, &ann, &old).ok();

        let open = follower(smc, &ann);

        Provider::set_accounts(&json!({"1": person("renamed", &["admin"])}));
        provider.restart_with_a_new_key();
        let [new] = provider.tokens("spacewall", ["1"]);
        log_in_with_id_token(smc, &ann, &new).ok();
        assert_cut_off(open);

        assert_eq!(
            ann.cli(&["whoami", "--json"]).json(),
            json!({"userId": ["ann"], "role": ["admin"], "affiliation": ["X"]})
        );

        log_in_with_id_token(smc, &ann, &old).fails(3, "not signed by any");

        smc.cli(&["user", "set", "ann", "--role", "seniorAdmin"])
            .fails(1, "change them there");
        smc.cli(&["token", "add", "nightly", "--user", "ann"])
            .fails(1, "--no-password");
        smc.cli(&["user", "disable", "ann"]).ok();
        log_in_with_id_token(smc, &ann, &new).fails(3, "disabled");
        smc.cli(&["user", "enable", "ann"]).ok();
        log_in_with_id_token(smc, &ann, &new).ok();

        provider.daemon = None;
        log_in_with_id_token(smc, &ann, &old).fails(4, "identity provider fails");
        ann.cli(&["firewalls"]).ok();
    });
}

#[test]
fn https_needs_a_trusted_root_and_plain_http_needs_loopback() {
    sandboxed(|| {
        const ISSUER: &str = "https://127.0.0.1:9443";

        let mut fleet = Fleet::with(None, &settings(ISSUER, ""));
        let smc = &mut fleet.smc;
        let ann = Admin::new("ann");
        let provider = Provider::start(smc, ISSUER, &json!({"1": person("ann", &["admin"])}));
        let [token] = provider.tokens("spacewall", ["1"]);
        log_in_with_id_token(smc, &ann, &token).fails(4, "certificate");

        smc.kill();
        let mut serve = smc.command(&["serve"]);
        let trusting = Daemon::start(
            serve.env("SSL_CERT_FILE", Fleet::path("provider.pem")),
            Fleet::path("trusting.log"),
        );

        eventually("the SMC listens", || {
            trusting.log().contains("listening on")
        });
        log_in_with_id_token(smc, &ann, &token).ok();

        let (status, said) = provider.log_in(&ann, &[], "abort", "");
        assert!(status == 3 && said.contains("access_denied"), "{said}");

        let plain = settings(&format!("http://{}:9000", smc.host.v4), "");
        Fleet::file(
            "smc/smc.toml",
            &format!("address = '{}'\n{plain}", smc.address),
        );
        smc.cli(&["user", "list"])
            .fails(1, "plain http is for loopback only");
    });
}
