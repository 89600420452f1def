//! `containers`, beside rules like those that Docker loads. `make test-hosts` has the real engines.

use std::net::IpAddr;

use lab::{Admin, Agent, Fleet, Host, carries, eventually, sandboxed, succeed};

use crate::{accepting, await_facts, one_host, warnings};

const DOCKERS_RULES: &str = "*nat
:DOCKER - [0:0]
-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
-A POSTROUTING -s 172.16.0.0/12 -o eth0 -j MASQUERADE
-A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80
-A DOCKER -d 127.0.0.1 ! -i docker0 -p tcp --dport 9000 -j DNAT --to-destination 172.17.0.2:90
COMMIT
*filter
:FORWARD DROP [0:0]
:DOCKER-FORWARD - [0:0]
-A FORWARD -j DOCKER-FORWARD
-A DOCKER-FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A DOCKER-FORWARD -o docker0 -d 172.17.0.2 -p tcp --dport 80 -j ACCEPT
-A DOCKER-FORWARD -i docker0 -j ACCEPT
-A DOCKER-FORWARD -i br+ -j ACCEPT
COMMIT
";

/// A host whose container serves port 80, which is published as 8080.
fn docker_host() -> (Fleet, Agent, Admin, Host) {
    let (fleet, a, senior) = one_host();
    let container = network(&a, "docker0", 17);
    container.serve(80);
    fleet.client.serve(443);

    succeed(
        &mut a.host.netns.command("iptables-nft-restore"),
        DOCKERS_RULES,
    );
    await_facts(&senior, "A", |facts| facts["published"][0].is_object());

    (fleet, a, senior, container)
}

/// A bridge for 172.NUMBER.0.0/16, with one guest.
fn network(agent: &Agent, bridge: &str, number: u8) -> Host {
    let own = format!("172.{number}.0.1");
    agent.host.netns.ip(&format!(
        "link add {bridge} up type bridge\naddress add {own}/16 dev {bridge}"
    ));

    agent.host.guest(
        &format!("guest{number}"),
        bridge,
        &format!("172.{number}.0.2/16"),
        &own,
    )
}

fn containers(value: &str) -> String {
    format!("addresses.office = \"10.7.2.1\"\n[firewall.A]\ncontainers = {value}\n")
}

#[test]
fn the_plan_names_what_it_closes_until_containers_opens_it() {
    sandboxed(|| {
        let (_fleet, a, senior, _container) = docker_host();
        let resolver = a
            .host
            .netns
            .enter(|| std::net::UdpSocket::bind("172.17.0.1:53"))
            .unwrap();

        await_facts(&senior, "A", |facts| {
            facts["listening"][0]["service"] == "udp/53"
        });

        let all = warnings(&senior, &accepting("A", &["tcp/8080"]));
        let [port, outbound, dns] = &all[..] else {
            panic!("{all:?}")
        };

        assert!(
            port.contains("published port tcp/8080 (to 172.17.0.2:80 on docker0) would be closed")
        );
        assert!(outbound.contains("containers on docker0 would be cut off"));
        assert!(dns.contains("containers on docker0 would lose their DNS"));

        assert_eq!(
            warnings(&senior, &containers("{ outbound = true }")),
            [port.as_str()]
        );

        assert_eq!(
            warnings(
                &senior,
                &containers("{ outbound = true, published = \"office\" }")
            ),
            [""; 0]
        );

        assert_eq!(
            senior.firewall("A")["other_firewalls"],
            serde_json::json!([])
        );
        assert!(!a.cli(&["status"]).ok().contains("trouble"));

        drop(resolver);
    });
}

#[test]
fn a_rule_that_forwards_for_a_few_does_not_count_as_opening_a_published_port() {
    sandboxed(|| {
        let (_fleet, _a, senior, _container) = docker_host();
        let with_rule = |keys: &str| {
            let rule =
                "[[firewall.A.rule]]\nname = \"few\"\nchain = \"forward\"\naction = \"accept\"";
            let rules = format!("{}{rule}\n{keys}", containers("{ outbound = true }"));
            let mut all = warnings(&senior, &rules);

            // Docker's own policy drops the rest of what such a rule forwards.
            all.retain(|warning| !warning.starts_with("Docker would still drop forwarded"));
            all
        };

        let all = with_rule("from = \"office\"");
        let [warning] = &all[..] else {
            panic!("{all:?}")
        };

        assert!(
            warning.contains("would be closed, but for what `few` accepts"),
            "{warning}"
        );

        assert_eq!(
            with_rule("from = \"office\"\noriginal_port = 8080"),
            [""; 0]
        );
        assert_eq!(with_rule("from = \"any\""), [""; 0]);

        let all = with_rule("original_port = 8080\nexpires = 2100-01-01");
        let [warning] = &all[..] else {
            panic!("{all:?}")
        };

        assert!(warning.starts_with("once a rule expires at 2100-01-01T00:00:00Z, the published"));

        let [warning] = &warnings(&senior, &containers("{ published = \"any\" }"))[..] else {
            panic!("one warning")
        };

        assert!(
            warning.ends_with("`outbound = true` in `containers` lets them out"),
            "{warning}"
        );
    });
}

#[test]
fn trace_agrees_with_the_kernel_about_a_published_port() {
    sandboxed(|| {
        let (fleet, a, senior, container) = docker_host();
        let office = &fleet.client;
        let world = &fleet.smc.host;
        a.host.serve(53);

        for (value, expected) in [
            (
                "{ outbound = true, published = [\"office\"] }",
                [true, false, true],
            ),
            ("{ published = \"any\" }", [true, true, false]),
            ("\"any\"", [true, true, true]),
            ("{}\ndefault.forward = \"accept\"", [false, false, false]),
        ] {
            let folder = senior.write("main.toml", &containers(value));
            senior.deploy(&containers(value));

            let reached = [
                office.reaches(a.host.v4, 8080),
                world.reaches(a.host.v4, 8080),
                container.reaches(office.v4, 443),
            ];
            assert_eq!(reached, expected, "{value}");
            assert!(
                container.reaches([172, 17, 0, 1].into(), 53) && !office.reaches(a.host.v4, 53)
            );

            let accepts = |from: IpAddr, options: &str| {
                let line = format!("trace {folder} A --json --from {from} {options}");
                senior.cli(&line.split(' ').collect::<Vec<_>>()).json()["verdict"] == "accept"
            };

            let published = "--to 10.7.1.1 --service tcp/8080 --with dnat=true";
            let outbound =
                "--to 10.7.2.1 --service tcp/443 --chain forward --in docker0 --out eth0";
            let traced = [
                accepts(office.v4, published),
                accepts(world.v4, published),
                accepts(container.v4, outbound),
            ];
            assert_eq!(traced, expected, "{value}");
        }
    });
}

#[test]
fn later_networks_are_covered_and_other_bridges_are_not() {
    sandboxed(|| {
        let (fleet, a, senior, _container) = docker_host();
        senior.deploy(&containers("{ outbound = true }"));
        let goes_out = |guest: &Host| guest.reaches(fleet.client.v4, 443);

        let lan = network(&a, "br-lan", 20);
        let compose = network(&a, "br-0123456789ab", 18);
        eventually("a new network goes out", || goes_out(&compose));

        let named = network(&a, "shop", 19);

        succeed(
            a.host
                .netns
                .command("iptables-nft")
                .args("-A DOCKER-FORWARD -i shop -j ACCEPT".split(' ')),
            "",
        );

        eventually("so does one with a name of its own", || goes_out(&named));
        assert!(!goes_out(&lan));
    });
}

#[test]
fn a_translated_connection_that_is_older_than_the_table_ends_and_can_go_on_again() {
    sandboxed(|| {
        let (fleet, a, senior, container) = docker_host();
        assert!(fleet.client.reaches(a.host.v4, 8080));
        let inbound = fleet.client.connect(a.host.v4, 8080).unwrap();
        let outbound = crate::open(&container, &fleet.client, 5672);

        senior.deploy(&containers("{ outbound = true }"));
        assert!(!Host::echoes(&inbound) && carries(&outbound.1, &outbound.0));

        senior.deploy(&containers("\"any\""));
        eventually("it goes on", || Host::echoes(&inbound));
    });
}
