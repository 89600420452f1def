//! Multicast, neighbour discovery and bridges: what accepted traffic needs in order to flow.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use lab::{delivers, eventually, sandboxed, succeed};

use crate::{accepting, await_facts, one_host, warnings};

const ROUTES_GUESTS: &str =
    "[[firewall.A.rule]]\nchain = \"forward\"\nin = \"br0\"\nout = \"eth0\"\naction = \"accept\"\n";

#[test]
fn an_accepted_multicast_stream_outlasts_the_switchs_membership() {
    sandboxed(|| {
        const GROUP: Ipv4Addr = Ipv4Addr::new(239, 7, 7, 7);

        let (fleet, a, senior) = one_host();
        let snooping = "link set lab type bridge mcast_snooping 1 mcast_query_interval 100 \
            mcast_startup_query_interval 100 mcast_query_response_interval 50 \
            mcast_membership_interval 400 mcast_querier 1";
        succeed(Command::new("ip").args(snooping.split(' ')), "");
        for host in [&a.host, &fleet.client] {
            host.netns.ip("route add 224.0.0.0/4 dev eth0");
        }
        senior.deploy(
            &("firewall.A.default.output = \"drop\"\n".to_owned() + &accepting("A", &["udp/5405"])),
        );

        let receiver = a
            .host
            .netns
            .enter(|| UdpSocket::bind((GROUP, 5405)))
            .unwrap();

        receiver
            .join_multicast_v4(&GROUP, &Ipv4Addr::UNSPECIFIED)
            .unwrap();

        let sender = fleet.client.udp(0);
        sender.connect((GROUP, 5405)).unwrap();

        // Twice as long as a membership lasts without an answer to a query.
        std::thread::sleep(Duration::from_secs(8));
        assert!(delivers(&sender, &receiver));
        assert!(
            senior
                .events(&["--kind", "packet"])
                .iter()
                .all(|event| event["service"] != "igmp")
        );
    });
}

#[test]
fn a_filtered_bridge_is_named_and_its_guests_find_their_neighbours() {
    sandboxed(|| {
        let (_fleet, a, senior) = one_host();
        a.host
            .netns
            .ip("link add br0 up type bridge mcast_snooping 0\naddress add 10.60.0.1/24 dev br0");

        let [one, other] = [2, 3].map(|number| {
            let guest = a.host.guest(
                &format!("vm{number}"),
                "br0",
                &format!("10.60.0.{number}/24"),
                "10.60.0.1",
            );

            guest
                .netns
                .ip(&format!("address add fd60::{number}/64 dev eth0 nodad"));
            guest
        });

        other.serve(80);
        let ipv6: IpAddr = "fd60::3".parse().unwrap();
        let call_netfilter = |value| {
            for family in ["iptables", "ip6tables"] {
                a.host
                    .netns
                    .sysctl(&format!("net/bridge/bridge-nf-call-{family}"), value);
            }

            await_facts(&senior, "A", |facts| {
                facts["bridges"][0]["ports"] == 2
                    && facts["bridges"][0]["filtered"] == (value == "1")
            });
        };

        let own_rules = accepting("A", &["tcp/22"]) + ROUTES_GUESTS;

        call_netfilter("0");
        assert_eq!(warnings(&senior, &own_rules), [""; 0]);

        call_netfilter("1");
        assert!(
            warnings(&senior, &own_rules)[0].contains("guests on the bridge br0 would be cut off")
        );

        let all = "[[firewall.A.rule]]\nchain = \"forward\"\nin = \"br0\"\naction = \"accept\"\n";
        assert_eq!(warnings(&senior, all), [""; 0]);

        let web = accepting("A", &["tcp/80"]) + "chain = \"forward\"\n";
        senior.deploy(&web);
        eventually("IPv6 passes", || one.reaches(ipv6, 80));
        assert!(one.reaches(other.v4, 80));

        // A rule that is about such messages alone still decides on them.
        let refusal =
            "[[firewall.A.rule]]\nchain = \"forward\"\nservice = \"icmpv6/135\"\naction = \"drop\"";
        senior.deploy(&(web + refusal));
        for guest in [&one, &other] {
            guest.netns.ip("neighbour flush all");
        }

        assert!(!one.reaches(ipv6, 80));
    });
}

#[test]
fn guests_that_the_host_routes_are_named_whatever_their_bridge_is_called() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        a.host
            .netns
            .ip("link add br0 up type bridge\naddress add 10.60.0.1/24 dev br0");

        let guest = a.host.guest("vm", "br0", "10.60.0.2/24", "10.60.0.1");
        await_facts(&senior, "A", |facts| {
            facts["bridges"][0]["routed"] == true && facts["bridges"][0]["ports"] == 1
        });

        let own_rules = accepting("A", &["tcp/22"]);

        let [warning] = &warnings(&senior, &own_rules)[..] else {
            panic!("one warning")
        };

        assert!(
            warning.contains("the guests on br0 would be cut off"),
            "{warning}"
        );

        assert_eq!(
            warnings(&senior, &(own_rules.clone() + ROUTES_GUESTS)),
            [""; 0]
        );

        // Now the bridge is the host's own way out, so it is not the guests' router.
        a.host.netns.ip(&format!(
            "route add {} dev eth0\nroute replace default via {}",
            fleet.smc.host.v4, guest.v4
        ));
        await_facts(&senior, "A", |facts| facts["bridges"][0]["routed"] == false);
        assert_eq!(warnings(&senior, &own_rules), [""; 0]);
    });
}
