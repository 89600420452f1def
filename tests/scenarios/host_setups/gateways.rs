//! A managed gateway through which other hosts and admins reach the SMC.

use lab::{Admin, Agent, Daemon, Fleet, Host, eventually, run, sandboxed};

use crate::accepting;

const FORWARDS: &str =
    "[[firewall.gw.rule]]\nchain = \"forward\"\nservice = \"udp/7443\"\naction = \"accept\"\n";
const MASQUERADES: &str = "[[firewall.gw.nat]]\nfrom = \"10.50.0.0/24\"\naction = \"masquerade\"\n";

/// X's gateway, with the host 10.50.0.2 behind it, to which the SMC has a route.
fn branch(fleet: &mut Fleet) -> (Agent, Host) {
    let gateway = fleet.firewall("gw", "X");
    gateway
        .host
        .netns
        .ip("link add lan0 up type bridge\naddress add 10.50.0.1/24 dev lan0");

    fleet
        .smc
        .host
        .netns
        .ip(&format!("route add 10.50.0.0/24 via {}", gateway.host.v4));

    let inside = gateway
        .host
        .guest("inside", "lan0", "10.50.0.2/24", "10.50.0.1");

    (gateway, inside)
}

fn enrol_behind(fleet: &mut Fleet, inside: Host, organisation: &str) -> Agent {
    let mut agent = fleet.host("web");
    agent.host = inside;
    agent
        .enrol(&fleet.smc.join_token("web", organisation), &[])
        .ok();
    fleet.bring_online(&mut agent);

    agent
}

fn from_inside(admin: &Admin, inside: &Host, arguments: &[&str]) -> std::process::Command {
    let mut command = inside.netns.command(lab::program("admin-tui"));
    command.args(arguments).env("XDG_CONFIG_HOME", &admin.home);

    command
}

fn stay_connected(admin: &Admin, inside: &Host) -> Daemon {
    let mut follow = from_inside(admin, inside, &["events", "--follow"]);
    let follower = Daemon::start(&mut follow, Fleet::path("follow.log"));
    eventually("they follow", || follower.log().contains("online"));

    follower
}

#[test]
fn rules_that_refuse_a_host_behind_it_abort_by_name_and_change_nothing() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (gateway, inside) = branch(&mut fleet);
        let mut web = enrol_behind(&mut fleet, inside, "X");
        let senior = fleet.senior("senior", "X");

        // No connection is tracked yet.
        senior.push(&accepting("gw", &["tcp/22"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "cut web (10.50.0.2) off from the SMC");
        assert_eq!(gateway.rules(), "");

        senior.deploy(&(FORWARDS.to_owned() + &accepting("web", &["tcp/80"])));
        senior
            .push(&(accepting("gw", &["tcp/22"]) + &accepting("web", &["tcp/81"])))
            .ok();
        senior
            .cli(&["deploy", "--yes", "--canary", "web"])
            .fails(1, "accept udp/7443");
        fleet.bring_online(&mut web);
    });
}

#[test]
fn a_host_that_is_no_target_is_a_witness_and_its_name_stays_with_its_organisation() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (_gateway, inside) = branch(&mut fleet);
        let mut web = enrol_behind(&mut fleet, inside, "Y");
        let senior = fleet.senior("senior", "X");
        senior.deploy(&[FORWARDS, MASQUERADES].concat());
        fleet.smc.host.netns.ip("route del 10.50.0.0/24");
        fleet.bring_online(&mut web);

        // The rules accept its packets, and its open connection keeps its translation.
        senior.push(FORWARDS).ok();
        let aborted = senior
            .cli(&["deploy", "--yes"])
            .fails(1, "of another organisation cannot open");
        assert!(!aborted.stderr.contains("web") && !aborted.stderr.contains("10.50.0.2"));

        senior.deploy(&[FORWARDS, MASQUERADES, &accepting("gw", &["tcp/22"])].concat());
        fleet.bring_online(&mut web);
    });
}

#[test]
fn an_admin_behind_it_counts_while_connected_and_no_ban_cuts_them_off() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (_gateway, inside) = branch(&mut fleet);
        let senior = fleet.senior("senior", "X");
        let remote = fleet.admin("remote", "X");
        let web_too = FORWARDS.replace("\"udp/7443\"", "[\"udp/7443\", \"tcp/80\"]");
        senior.deploy(&web_too);
        fleet.smc.host.serve(80);

        assert!(inside.reaches(fleet.smc.host.v4, 80));

        for banned in ["10.50.0.0/24", "10.7.3.1"] {
            senior.cli(&["ban", banned, "--yes"]).ok();
            assert!(!inside.reaches(fleet.smc.host.v4, 80));
            run(&mut from_inside(&remote, &inside, &["firewalls"]), "").ok();
            senior.cli(&["unban", banned, "--yes"]).ok();
        }

        let follower = stay_connected(&remote, &inside);
        senior.push(&accepting("gw", &["tcp/22"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "cut remote (10.50.0.2) off");

        // The gateway still tracks the flow, but it is no longer a peer's.
        drop(follower);
        eventually("the way may be closed", || {
            senior.cli(&["deploy", "--yes"]).status == 0
        });
    });
}

#[test]
fn an_admin_behind_it_is_kept_whatever_is_done_to_replies_nat_or_expiry() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (gateway, inside) = branch(&mut fleet);
        let senior = fleet.senior("senior", "X");
        let remote = fleet.admin("remote", "X");

        // Frames on these pass the chain forward, so any connection might seem to be theirs.
        gateway
            .host
            .netns
            .sysctl("net/bridge/bridge-nf-call-iptables", "1");

        for (bridge, network) in [("docker0", "172.17.0"), ("br1", "10.61.0")] {
            let own = format!("{network}.1");
            let add =
                format!("link add {bridge} up type bridge\naddress add {own}/24 dev {bridge}");
            gateway.host.netns.ip(&add);

            for last in [2, 3] {
                let address = format!("{network}.{last}/24");
                gateway
                    .host
                    .guest(&format!("{bridge}-{last}"), bridge, &address, &own);
            }
        }

        let containers = "[firewall.gw]\ncontainers = \"any\"\n";
        let from_the_lan = [containers, FORWARDS, "in = \"lan0\"\n"].concat();
        senior.deploy(&[&from_the_lan, MASQUERADES].concat());

        let _follower = stay_connected(&remote, &inside);

        let with = |extra: &str| [&from_the_lan, MASQUERADES, extra].concat();
        let with_key =
            |key: &str| with("").replace("containers =", &format!("{key}\ncontainers ="));
        let expiring = "expires = 2100-01-01\n";
        let untracked = "[firewall.gw.chain.raw]\nhook = \"prerouting\"\npriority = -300\n\
            [[firewall.gw.rule]]\nchain = \"raw\"\nin = \"lan0\"\nnotrack = true\naction = \"continue\"\n";
        let diverted = "[[firewall.gw.nat]]\naction = \"dnat\"\ntarget = \"10.61.0.2\"\n";
        let from_source = |address: &str| {
            with(&format!("target = \"{address}\"\n")).replace("masquerade", "snat")
        };

        let refused = "would cut remote (10.7.1.1) off from the SMC;";
        for (rules, why) in [
            ([containers, MASQUERADES].concat(), refused),
            (with_key("block = \"10.7.3.0/24\""), refused),
            (with_key("builtin = [\"loopback\"]"), refused),
            (
                [&from_the_lan, expiring, MASQUERADES].concat(),
                "when one of them expires",
            ),
            (with(expiring), "when one of them expires"),
            (from_the_lan.clone(), "may cut remote"),
            (with(untracked), "may cut remote"),
            (with(diverted), "may cut remote"),
            (from_source("10.7.1.77"), "may cut remote"),
        ] {
            senior.push(&rules).ok();
            senior.cli(&["deploy", "--yes"]).fails(1, why);
        }

        senior.deploy(&with(&accepting("gw", &["tcp/22"])));
        senior.deploy(&from_source("10.7.1.1"));
        run(&mut from_inside(&remote, &inside, &["firewalls"]), "").ok();
    });
}
