//! Whatever is dropped can be seen, and only attempts to connect count against a source.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::Timestamp;
use lab::{Admin, Fleet, Host, eventually, sandboxed};
use serde_json::json;
use socket2::{Domain, Protocol, Socket, Type};

use crate::one_host;

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// One TCP segment with these flags to each port, from port 5432 and of no connection.
fn send_segments(from: &Host, to: IpAddr, flags: u8, ports: impl IntoIterator<Item = u16>) {
    let raw = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::TCP));
    let socket = from.netns.enter(raw).unwrap();

    let (IpAddr::V4(source), IpAddr::V4(target)) = (from.v4, to) else {
        panic!("IPv4 only")
    };

    for port in ports {
        // In 16-bit words. The ninth is the checksum.
        let length_and_flags = 0x5000 | u16::from(flags);
        let mut segment = [5432, port, 0, 1, 0, 1, length_and_flags, 1024, 0, 0];

        let addresses = [source, target]
            .map(|address| address.to_bits())
            .map(|bits| (bits >> 16) + (bits & 0xffff));
        let words = segment.iter().map(|&word| u32::from(word));

        // The pseudo-header also has the protocol's number and the segment's length.
        let mut sum: u32 = words.chain(addresses).chain([6, 20]).sum();

        while sum > 0xffff {
            sum = (sum >> 16) + (sum & 0xffff);
        }

        segment[8] = !(sum as u16);

        let bytes: Vec<u8> = segment.iter().flat_map(|word| word.to_be_bytes()).collect();
        socket
            .send_to(&bytes, &SocketAddr::new(to, 0).into())
            .unwrap();
    }
}

fn sources(admin: &Admin, kind: &str) -> Vec<String> {
    let events = admin.events(&["--kind", kind]);
    let mut sources: Vec<String> = events
        .iter()
        .map(|event| event["from"].as_str().unwrap().to_owned())
        .collect();
    sources.sort();
    sources.dedup();

    sources
}

#[test]
fn keep_alives_and_late_replies_are_no_scan() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let hosts = ["A", "B"].map(|id| fleet.firewall(id, "X"));
        let senior = fleet.senior("senior", "X");
        let server = fleet.network.host("db", 0x0205);
        senior.cli(&["defence", "--auto-ban", "1h"]).ok();
        senior.deploy("[group.all]\napplies_to = {}");

        let resolver = server.udp(53);
        for agent in &hosts {
            send_segments(&server, agent.host.v4, ACK, 2000..2020);
            send_segments(&server, agent.host.v4, SYN | ACK, 2020..2040);

            for port in (3000..3020).chain(40_000..40_020) {
                resolver.send_to(b"late", (agent.host.v4, port)).unwrap();
            }

            senior.await_event(&["--firewall", &agent.id], |event| {
                event["service"] == "udp/40019"
            });
        }

        for agent in &hosts {
            send_segments(&fleet.client, agent.host.v4, SYN, 2000..2020);
        }

        eventually("the scanner is banned", || {
            senior.cli(&["bans"]).ok().contains("10.7.2.1")
        });
        assert_eq!(sources(&senior, "alert"), ["10.7.2.1"]);
        assert_eq!(sources(&senior, "packet"), ["10.7.2.1", "10.7.2.5"]);
    });
}

#[test]
fn suricatas_notes_and_alerts_about_replies_ban_nobody() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let senior = fleet.senior("senior", "X");
        senior.cli(&["defence", "--auto-ban", "1h"]).ok();

        let alerts = [
            ("203.0.113.1", "to_client", 1),
            ("203.0.113.2", "to_server", 3),
            ("203.0.113.3", "to_server", 2),
        ];

        let lines = alerts.map(|(source, direction, severity)| {
            let alert = json!({"signature": "seen", "severity": severity});
            let record = json!({"timestamp": Timestamp::now(), "src_ip": source, "direction": direction, "alert": alert});
            format!("{record}\n")
        });

        let eve = Fleet::file("eve.json", &lines.concat());

        let _agents = ["A", "B"].map(|id| {
            let mut agent = fleet.enrolled(id, "X", &[]);
            agent.configure(&format!("suricata = \"{eve}\""));
            fleet.bring_online(&mut agent);
            agent
        });

        senior.await_event(&["--kind", "correlated"], |_| true);
        assert_eq!(sources(&senior, "alert").len(), 3);
        assert_eq!(sources(&senior, "correlated"), ["203.0.113.3"]);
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
fn every_drop_is_an_event_or_is_counted_in_one() {
    sandboxed(|| {
        let (fleet, mut a, senior) = one_host();
        a.configure("report_interval = \"1s\"");
        fleet.bring_online(&mut a);

        let quiet = |port: u16| {
            format!("{{ name = \"no-{port}\", service = \"udp/{port}\", action = \"drop\" }},")
        };
        senior.deploy(&format!("[firewall.A]\nrule = [{}]", quiet(7)));

        send_segments(&fleet.client, a.host.v4, SYN | ACK, [9]);
        senior.await_event(&["--rule", "invalid"], |event| event["service"] == "tcp/9");

        let started = std::time::Instant::now();
        fleet.client.probe(a.host.v4, [7; 2000]);
        let allowed = 100 + 10 * (started.elapsed() + Duration::from_secs(1)).as_secs();

        let count = |kind| -> u64 {
            let events = senior.events(&["--rule", "no-7", "--kind", kind]);
            events
                .iter()
                .map(|event| event["count"].as_u64().unwrap())
                .sum()
        };
        eventually("all are accounted for", || count("packet,skipped") == 2000);

        assert!((100..=allowed).contains(&count("packet")));

        // So many rules share their logging, and keep their own hit counts.
        senior.deploy(&format!(
            "[firewall.A]\nrule = [{}]",
            (1000..1300).map(quiet).collect::<String>()
        ));
        fleet.client.probe(a.host.v4, [1234]);
        senior.await_event(&["--rule", "dropping rules"], |event| {
            event["service"] == "udp/1234"
        });

        eventually("its rule has the hit", || {
            let hits = senior.cli(&["hits", "--json"]).json();
            hits.as_array()
                .unwrap()
                .iter()
                .any(|hit| hit["rule"] == "no-1234" && hit["packets"] == 1)
        });
    });
}
