//! Scenarios on hosts as people really have them: gateways, bridges, containers, other firewalls,
//! wrong clocks and full tables. Each has a lab of its own.
#![cfg(test)]

mod alerts;
mod connections;
mod containers;
mod facts;
mod firewalls;
mod gateways;
mod journal;
mod links;
mod lockout;

use std::net::TcpStream;

use lab::{Admin, Agent, Fleet, Host, eventually};
use serde_json::Value;

/// A lab with X's firewall A and a senior admin.
fn one_host() -> (Fleet, Agent, Admin) {
    let mut fleet = Fleet::start();
    let agent = fleet.firewall("A", "X");
    let senior = fleet.senior("senior", "X");

    (fleet, agent, senior)
}

/// A configuration in which a firewall accepts these services and nothing else.
fn accepting(id: &str, services: &[&str]) -> String {
    format!("[[firewall.{id}.rule]]\nservice = {services:?}\naction = \"accept\"\n")
}

fn show(admin: &Admin, id: &str) -> Value {
    admin.cli(&["firewall", "show", id, "--json"]).json()
}

#[track_caller]
fn await_facts(admin: &Admin, id: &str, hold: impl Fn(&Value) -> bool) {
    eventually("the SMC has the facts", || hold(&show(admin, id)));
}

/// The warnings in the plan for a configuration.
fn warnings(admin: &Admin, configuration: &str) -> Vec<String> {
    admin.push(configuration).ok();
    let plan = admin.cli(&["plan"]).ok();

    plan.lines()
        .filter_map(|line| line.strip_prefix("  warning: "))
        .map(str::to_owned)
        .collect()
}

/// Opens a connection, and returns its two ends: the client's and the server's.
fn open(client: &Host, server: &Host, port: u16) -> (TcpStream, TcpStream) {
    let listener = server.listen(port);
    let mut connected = None;
    eventually("it connects", || {
        connected = client.connect(server.v4, port);
        connected.is_some()
    });

    let ends = (connected.unwrap(), listener.accept().unwrap().0);

    // The server goes on listening, as a real one does.
    std::mem::forget(listener);
    ends
}
