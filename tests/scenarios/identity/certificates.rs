//! Renewal and expiry, with certificates that last only seconds.

use std::fs;

use jiff::Timestamp;
use lab::{Agent, Fleet, Smc, eventually, sandboxed};
use protocol::gate::{Enrolment, Question};
use serde_json::Value;
use space::net::{Certified, Dialer};

use crate::{opening, reconfigure};

fn expiry(agent: &Agent) -> Timestamp {
    agent.cli(&["status", "--json"]).json()["certificate_expires"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap()
}

fn own_certificate(agent: &Agent) -> Certified {
    let stored: Value =
        serde_json::from_slice(&fs::read(agent.directory.join("identity.json")).unwrap()).unwrap();
    Certified::from_pem(
        stored["certificate_pem"].as_str().unwrap(),
        stored["key_pem"].as_str().unwrap(),
    )
    .unwrap()
}

fn renew(smc: &Smc, shown: Option<Certified>) -> Result<String, String> {
    let dialer = Dialer::new(&fs::read_to_string(smc.ca()).unwrap(), shown).unwrap();
    let ask = async {
        dialer
            .ask_gate::<Enrolment>(&[smc.address.parse().unwrap()], &Question::Renew)
            .await
    };

    let answer = tokio::runtime::Runtime::new().unwrap().block_on(ask);
    answer
        .map(|enrolment| enrolment.firewall)
        .map_err(|error| error.to_string())
}

#[test]
fn both_sides_renew_in_the_middle_of_a_deployment_without_a_break() {
    sandboxed(|| {
        let mut fleet = Fleet::with(
            None,
            "[certificates]\nserver_lifetime = '9s'\nagent_lifetime = '9s'\n",
        );

        let ann = fleet.senior("ann", "X");
        let mut firewall = fleet.host("FW24");
        let gate = Fleet::path("hold");
        firewall.before_nft(&format!(
            "while [ -e {0} ]; do touch {0}.reached; sleep 0.1; done",
            gate.display()
        ));

        firewall.enrol(&fleet.smc.join_token("FW24", "X"), &[]).ok();
        firewall.configure("nft_timeout = '90s'");
        fleet.bring_online(&mut firewall);

        let first = expiry(&firewall);
        ann.push(&opening(80)).ok();

        fs::write(&gate, "").unwrap();

        let mut deployment = ann.spawn(&["deploy", "--yes"], "deploy.log");

        eventually("the deployment outlasts the first certificates", || {
            gate.with_extension("reached").exists()
                && Timestamp::now().as_second() > first.as_second() + 1
        });
        fs::remove_file(gate).unwrap();
        assert_eq!(deployment.wait(), 0, "{}", deployment.log());
        assert!(expiry(&firewall) > first);

        assert_eq!(
            firewall
                .process()
                .log()
                .matches("connected to the SMC")
                .count(),
            1
        );

        fleet.bring_online(&mut firewall);
        ann.deploy(&opening(81));
    });
}

#[test]
fn a_host_that_was_off_too_long_keeps_its_rules_and_says_what_to_do() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[certificates]\nagent_lifetime = '8s'\n");
        let ann = fleet.senior("ann", "X");
        let mut firewall = fleet.firewall("FW24", "X");
        ann.deploy(&opening(80));

        let rules = firewall.rules();
        firewall.kill();
        firewall.host.netns.nft("flush ruleset");

        let expires = expiry(&firewall);
        eventually("the certificate expires", || {
            Timestamp::now().as_second() > expires.as_second()
        });
        reconfigure(&mut fleet.smc, "");

        assert!(
            renew(&fleet.smc, Some(own_certificate(&firewall)))
                .unwrap_err()
                .contains("expired")
        );

        firewall.start();
        let advice = "the rules stay in force. Get a token with `smc firewall add FW24";
        eventually("the agent says what to do", || {
            firewall.process().log().contains(advice)
        });
        assert!(firewall.cli(&["status"]).ok().contains(advice));
        assert_eq!(firewall.rules(), rules);

        firewall.enrol(&fleet.smc.join_token("FW24", "X"), &[]).ok();
        fleet.await_online(&firewall);
        ann.deploy(&opening(81));
    });
}

#[test]
fn a_renewal_needs_a_registered_key_and_removal_ends_the_connection() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut firewall = fleet.enrolled("FW24", "X", &[]);
        let smc = &fleet.smc;
        let replaced = own_certificate(&firewall);

        assert!(
            renew(smc, None)
                .unwrap_err()
                .contains("needs a certificate")
        );

        firewall.enrol(&smc.join_token("FW24", "X"), &[]).ok();
        assert!(
            renew(smc, Some(replaced))
                .unwrap_err()
                .contains("not registered")
        );

        assert_eq!(
            renew(smc, Some(own_certificate(&firewall))).unwrap(),
            "FW24"
        );

        fleet.bring_online(&mut firewall);
        smc.cli(&["firewall", "remove", "FW24"]).ok();
        eventually("the agent is cut off", || {
            firewall.process().log().contains("revoked")
        });

        assert!(
            renew(smc, Some(own_certificate(&firewall)))
                .unwrap_err()
                .contains("not registered")
        );
    });
}
