//! What keeps a host reachable and its rules intact, beside other programs and across boots.

use std::fs;
use std::process::Command;

use lab::{Fleet, Smc, eventually, run, sandboxed, succeed};

use crate::{deployed_pair, opening, opens};

fn handles(agent: &lab::Agent) -> String {
    run(
        agent
            .host
            .netns
            .command("nft")
            .args(["-a", "-s", "-t", "list", "ruleset"]),
        "",
    )
    .ok()
}

#[test]
fn drift_is_repaired_and_reported_unless_the_agent_is_suspended() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, senior) = deployed_pair(&mut fleet);
        let intact = a.rules();
        for (tampering, words) in [
            (
                "insert rule inet spacewall input accept",
                "added a rule to input",
            ),
            (
                "flush chain inet spacewall input",
                "deleted rules from input",
            ),
            ("add table inet spacewall { flags dormant; }", "dormant"),
            (
                "add element inet spacewall banned_hosts_v4 { 10.7.2.1 }",
                "added elements",
            ),
            ("flush ruleset", "deleted the table"),
        ] {
            a.host.netns.nft(tampering);
            senior.await_event(&["--kind", "drift"], |event| {
                event["message"].to_string().contains(words)
            });
            assert_eq!(a.rules(), intact);
        }

        assert_eq!(
            senior.events(&["--kind", "drift"]).len(),
            5,
            "its own changes are no drift"
        );

        a.cli(&["suspend"]).ok();
        a.host
            .netns
            .nft("insert rule inet spacewall input tcp dport 99 accept");
        eventually("the SMC knows", || {
            senior.firewall("A")["state"] == "suspended"
        });
        senior.push(&opening(81, &["A"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "A: it is suspended");

        assert!(opens(&a, 99) && opens(&a, 80));

        a.cli(&["suspend", "--open"]).ok();
        assert_eq!(a.rules(), "");

        a.cli(&["resume"]).ok();
        assert_eq!(a.rules(), intact);

        senior.await_event(&[], |event| event["kind"] == "resumed");
    });
}

#[test]
fn restore_needs_no_network_and_falls_back_from_a_damaged_state() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (mut a, _b, senior) = deployed_pair(&mut fleet);
        senior.deploy(&(opening(81, &["A"]) + "in = [\"eth0\", \"absent0\", \"wg*\"]"));
        a.kill();
        assert!(opens(&a, 81), "a crash leaves the rules");

        a.host.netns.ip("link set eth0 down");

        let boot = || {
            a.host.netns.nft("flush ruleset");
            a.cli(&["restore"])
        };
        boot().ok();
        assert!(opens(&a, 81));

        fs::write(a.directory.join("state.json"), "{\"format\": 1, \"conf").unwrap();
        assert!(boot().stderr.contains("falling back") && opens(&a, 80));

        a.host.netns.ip("link set eth0 up");
        a.start();
        eventually("it catches up", || opens(&a, 81));
    });
}

#[test]
fn failsafe_ssh_survives_any_rules_and_shows_in_the_plan() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.host("A");
        let senior = fleet.senior("senior", "X");
        let client = fleet.client.clone();
        let token = fleet.smc.join_token("A", "X");

        a.enrol(
            &token,
            &[
                "--failsafe-ssh",
                "0.0.0.0/1",
                "--failsafe-ssh",
                "128.0.0.0/1",
            ],
        )
        .fails(1, "every address");

        run(
            a.command(&["enroll", "--token-file", "-"])
                .env("SSH_CONNECTION", "10.7.2.1 50000 10.7.1.1 2222"),
            &token,
        )
        .ok();
        fleet.bring_online(&mut a);
        a.host.serve(2222);

        let login = client.connect(a.host.v4, 2222).unwrap();
        let plan = senior.deploy("[firewall.A]\ndefault.output = \"drop\"\nrule = [{ name = \"no-ssh\", service = \"tcp\", action = \"drop\" }]");
        assert!(
            plan.contains("failsafe SSH from 10.7.2.1/32")
                && plan.contains("failsafe SSH overrides no-ssh"),
            "{plan}"
        );

        senior.cli(&["ban", "10.7.0.0/16", "--yes"]).ok();
        assert!(lab::Host::echoes(&login) && client.reaches(a.host.v4, 2222));
        assert!(!fleet.smc.host.reaches(a.host.v4, 2222) && !client.reaches(a.host.v6, 2222));

        senior.cli(&["unban", "10.7.0.0/16", "--yes"]).ok();
    });
}

#[test]
fn the_way_to_the_smc_keeps_its_dns_dhcp_and_neighbour_discovery() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let resolver = format!("nameserver {}\n", fleet.client.v4);
        let hosts = format!("{} smc.lab.test\n", fleet.smc.host.v6);
        for (file, contents) in [("resolv.conf", resolver), ("hosts", hosts)] {
            succeed(
                Command::new("mount").args([
                    "--bind",
                    &Fleet::file(file, &contents),
                    &format!("/etc/{file}"),
                ]),
                "",
            );
        }

        fleet.smc.kill();
        fleet.smc = Smc::init(fleet.smc.host.clone(), "named", None, "");
        let settings = fleet.smc.directory.join("smc.toml");
        fs::write(&settings, "address = \"smc.lab.test:7443\"").unwrap();
        fleet.smc.start();

        let mut a = fleet.enrolled("A", "X", &[]);
        let senior = fleet.senior("senior", "X");
        a.host
            .netns
            .ip("address change 10.7.1.1/16 dev eth0 valid_lft 3600 preferred_lft 3600");
        fleet.bring_online(&mut a);
        senior.deploy("[firewall.A]\ndefault.output = \"drop\"\nbuiltin = []\nblock = \"any\"");

        for host in [&a.host, &fleet.smc.host] {
            host.netns.ip("neighbour flush all");
        }
        senior.deploy("[firewall.A]\ndefault.output = \"reject\"\nbuiltin = []\nblock = \"any\"");

        for (own_port, server_port, is_open) in [(0, 53, true), (68, 67, true), (0, 54, false)] {
            let own = a.host.udp(own_port);
            let server = fleet.client.udp(server_port);
            assert_eq!(
                own.send_to(b"?", server.local_addr().unwrap()).is_ok(),
                is_open
            );

            if is_open {
                server.send_to(b"!", own.local_addr().unwrap()).unwrap();
                own.set_read_timeout(Some(std::time::Duration::from_secs(10)))
                    .unwrap();
                assert!(
                    own.recv(&mut [0]).is_ok(),
                    "no answer from port {server_port}"
                );
            }
        }
    });
}

#[test]
fn other_tables_are_left_alone_and_named() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.enrolled("A", "X", &[]);
        let senior = fleet.senior("senior", "X");
        a.host.netns.ip("link add docker0 type bridge");
        a.host.netns.nft("table ip filter { chain DOCKER { accept; }; chain FORWARD { type filter hook forward priority 0; policy drop; jump DOCKER; }; }");

        let theirs = a.rules();
        fleet.bring_online(&mut a);
        eventually("the SMC knows", || {
            senior.firewall("A")["foreign_chains"][0] == "ip filter FORWARD"
        });

        let long_name = "n".repeat(190) + "\\\" drop";
        let configuration = opening(80, &["A"]).replace("open", &long_name);
        assert!(
            senior
                .deploy(&configuration)
                .contains("containers on docker0 would be cut off")
        );
        assert!(a.rules().starts_with(&theirs) && opens(&a, 80));

        let before = handles(&a);
        a.host.netns.nft("add rule ip filter DOCKER drop\nflush table ip filter\nadd rule ip filter DOCKER accept");
        let calls = Fleet::path("calls");
        a.before_nft(&format!("touch {}", calls.display()));

        assert!(
            senior
                .deploy(&format!("# only a comment is new\n{configuration}"))
                .contains("Nothing to deploy")
        );

        a.cli(&["restore"]).ok();
        assert!(!calls.exists(), "no change, no kernel transaction");
        assert_eq!(
            handles(&a).split("spacewall").nth(1),
            before.split("spacewall").nth(1)
        );
    });
}

#[test]
fn a_table_that_cannot_be_repaired_in_place_is_replaced() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, senior) = deployed_pair(&mut fleet);
        a.host.netns.nft(
            "delete table inet spacewall
            add table inet spacewall
            add set inet spacewall banned_networks_v4 { type inet_service; }",
        );

        senior.await_event(&["--kind", "drift"], |event| {
            event["message"].to_string().contains("repaired")
        });
        assert!(opens(&a, 80) && !opens(&a, 81));
    });
}

#[test]
fn a_change_in_the_middle_of_a_repair_is_not_taken_for_the_agents_own() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, _senior) = deployed_pair(&mut fleet);

        // The one short batch wakes the table, after the rules are back.
        let once = Fleet::file("once", "");
        a.before_nft(&format!(
            r#"PATH=${{PATH#*:}}; batch=$(cat)
            [ $2 = -f -a ${{#batch}} -lt 200 ] && rm {once} && nft flush chain inet spacewall input
            printf %s "$batch" | nft "$@"; exit"#
        ));
        a.host.netns.nft("flush chain inet spacewall input");

        eventually("the second change is made", || !fs::exists(&once).unwrap());
        eventually("it is repaired too", || {
            a.process().log().matches("; repaired").count() == 2
        });
        assert!(opens(&a, 80));
    });
}

#[test]
fn a_listing_from_a_newer_nft_does_no_harm() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, senior) = deployed_pair(&mut fleet);
        let listing = r#"{"nftables": [{"table": {"family": "inet", "name": "spacewall", "flags": "owner"}}, {"novelty": 7}]}"#;
        a.before_nft(&format!("case $* in *list*) echo '{listing}'; exit;; esac"));
        a.host.netns.nft("flush chain inet spacewall input");
        senior.await_event(&["--kind", "drift"], |event| {
            event["message"].to_string().contains("repaired")
        });

        assert!(opens(&a, 80));
    });
}
