//! Open connections: those that the rules accept go on, and those that they refuse end.

use std::fs;
use std::net::{TcpStream, UdpSocket};
use std::process::Command;
use std::time::Duration;

use jiff::Timestamp;
use lab::{Admin, Agent, Daemon, Fleet, Host, carries, delivers, eventually, run, sandboxed};
use nix::sys::signal::Signal;

use crate::{accepting, one_host, open};

/// Waits for this many commits, and returns what the last one's event says about open connections.
fn connections_report(admin: &Admin, commits: usize) -> String {
    let mut events = Vec::new();
    eventually("the commit is reported", || {
        events = admin.events(&["--kind", "apply"]);
        events.len() >= commits
    });

    let message = events[commits - 1]["message"].as_str().unwrap();
    let (_, report) = message.split_once("; ").unwrap();
    report.to_owned()
}

/// A flow that `client` has opened to `server`, as both sockets.
fn stream(client: &Host, server: &Host, port: u16) -> (UdpSocket, UdpSocket) {
    let near = client.udp(0);
    let far = server.udp(port);
    near.connect(far.local_addr().unwrap()).unwrap();
    far.connect(near.local_addr().unwrap()).unwrap();
    eventually("it flows", || delivers(&near, &far));
    assert!(delivers(&far, &near));

    (near, far)
}

/// The library by which `faketime` changes what one process sees of the clock.
fn libfaketime() -> String {
    let mut asked = Command::new("faketime");
    asked.args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]);

    run(&mut asked, "").ok().trim().to_owned()
}

#[test]
fn the_interface_of_a_connection_is_not_guessed_from_the_main_route() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        a.host.netns.ip(
            "link add eth1 up type bridge\naddress add 10.50.0.1/24 dev eth1\nroute add default via 10.7.2.1",
        );

        let far = a.host.guest("far", "eth1", "10.50.0.2/24", "10.50.0.1");
        far.netns.ip(
            "address add 198.51.100.7/32 dev eth0\nroute replace 10.50.0.1 dev eth0 src 198.51.100.7",
        );
        a.host
            .netns
            .ip("route add default via 10.50.0.2 table 101\nrule add from 10.50.0.1 table 101");
        a.host.netns.sysctl("net/ipv4/conf/all/rp_filter", "0");
        a.host.netns.sysctl("net/ipv4/conf/eth1/rp_filter", "0");
        a.host.serve(443);

        let on = |interfaces: &str| accepting("A", &["tcp/443"]) + &format!("in = {interfaces}\n");

        senior.deploy(&on("[\"eth0\", \"eth1\"]"));
        assert!(far.reaches([10, 50, 0, 1].into(), 443));

        let routed = far.connect([10, 50, 0, 1].into(), 443).unwrap();
        let near = fleet.client.connect(a.host.v4, 443).unwrap();
        senior.deploy(&on("\"eth1\""));
        assert!(Host::echoes(&routed) && !Host::echoes(&near));
        assert_eq!(connections_report(&senior, 2), "connections ended: 1");

        // It arrives by eth1 and is answered by eth0, so either may be its interface.
        a.host.netns.ip("rule del from 10.50.0.1 table 101");
        senior.deploy(&(on("\"eth1\"") + "name = \"renamed\""));
        assert!(
            connections_report(&senior, 3)
                .ends_with("ended: 0; left open, as their direction or interface is unknown: 1")
        );

        a.host.netns.ip("rule add from 10.50.0.1 table 101");
        assert!(Host::echoes(&routed));
    });
}

#[test]
fn outbound_connections_that_are_older_than_the_rules_go_on() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let senior = fleet.senior("senior", "X");
        for (id, first_mode) in [("direct", "enforce"), ("audited", "audit")] {
            let agent = fleet.firewall(id, "X");
            let port = if id == "direct" { 5672 } else { 5673 };
            let (subscriber, broker) = open(&agent.host, &fleet.client, port);
            let (asking, answering) = stream(&agent.host, &fleet.client, port);

            senior.deploy(&format!("[firewall.{id}]\nmode = \"{first_mode}\""));
            assert!(
                carries(&broker, &subscriber) && delivers(&answering, &asking),
                "{id}"
            );

            senior.deploy(&accepting(id, &["tcp/80"]));
            assert!(
                carries(&broker, &subscriber) && carries(&subscriber, &broker),
                "{id}"
            );
        }
    });
}

#[test]
fn a_connection_that_another_table_picked_up_backwards_is_judged_by_its_socket() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        let (outbound, broker) = open(&a.host, &fleet.client, 5672);
        let (client, inbound) = open(&fleet.client, &a.host, 81);
        a.host
            .netns
            .nft("table inet other { chain on { ct state new; }; }");

        assert!(carries(&broker, &outbound) && carries(&inbound, &client));

        senior.deploy(&accepting("A", &["tcp/80"]));
        assert!(carries(&broker, &outbound) && !carries(&inbound, &client));
    });
}

#[test]
fn other_programs_marks_neither_end_nor_revive_a_connection() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        let marking = |statements: &str| {
            a.host.netns.nft(&format!(
                "table inet vpn {{}}; delete table inet vpn
                table inet vpn {{ chain marks {{ type filter hook prerouting priority mangle; {statements}; }}; }}"
            ))
        };

        let by_mark = accepting("A", &["tcp/82"]) + "mark = \"0xffffffff\"\n";
        marking("meta mark set 0xffffffff ct mark set meta mark");
        senior.deploy(&(accepting("A", &["tcp/80"]) + &by_mark));

        let ending = open(&fleet.client, &a.host, 80);
        let marked = open(&fleet.client, &a.host, 82);
        assert!(carries(&ending.0, &ending.1));

        senior.deploy(&by_mark);
        marking("ct mark set meta mark");
        assert!(!carries(&ending.0, &ending.1) && !carries(&ending.1, &ending.0));
        assert!(
            carries(&marked.0, &marked.1),
            "no trace knows what mark it came with"
        );

        senior.await_event(&["--rule", "ended"], |event| event["verdict"] == "drop");
    });
}

#[test]
fn connections_end_with_the_rule_that_expires() {
    sandboxed(|| {
        let (fleet, mut a, senior) = one_host();
        let lasting = |port: u16, seconds: u64| {
            let expiry = Timestamp::now() + Duration::from_secs(seconds);
            accepting("A", &[&format!("tcp/{port}")]) + &format!("expires = {expiry:.0}\n")
        };

        let kept = open(&fleet.client, &a.host, 80);
        let [early, late] = [81, 82].map(|port| open(&fleet.client, &a.host, port));
        senior.push(&(lasting(81, 15) + &lasting(82, 22))).ok();
        senior.cli(&["deploy", "--yes", "--keep-connections"]).ok();
        assert!(carries(&early.0, &early.1));

        senior.await_event(&[], |event| {
            event["message"] == "a rule expired; connections ended: 1"
        });
        assert!(!carries(&early.1, &early.0) && carries(&late.0, &late.1));

        a.kill();
        eventually("the second expires", || {
            !fleet.client.reaches(a.host.v4, 82)
        });
        fleet.bring_online(&mut a);
        eventually("the agent catches up on it", || !carries(&late.1, &late.0));

        assert!(carries(&kept.0, &kept.1));
    });
}

#[test]
fn a_ban_ends_what_the_host_sends_too() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        senior.deploy(&accepting("A", &["udp/5000"]));
        let (viewer, source) = stream(&fleet.client, &a.host, 5000);
        let (sender, collector) = stream(&a.host, &fleet.client, 514);

        senior.cli(&["ban", "10.7.2.1", "--yes"]).ok();
        assert!(!delivers(&source, &viewer) && !delivers(&sender, &collector));
        senior.await_event(&["--rule", "ban"], |event| event["chain"] == "output");

        senior.cli(&["unban", "10.7.2.1", "--yes"]).ok();
        assert!(delivers(&source, &viewer) && delivers(&sender, &collector));
    });
}

#[test]
fn a_ban_holds_by_the_smcs_clock_whatever_is_done_to_the_hosts() {
    sandboxed(|| {
        let (fleet, mut a, senior) = one_host();
        a.host.serve(80);
        senior.deploy(&accepting("A", &["tcp/80"]));

        let clock = Fleet::file("clock", "-2h");
        let boot = |a: &mut Agent| {
            a.kill();
            a.host.netns.nft("flush ruleset");
            let mut agent = a.command(&["run"]);
            agent
                .env("LD_PRELOAD", libfaketime())
                .env("FAKETIME_TIMESTAMP_FILE", &clock);
            agent
                .env("FAKETIME_NO_CACHE", "1")
                .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
            a.daemon = Some(Daemon::start(&mut agent, a.directory.with_extension("log")));
            fleet.await_online(a);
        };

        let seconds_left = |a: &Agent| {
            let listing = run(
                a.host.netns.command("nft").args([
                    "-j",
                    "list",
                    "set",
                    "inet",
                    "spacewall",
                    "banned_hosts_v4",
                ]),
                "",
            )
            .json();

            listing["nftables"][1]["set"]["elem"][0]["elem"]["expires"]
                .as_u64()
                .unwrap_or(0)
        };

        let is_half_an_hour = |a: &Agent| (1500..=1805).contains(&seconds_left(a));

        // It comes while the clock is behind, which is then set right.
        boot(&mut a);
        senior
            .cli(&["ban", "10.7.2.1", "--for", "30m", "--yes"])
            .ok();
        fs::write(&clock, "+0").unwrap();
        senior.deploy(&accepting("A", &["tcp/80", "tcp/81"]));

        assert!(is_half_an_hour(&a));

        // A boot with the clock ahead, which stays so.
        fs::write(&clock, "+2h").unwrap();
        boot(&mut a);
        eventually("the ban is back", || is_half_an_hour(&a));
        assert!(!fleet.client.reaches(a.host.v4, 80));
    });
}

#[test]
fn recent_lists_outlast_repairs_and_restarts() {
    sandboxed(|| {
        let (fleet, mut a, senior) = one_host();
        a.host.serve(80);

        senior.deploy(
            r#"[firewall.A]
            rule = [
              { service = "udp/23", remember = "caught", action = "drop" },
              { recent = { list = "caught", seconds = 3600 }, action = "drop" },
              { service = "tcp/80", limit = { rate = "100/second", per = "source" }, action = "accept" },
            ]"#,
        );

        let is_caught = || !fleet.client.reaches([10, 7, 1, 1].into(), 80);
        assert!(!is_caught());

        fleet.client.probe(a.host.v4, [23]);
        assert!(is_caught());

        // More changes to another table than the agent has room for while it is held up.
        a.host
            .netns
            .nft("table ip other { set blocked { type ipv4_addr; }; }");
        a.process().signal(Signal::SIGSTOP);

        for third in 0..40 {
            let addresses = (0..4000).map(|n| format!("100.{third}.{}.{}", n / 250, n % 250));
            let addresses = addresses.collect::<Vec<_>>().join(",");
            a.host
                .netns
                .nft(&format!("add element ip other blocked {{ {addresses} }}"));
        }

        a.process().signal(Signal::SIGCONT);

        senior.await_event(&["--kind", "drift"], |event| {
            event["message"]
                .to_string()
                .contains("faster than the agent could follow")
        });
        assert!(is_caught());

        fleet.bring_online(&mut a);
        assert!(is_caught() && fleet.smc.host.reaches(a.host.v4, 80));
    });
}

#[test]
fn closed_connections_are_not_counted_as_ended() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        senior.deploy(&accepting("A", &["tcp/80"]));
        let listener = a.host.listen(80);
        let connect = |_| {
            (
                fleet.client.connect(a.host.v4, 80).unwrap(),
                listener.accept().unwrap().0,
            )
        };

        let mut all: Vec<(TcpStream, TcpStream)> = (0..5).map(connect).collect();
        all.truncate(2);

        senior.deploy(&accepting("A", &["tcp/81"]));
        assert_eq!(connections_report(&senior, 2), "connections ended: 2");
    });
}
