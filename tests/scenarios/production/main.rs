//! Running Spacewall for real: joining, diagnosis, backups, versions, several nodes and workers.
#![cfg(test)]

mod backup;
mod database_path;
mod joining;
mod nodes;
mod postgres;
mod status;
mod versions;
mod workers;

use lab::{Agent, Fleet};

/// Rules that open one TCP port on each of the firewalls.
fn opening(port: u16, firewalls: &[&str]) -> String {
    let rule = |id: &&str| {
        format!(
            "[[firewall.{id}.rule]]\nname = \"p{port}\"\nservice = \"tcp/{port}\"\naction = \"accept\"\n"
        )
    };
    firewalls.iter().map(rule).collect()
}

/// An online firewall of the organisation X, with servers on the ports 80 and 81.
fn web_host(fleet: &mut Fleet, id: &str) -> Agent {
    let agent = fleet.firewall(id, "X");
    for port in [80, 81] {
        agent.host.serve(port);
    }
    agent
}

/// Asserts that of the ports 80 and 81, only this one can be reached.
#[track_caller]
fn assert_only_open(fleet: &Fleet, agent: &Agent, port: u16) {
    assert!(
        fleet.client.reaches(agent.host.v4, port),
        "{port} is closed on {}",
        agent.id
    );

    let other = if port == 80 { 81 } else { 80 };
    assert!(
        fleet.client.connect(agent.host.v4, other).is_none(),
        "{other} is open on {}",
        agent.id
    );
}
