//! The current agent on a folder that a release wrote.

use lab::released::answers::assert_kept;
use lab::released::site::{
    self, FIRST_PORT, SECOND_PORT, SPOOLED_PORTS, THIRD_PORT, Visitors, assert_no_errors,
};
use serde_json::{Value, json};

use crate::stored::Stored;

pub(crate) fn the_rules_are_restored_offline(stored: Stored) {
    let Stored { fleet, web1, .. } = &stored;
    let visitors = Visitors::join(fleet);
    site::serve(web1);
    assert!(
        visitors.banned.reaches(web1.host.v4, FIRST_PORT),
        "the host starts with no rules"
    );

    assert_eq!(web1.cli(&["restore", "--json"]).json()["restored"], true);

    visitors.assert_verdicts(web1, SECOND_PORT);
}

pub(crate) fn the_agent_reconnects_and_delivers_its_spool(mut stored: Stored) {
    let spooled = |event: &Value| {
        SPOOLED_PORTS
            .iter()
            .any(|port| event["service"] == format!("udp/{port}").as_str())
    };

    stored.fleet.smc.start();
    assert!(
        !stored.ada.events(&[]).iter().any(spooled),
        "the SMC starts without these events"
    );

    let visitors = boot(&mut stored);
    let Stored { web1, ada, .. } = &stored;

    for port in SPOOLED_PORTS {
        let event = ada.await_event(&[], |event| {
            event["service"] == format!("udp/{port}").as_str()
        });
        let dropped = json!({"source": "web1", "from": "10.7.2.1", "verdict": "drop", "count": 1});
        assert_kept("event", &dropped, &event);
    }

    assert_eq!(
        ada.events(&[]).into_iter().filter(spooled).count(),
        SPOOLED_PORTS.len()
    );

    assert_eq!(ada.cli(&["plan", "--json"]).json()["moves"], json!([]));
    assert_eq!(
        ada.cli(&["deploy", "--yes", "--json"]).json()["state"],
        "unchanged"
    );

    visitors.assert_verdicts(web1, SECOND_PORT);
    assert_no_errors(ada);
}

pub(crate) fn the_agent_rolls_back_to_rules_of_the_release(mut stored: Stored) {
    stored.fleet.smc.start();
    let visitors = boot(&mut stored);
    let Stored { web1, ada, .. } = &stored;

    ada.cli(&["rollback", "web1", "--yes"]).ok();

    visitors.assert_verdicts(web1, FIRST_PORT);
    assert_no_errors(ada);
}

pub(crate) fn the_agent_takes_new_rules_and_unbans(mut stored: Stored) {
    stored.fleet.smc.start();
    let visitors = boot(&mut stored);
    let Stored { web1, ada, .. } = &stored;

    site::deploy(ada, THIRD_PORT);
    assert_eq!(ada.firewall("web1")["revision"], 3);

    visitors.assert_verdicts(web1, THIRD_PORT);

    ada.cli(&["rollback", "web1", "--yes"]).ok();
    visitors.assert_verdicts(web1, SECOND_PORT);

    ada.cli(&["unban", "10.7.2.3", "--yes"]).ok();
    assert!(visitors.banned.reaches(web1.host.v4, SECOND_PORT));
    assert_no_errors(ada);
}

/// Starts `web1` as its units do, and waits until it is connected and in sync.
fn boot(stored: &mut Stored) -> Visitors {
    site::serve(&stored.web1);

    stored.web1.cli(&["restore"]).ok();
    stored.fleet.bring_online(&mut stored.web1);
    stored.ada.await_state("web1", "in_sync");

    Visitors::join(&stored.fleet)
}
