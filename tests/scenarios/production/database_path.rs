//! The way from an SMC on a managed host to its PostgreSQL.

use std::fs;

use lab::{Admin, Agent, Fleet, eventually, sandboxed};

use crate::postgres::{ADDRESS, Postgres};

/// An SMC on PostgreSQL whose own machine is the firewall `hub`, and a senior admin.
fn managed_smc(more_settings: &str) -> (Fleet, Postgres, Agent, Admin) {
    let mut fleet = Fleet::start();
    let postgres = Postgres::create();
    let settings = format!(
        "address = \"{}\"\n{}\n{more_settings}",
        fleet.smc.address,
        postgres.settings()
    );

    fleet.smc.stop();
    fs::write(fleet.smc.directory.join("smc.toml"), settings).unwrap();
    fleet.smc.cli(&["migrate"]).ok();
    fleet.smc.start();

    let senior = fleet.senior("senior", "X");
    let mut hub = fleet.host("hub");
    hub.host = fleet.smc.host.clone();
    hub.enrol(&fleet.smc.join_token("hub", "X"), &[]).ok();
    fleet.bring_online(&mut hub);
    eventually("the SMC has the facts", || {
        senior.cli(&["firewall", "show", "hub", "--json"]).json()["addresses"][0].is_string()
    });

    (fleet, postgres, hub, senior)
}

#[test]
fn neither_a_deployment_nor_a_ban_cuts_the_smc_off_from_its_database() {
    sandboxed(|| {
        let (_fleet, _postgres, _hub, senior) = managed_smc("");

        let closed = "[firewall.hub]\ndefault.output = \"drop\"\n";
        senior.push(closed).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "the SMC cannot reach its database");

        let to_the_database =
            format!("rule = [{{ chain = \"output\", to = \"{ADDRESS}\", action = \"accept\" }}]");
        senior.deploy(&format!("{closed}{to_the_database}"));

        senior
            .cli(&["ban", "10.7.255.0/24", "--yes"])
            .fails(1, "off from its database");
        senior.cli(&["ban", "10.7.254.0/24", "--yes"]).ok();

        assert_eq!(
            senior
                .cli(&["bans", "--json"])
                .json()
                .as_array()
                .unwrap()
                .len(),
            1
        );
    });
}

#[test]
fn rules_that_also_block_the_open_connection_are_not_committed_after_the_host_reverts() {
    sandboxed(|| {
        let (_fleet, _postgres, hub, senior) = managed_smc("[deployment]\nrevert_after = \"6s\"\n");

        // Without `established`, the SMC waits for its database until the host has reverted.
        let closed =
            "[firewall.hub]\nbuiltin = [\"loopback\", \"neighbours\"]\ndefault.output = \"drop\"\n";
        senior.push(closed).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "the SMC cannot reach its database");

        assert_eq!(hub.rules(), "");
    });
}
