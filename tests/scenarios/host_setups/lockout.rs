//! The lock-out guards, as the host changes, is misconfigured or is overloaded.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use lab::{Agent, Daemon, Fleet, Host, carries, eventually, sandboxed};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;

use crate::{accepting, await_facts, one_host, open, warnings};

const CLOSED: &str = "[firewall.A]\ndefault.output = \"drop\"\nbuiltin = []";

/// X's firewall A, to which SSH stays open from the lab's client.
fn with_failsafe(fleet: &mut Fleet) -> Agent {
    let mut agent = fleet.enrolled("A", "X", &["--failsafe-ssh", "10.7.2.1"]);
    fleet.bring_online(&mut agent);

    agent
}

/// Starts a listener whose process is called `sshd`. Installing the real one would start it on the
/// machine itself.
fn start_sshd(host: &Host, port: u16) -> Daemon {
    let program = Fleet::path("sshd");
    if !program.exists() {
        std::os::unix::fs::symlink("/usr/bin/socat", &program).unwrap();
    }

    let mut command = host.netns.command(program.to_str().unwrap());
    command.args([
        "-d",
        "-d",
        &format!("TCP-LISTEN:{port},fork,reuseaddr"),
        "/dev/null",
    ]);

    let sshd = Daemon::start(&mut command, Fleet::path(&format!("sshd-{port}.log")));
    eventually("sshd listens", || sshd.log().contains("listening"));

    sshd
}

#[test]
fn neither_rules_nor_bans_close_the_port_of_an_smc_on_the_host() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let senior = fleet.senior("senior", "X");
        let other = fleet.senior("other", "Y");
        let _far = fleet.firewall("far", "Y");
        let mut hub = fleet.host("A");
        hub.host = fleet.smc.host.clone();
        hub.enrol(&fleet.smc.join_token("A", "X"), &[]).ok();
        fleet.bring_online(&mut hub);
        await_facts(&senior, "A", |facts| facts["smc_ports"] == json!([7443]));

        let steals_all = "\nnat = [{ action = \"dnat\", target = \"10.7.2.1\" }]\nblock = \"any\"";
        senior.deploy(&format!("{CLOSED}{steals_all}"));
        senior.cli(&["ban", "10.7.0.0/16", "--yes"]).ok();
        other.deploy(&accepting("far", &["tcp/80"]));

        // A boot, with the rules in force before either program runs.
        hub.kill();
        fleet.smc.kill();
        hub.host.netns.nft("flush ruleset");
        hub.cli(&["restore"]).ok();
        fleet.smc.start();
        assert_eq!(other.firewall("far")["revision"], 1);
    });
}

#[test]
fn another_program_on_the_smcs_port_number_gets_nothing_opened() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        let other_program = a.host.udp(7443);
        await_facts(&senior, "A", |facts| {
            facts["listening"][0]["service"] == "udp/7443"
        });
        senior.deploy(&accepting("A", &["tcp/80"]));

        fleet.client.probe(a.host.v4, [7443]);
        senior.await_event(&["--kind", "packet"], |event| {
            event["service"] == "udp/7443"
        });
        assert_eq!(crate::show(&senior, "A")["smc_ports"], json!([]));

        drop(other_program);
    });
}

#[test]
fn the_failsafe_finds_sshd_and_follows_it_to_another_port() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.host("A");
        let senior = fleet.senior("senior", "X");
        let sshd = start_sshd(&a.host, 2222);
        a.host.serve(8080);

        let enrolled = a.enrol(
            &fleet.smc.join_token("A", "X"),
            &["--failsafe-ssh", "10.7.2.1"],
        );
        assert!(enrolled.stderr.contains("to port 2222"), "{enrolled:?}");

        fleet.bring_online(&mut a);
        senior.deploy(CLOSED);
        assert!(fleet.client.reaches(a.host.v4, 2222) && !fleet.client.reaches(a.host.v4, 8080));

        drop(sshd);
        let _sshd = start_sshd(&a.host, 2200);
        eventually("the new port opens", || {
            fleet.client.reaches(a.host.v4, 2200)
        });

        assert!(
            !fleet.smc.host.reaches(a.host.v4, 2200),
            "only to the failsafe's sources"
        );

        a.kill();
        a.host.netns.nft("flush ruleset");
        a.cli(&["restore"]).ok();
        assert!(fleet.client.reaches(a.host.v4, 2200));
    });
}

#[test]
fn the_plan_names_each_ssh_session_that_it_would_end() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = with_failsafe(&mut fleet);
        let _b = fleet.firewall("B", "X");
        let senior = fleet.senior("senior", "X");
        let office = fleet.network.host("office", 0x0207);
        let by_failsafe = open(&fleet.client, &a.host, 22);
        let _from_the_office = office.connect(a.host.v4, 22).unwrap();

        await_facts(&senior, "A", |facts| {
            facts["ssh"]["sessions"][1].is_object()
        });

        let web = "inventory.office.addresses = \"10.7.2.7\"\n[group.all]\napplies_to = {}\n\
            [[group.all.rule]]\nservice = \"tcp/80\"\naction = \"accept\"\n";
        let [warning] = &warnings(&senior, web)[..] else {
            panic!("one warning")
        };

        assert!(
            warning.contains("SSH session from 10.7.2.7 (office)"),
            "{warning}"
        );

        let ssh =
            "[[group.all.rule]]\nfrom = \"host:office\"\nservice = \"tcp/22\"\naction = \"accept\"";
        let for_a_while = format!("{web}{ssh}\nexpires = 2100-01-01");
        let [warning] = &warnings(&senior, &for_a_while)[..] else {
            panic!("one warning")
        };

        assert!(
            warning.starts_with("once a rule expires at 2100-01-01T00:00:00Z, it would end"),
            "{warning}"
        );

        let no_replies = "[firewall.A]\nbuiltin = [\"loopback\"]\ndefault.output = \"drop\"";
        let [warning] = &warnings(&senior, &format!("{web}{ssh}\n{no_replies}"))[..] else {
            panic!("one warning")
        };

        assert!(
            warning.contains("SSH session from 10.7.2.7 (office), and"),
            "{warning}"
        );

        assert_eq!(
            warnings(&senior, &format!("{web}{ssh}\n[firewall.A]")),
            [""; 0]
        );

        senior.cli(&["deploy", "--yes"]).ok();
        assert!(carries(&by_failsafe.1, &by_failsafe.0));
    });
}

#[test]
fn the_plan_names_an_ssh_session_over_ipv6_that_would_lose_neighbour_discovery() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        let _sshd = a.host.listen(22);
        let _session = fleet.client.connect(a.host.v6, 22).unwrap();
        await_facts(&senior, "A", |facts| {
            facts["ssh"]["sessions"][0].is_object()
        });

        let with_steps = |steps: &str| {
            let rules = format!("firewall.A.builtin = [{steps}]\n") + &accepting("A", &["tcp/22"]);
            warnings(&senior, &rules)
        };

        assert_eq!(with_steps("'established', 'neighbours'"), [""; 0]);

        let all = with_steps("'established'");
        assert!(
            all.concat()
                .contains(&format!("SSH session from {}", fleet.client.v6)),
            "{all:?}"
        );
    });
}

#[test]
fn a_slip_in_the_settings_costs_neither_the_failsafe_nor_the_agent() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = with_failsafe(&mut fleet);
        let senior = fleet.senior("senior", "X");
        a.host.serve(22);
        senior.deploy(CLOSED);

        let settings = a.directory.join("agent.toml");
        let good = fs::read_to_string(&settings).unwrap();

        for (broken, words) in [
            (format!("{good}suricatta = 1"), "did you mean `suricata`?"),
            (good.replace("10.7.2.1/32", "10.7.2.300"), "10.7.2.300"),
            (String::new(), "lacks the SMC's address"),
        ] {
            a.kill();
            fs::write(&settings, broken).unwrap();
            a.host.netns.nft("flush ruleset");
            a.cli(&["restore"]).fails(0, "the last good settings");
            assert!(fleet.client.reaches(a.host.v4, 22) && !fleet.smc.host.reaches(a.host.v4, 22));

            fleet.bring_online(&mut a);
            assert!(
                a.cli(&["status", "--json"]).json()["troubles"]
                    .to_string()
                    .contains(words)
            );

            senior.await_event(&["--kind", "error"], |event| {
                event["message"].to_string().contains(words)
            });
            eventually("the list has it", || {
                senior.cli(&["firewalls"]).ok().contains(words)
            });
        }

        fs::write(&settings, good).unwrap();
        fleet.bring_online(&mut a);
        eventually("it is mended", || {
            senior.firewall("A")["troubles"] == json!([])
        });
    });
}

/// Fills the host's table with flows between sockets on its loopback, which none may evict.
fn fill_connection_table(host: &Host) {
    let max = fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_max").unwrap();
    let count = (2 * max.trim().parse::<usize>().unwrap()).isqrt() + 2;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    host.netns
        .sysctl("net/netfilter/nf_conntrack_udp_timeout", "600");
    host.netns
        .sysctl("net/netfilter/nf_conntrack_udp_timeout_stream", "600");

    let bind = |_| UdpSocket::bind("127.0.0.1:0").unwrap();
    let sockets: Vec<UdpSocket> = host.netns.enter(|| (0..count).map(bind).collect());
    let addresses: Vec<_> = sockets
        .iter()
        .map(|socket| socket.local_addr().unwrap())
        .collect();

    // A flow that has been answered is assured by a packet that comes two seconds later.
    for _ in 0..3 {
        for socket in &sockets {
            for address in &addresses {
                socket.send_to(b"", address).ok();
            }
        }

        std::thread::sleep(Duration::from_millis(2100));
    }
}

#[test]
fn the_guards_need_no_room_in_the_connection_table() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = with_failsafe(&mut fleet);
        let senior = fleet.senior("senior", "X");
        for port in [22, 80] {
            a.host.serve(port);
        }
        senior.deploy(&accepting("A", &["tcp/80"]));

        a.kill();
        fill_connection_table(&a.host);
        let mut held = Vec::new();
        eventually("the last places are taken", || {
            let Some(stream) = fleet.client.connect(a.host.v4, 80) else {
                return true;
            };

            held.push(stream);
            false
        });

        assert!(Host::echoes(&fleet.client.connect(a.host.v4, 22).unwrap()));

        fleet.bring_online(&mut a);
        assert!(
            a.cli(&["status"])
                .ok()
                .contains("trouble: the connection tracking table is full")
        );

        senior.await_event(&["--kind", "error"], |event| {
            event["message"].to_string().contains("nf_conntrack_max")
        });
        senior.push(&accepting("A", &["tcp/81"])).ok();

        assert!(
            senior
                .cli(&["deploy", "--yes", "--keep-connections"])
                .ok()
                .contains("committed")
        );
    });
}

#[test]
fn a_slow_boot_waits_for_nft_and_says_so() {
    sandboxed(|| {
        let (fleet, mut a, senior) = one_host();
        for port in [80, 81] {
            a.host.serve(port);
        }
        senior.deploy(&accepting("A", &["tcp/80"]));
        a.kill();
        a.configure("nft_timeout = \"1s\"");
        a.before_nft("sleep 1.5");

        a.host.netns.nft("flush ruleset");
        a.cli(&["restore"]).fails(0, "trying again");
        assert!(fleet.client.reaches(a.host.v4, 80) && !fleet.client.reaches(a.host.v4, 81));

        a.host.netns.nft("flush ruleset");
        a.start();
        eventually("the agent is as patient", || {
            !fleet.client.reaches(a.host.v4, 81)
        });

        senior.await_event(&["--kind", "error"], |event| {
            event["message"]
                .to_string()
                .contains("restoring the rules took")
        });
    });
}

#[test]
fn a_first_deployment_is_rolled_back() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        senior.push(&accepting("A", &["tcp/80"])).ok();
        senior
            .cli(&["rollback", "A", "--yes"])
            .fails(1, "no earlier deployment");

        let session = open(&fleet.client, &a.host, 81);
        senior.cli(&["deploy", "--yes"]).ok();
        assert!(!fleet.client.reaches(a.host.v4, 81));

        assert!(
            senior
                .cli(&["rollback", "A", "--yes"])
                .ok()
                .contains("now allows")
        );
        assert!(fleet.client.reaches(a.host.v4, 81) && carries(&session.0, &session.1));
        assert_eq!(senior.firewall("A")["state"], "pending");

        senior.cli(&["rollback", "A", "--yes"]).ok();
        assert!(!fleet.client.reaches(a.host.v4, 81));
    });
}

#[test]
fn a_lease_that_comes_later_keeps_dhcp_open() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        senior.deploy(CLOSED);
        let client = a.host.udp(68);
        let may_renew = || client.send_to(b"?", (fleet.client.v4, 67)).is_ok();
        assert!(!may_renew());

        a.host
            .netns
            .ip("address change 10.7.1.1/16 dev eth0 valid_lft 3600 preferred_lft 3600");
        eventually("DHCP opens", may_renew);
    });
}
