//! A running fleet of the released programs is upgraded as the manual says: SMC, agent, client.

use std::net::TcpStream;

use lab::released::site::{self, FIRST_PORT, SECOND_PORT, THIRD_PORT, Visitors, assert_no_errors};
use lab::released::{use_current, use_released};
use lab::{Admin, Agent, Fleet, Host, carries, sandboxed};
use serde_json::json;

use crate::traffic::BackgroundTraffic;

const PROGRAMS: [&str; 3] = ["smc", "firewall-agent", "admin-tui"];

#[test]
fn the_rules_stay_in_force_throughout() {
    sandboxed(|| {
        use_released(&PROGRAMS);
        let mut fleet = Fleet::start();
        let mut web1 = fleet.firewall("web1", "X");
        let ada = fleet.senior("ada", "X");
        let visitors = Visitors::join(&fleet);
        site::serve(&web1);

        site::deploy(&ada, FIRST_PORT);
        site::deploy(&ada, SECOND_PORT);
        site::ban(&ada);
        visitors.assert_verdicts(&web1, SECOND_PORT);

        let open = visitors.office.connect(web1.host.v4, SECOND_PORT).unwrap();
        let traffic = BackgroundTraffic::start(&visitors, &web1);

        upgrade_smc(&mut fleet, &ada);
        visitors.assert_verdicts(&web1, SECOND_PORT);

        upgrade_agent(&fleet, &mut web1, &ada);
        visitors.assert_verdicts(&web1, SECOND_PORT);

        traffic.finish();
        assert!(Host::echoes(&open), "an allowed connection was ended");

        use_current("admin-tui");
        assert_eq!(ada.cli(&["plan", "--json"]).json()["moves"], json!([]));

        ada.cli(&["rollback", "web1", "--yes"]).ok();
        visitors.assert_verdicts(&web1, FIRST_PORT);

        site::deploy(&ada, THIRD_PORT);
        visitors.assert_verdicts(&web1, THIRD_PORT);
        assert_no_errors(&ada);
    });
}

#[test]
fn a_connection_that_the_released_agent_ended_stays_ended() {
    sandboxed(|| {
        use_released(&PROGRAMS);
        let mut fleet = Fleet::start();
        let mut web1 = fleet.firewall("web1", "X");
        let ada = fleet.senior("ada", "X");
        let listener = web1.host.listen(FIRST_PORT);

        site::deploy(&ada, FIRST_PORT);

        let open = || {
            let client = fleet.client.connect(web1.host.v4, FIRST_PORT).unwrap();
            let (server, _) = listener.accept().unwrap();
            assert!(carries(&client, &server) && carries(&server, &client));
            (client, server)
        };

        // One for each check: after a dropped byte, TCP would hold back the next by itself.
        let before_upgrade = open();
        let after_upgrade = open();
        let after_deployment = open();

        site::deploy(&ada, SECOND_PORT);
        assert_ended(&before_upgrade);

        upgrade_smc(&mut fleet, &ada);
        upgrade_agent(&fleet, &mut web1, &ada);
        assert_ended(&after_upgrade);

        // This would keep a connection that is open. It must not bring back one that was ended.
        site::push(&ada, THIRD_PORT);
        ada.cli(&["deploy", "--yes", "--keep-connections"]).ok();
        assert_ended(&after_deployment);
        assert_no_errors(&ada);
    });
}

fn upgrade_smc(fleet: &mut Fleet, admin: &Admin) {
    use_current("smc");
    fleet.smc.stop();
    fleet.smc.start();

    admin.await_state("web1", "in_sync");
}

fn upgrade_agent(fleet: &Fleet, agent: &mut Agent, admin: &Admin) {
    use_current("firewall-agent");
    agent.stop();
    fleet.bring_online(agent);

    admin.await_state("web1", "in_sync");
}

#[track_caller]
fn assert_ended((client, server): &(TcpStream, TcpStream)) {
    assert!(!carries(server, client), "the host can still send");
    assert!(!carries(client, server), "the client can still send");
}
