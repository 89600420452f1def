//! The way from an SMC on a managed host to its PostgreSQL.

use std::fs;

use lab::{Fleet, eventually, sandboxed};

use crate::postgres::{ADDRESS, Postgres};

#[test]
fn neither_a_deployment_nor_a_ban_cuts_the_smc_off_from_its_database() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let postgres = Postgres::create();
        let settings = format!(
            "address = \"{}\"\n{}",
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
