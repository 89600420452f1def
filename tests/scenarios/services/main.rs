//! The paper's three services (configuration, deployment and monitoring), with their faults and
//! their security. Each scenario has a lab of its own.
#![cfg(test)]

mod audit;
mod bans;
mod configuration;
mod deployment;
mod faults;
mod guards;
mod monitoring;
mod security;
mod use_case;

use lab::{Agent, Fleet};

/// A configuration in which each firewall accepts one TCP port.
fn opening(port: u16, firewalls: &[&str]) -> String {
    let rule = |id| {
        format!(
            "[[firewall.{id}.rule]]\nname = \"open\"\nservice = \"tcp/{port}\"\naction = \"accept\"\n"
        )
    };
    firewalls.iter().map(rule).collect()
}

/// Whether the kernel holds the rule that [`opening`] makes.
fn opens(agent: &Agent, port: u16) -> bool {
    agent.rules().contains(&format!("dport {port} "))
}

/// X's firewalls A and B, which accept tcp/80, and the senior admin who deployed that.
fn deployed_pair(fleet: &mut Fleet) -> (Agent, Agent, lab::Admin) {
    let a = fleet.firewall("A", "X");
    let b = fleet.firewall("B", "X");
    let senior = fleet.senior("senior", "X");

    // With tracking already on, no packet from the SMC is dropped, and tests can count events.
    let on_both = |script| [&a, &b].map(|agent| agent.host.netns.nft(script));
    on_both("table inet tracking { chain on { ct state new; }; }");
    senior.deploy(&opening(80, &["A", "B"]));
    on_both("delete table inet tracking");

    (a, b, senior)
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Runtime::new().unwrap()
}
