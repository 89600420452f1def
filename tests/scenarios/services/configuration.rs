//! Groups, inventory, revisions and lists, through the configuration service.

use std::fs;
use std::net::Ipv4Addr;

use lab::{Fleet, Host, Netns, eventually, sandboxed};

use crate::{opening, opens};

const GROUP: &str = r#"
[addresses]
banned = "192.0.2.0/24"

[group.base]
applies_to = { role = "web" }
rule = [
    { name = "never", from = "banned", action = "drop" },
    { name = "peers", from = "label:role=web", service = "tcp/7", action = "accept" },
]
"#;

fn web_host(id: &str, host: &Host) -> String {
    format!(
        "[inventory.{id}]\nlabels = {{ role = \"web\" }}\naddresses = [\"{}\"]\n",
        host.v4
    )
}

#[test]
fn adding_a_host_updates_the_rules_that_refer_to_it() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = fleet.firewall("A", "X");
        let b = fleet.firewall("B", "X");
        let senior = fleet.senior("senior", "X");
        let admin = fleet.admin("admin", "X");
        a.host.serve(7);

        let first = format!("{GROUP}{}", web_host("A", &a.host));
        senior.deploy(&first);
        assert!(!b.host.reaches(a.host.v4, 7));

        admin.push(&first).ok();
        admin
            .push(&(first.clone() + &web_host("B", &b.host)))
            .fails(3, "inventory of B");

        let plan = senior.deploy(&(first + &web_host("B", &b.host)));
        assert!(
            plan.contains(&format!("now allows tcp/7 from {}", b.host.v4)),
            "{plan}"
        );
        assert!(b.host.reaches(a.host.v4, 7) && opens(&b, 7));

        fleet.smc.cli(&["firewall", "remove", "B"]).ok();
        senior.cli(&["deploy", "--yes"]).ok();
        assert!(!b.host.reaches(a.host.v4, 7));
    });
}

#[test]
fn the_admin_of_one_firewall_reaches_no_other_and_gets_round_no_group() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = fleet.enrolled("A", "X", &[]);
        let b = fleet.enrolled("B", "X", &[]);
        let senior = fleet.senior("senior", "X");
        let secret = "# B's own\n[[firewall.B.rule]]\nname = \"secret\"\nfrom = \"banned\"\nservice = \"tcp/2\"\naction = \"accept\"\n";

        senior
            .push(&format!(
                "{GROUP}{}{}{}{secret}",
                web_host("A", &a.host),
                web_host("B", &b.host),
                opening(1, &["A"])
            ))
            .ok();

        fleet.smc.load_policy(
            "RULE configAccessRule SUBJECTS: [trustedNode: true, DA.role: seniorAdmin] RESOURCES: configC EFFECT: PERMIT
             RULE onlyA SUBJECTS: [trustedNode: true, DA.userId: narrow] RESOURCES: configC SCOPE: key(A) EFFECT: PERMIT",
        );

        let narrow = fleet.admin("narrow", "X");
        narrow.push(&opening(80, &["A"])).ok();

        for attempt in [
            opening(80, &["B"]),
            "[addresses]\nbanned = []".to_owned(),
            "[group.base]\napplies_to = { role = \"none\" }".to_owned(),
            "[group.first]\napplies_to = {}\npriority = -1\nrule = [{ action = \"accept\" }]"
                .to_owned(),
            "[inventory.A]".to_owned(),
            "[firewall.A]\nmode = \"audit\"".to_owned(),
            "[[firewall.A.nat]]\nservice = \"tcp/1\"\naction = \"redirect\"\ntarget = 7".to_owned(),
        ] {
            narrow
                .cli(&["push", &narrow.write("main.toml", &attempt), "--force"])
                .fails(3, "the policy does not let you");
        }

        let pulled = Fleet::path("pulled");
        narrow.cli(&["pull", pulled.to_str().unwrap()]).ok();

        let files: String = fs::read_dir(&pulled)
            .unwrap()
            .map(|file| fs::read_to_string(file.unwrap().path()).unwrap())
            .collect();

        let seen = files + &narrow.cli(&["plan", "--diff"]).ok();
        assert!(
            seen.contains("tcp/80") && !seen.contains("secret") && !seen.contains("B's own"),
            "{seen}"
        );

        narrow
            .cli(&["push", pulled.to_str().unwrap(), "--prune"])
            .ok();
        assert!(senior.cli(&["plan", "B", "--diff"]).ok().contains("secret"));
    });
}

#[test]
fn two_admins_get_a_conflict_or_a_merge_and_never_a_lost_update() {
    sandboxed(|| {
        let fleet = Fleet::start();
        for id in ["A", "B"] {
            fleet.smc.join_token(id, "X");
        }

        let one = fleet.admin("one", "X");
        let two = fleet.admin("two", "X");
        let text = |a, b| {
            format!(
                "# Ours\n\n{}\n   # odd layout\n{}",
                opening(a, &["A"]),
                opening(b, &["B"])
            )
        };

        one.cli(&[
            "push",
            &one.write("main.toml", &text(1, 2)),
            "-m",
            "The start",
        ])
        .ok();

        let theirs = two.write("notes.md", "");
        two.cli(&["pull", &theirs]).ok();
        assert_eq!(
            fs::read_to_string(format!("{theirs}/main.toml")).unwrap(),
            text(1, 2)
        );

        one.push(&text(11, 2)).ok();
        two.push(&text(21, 2))
            .fails(1, "one has changed the firewall A");
        assert!(
            two.push(&text(1, 22))
                .ok()
                .contains("others have since changed")
        );

        let stored = two.cli(&["plan", "--diff"]).ok();
        assert!(
            stored.contains("tcp/11") && stored.contains("tcp/22"),
            "{stored}"
        );

        two.write("main.toml", &text(21, 22));
        two.cli(&["pull", &theirs]).ok();
        assert_eq!(
            fs::read_to_string(format!("{theirs}/main.toml.orig")).unwrap(),
            text(21, 22)
        );

        let revisions = one.cli(&["history", "A", "--json"]).json()["revisions"].take();
        assert_eq!(
            [&revisions[0]["author"], &revisions[1]["message"]],
            ["one", "The start"]
        );

        one.cli(&[
            "push",
            &one.write("main.toml", &opening(11, &["A"])),
            "--prune",
        ])
        .fails(1, "two has changed the firewall B");

        one.cli(&[
            "push",
            &one.write("main.toml", &opening(11, &["A"])),
            "--prune",
            "--force",
        ])
        .ok();

        assert!(!one.cli(&["plan", "--diff"]).ok().contains("tcp/22"));
    });
}

#[test]
fn a_firewall_routes_and_translates_connections() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let router = fleet.firewall("R", "X");
        let senior = fleet.senior("senior", "X");
        let client = fleet.client.clone();
        let mut inner = client.clone();
        inner.netns = Netns::new("inner");
        router.host.netns.ip("link add lan type veth peer name eth0 netns inner\naddress add 192.168.7.1/24 dev lan\nlink set lan up");
        inner.netns.ip("address add 192.168.7.2/24 dev eth0\nlink set eth0 up\nroute add default via 192.168.7.1");
        router.host.netns.await_links(&["lan"]);
        inner.netns.await_links(&["eth0"]);
        router.host.netns.sysctl("net/ipv4/ip_forward", "1");
        inner.serve(80);
        router.host.serve(81);

        let configuration = |published: &str| {
            format!(
                r#"[firewall.R]
                rule = [
                    {{ name = "published", chain = "forward", original_port = 8080, action = "{published}" }},
                    {{ name = "outbound", chain = "forward", in = "lan", action = "accept" }},
                    {{ name = "local", service = "tcp/81", action = "accept" }},
                ]
                nat = [
                    {{ service = ["tcp/8080", "tcp/8082"], in = "eth0", action = "dnat", target = "192.168.7.2:80" }},
                    {{ service = "tcp/8081", action = "redirect", target = 81 }},
                    {{ service = "tcp/9001", out = "eth0", action = "snat", target = "10.7.1.1:4444" }},
                    {{ from = "192.168.7.0/24", out = "eth0", action = "masquerade" }},
                ]"#
            )
        };

        senior.deploy(&configuration("accept"));
        let published = client.connect(router.host.v4, 8080).unwrap();
        assert!(Host::echoes(&published) && client.reaches(router.host.v4, 8081));
        assert!(
            !client.reaches(router.host.v4, 8082),
            "forwarding is filtered by the original port"
        );

        let seen_as = |port| {
            let listener = client.listen(port);
            assert!(inner.reaches(client.v4, port));
            listener.accept().unwrap().1
        };
        assert_eq!(seen_as(9000).ip().to_canonical(), router.host.v4);
        assert_eq!(seen_as(9001).port(), 4444);

        senior.deploy(&configuration("accept").replace("\"local\"", "\"renamed\""));
        assert!(Host::echoes(&published));

        senior.deploy(&configuration("drop"));
        assert!(!Host::echoes(&published));
    });
}

#[test]
fn a_large_list_deploys_and_then_changes_by_its_difference() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = fleet.firewall("A", "X");
        let _b = fleet.firewall("B", "X");
        let senior = fleet.senior("senior", "X");
        let list: String = (0..40_000)
            .map(|at| format!("{}\t3\n", Ipv4Addr::from(0x0b00_0000 + 7 * at)))
            .collect();
        let list = list + "12.0.0.0/8\n12.1.0.0/16\n2001:db8::/32\n";

        let blocking = format!(
            "[addresses]\nbad = {{ file = \"bad.txt\" }}\n[firewall.A]\nblock = \"bad\"\n[firewall.B]\nblock = \"bad\"\n{}",
            opening(80, &["A"])
        );

        a.host.serve(80);
        senior.write("bad.txt", &list);
        senior.deploy(&blocking);
        assert!(fleet.client.reaches(a.host.v4, 80));

        assert_eq!(
            fleet
                .smc
                .cli(&["space", "read", "listC", "any(ALL)", "--json"])
                .json()
                .as_array()
                .unwrap()
                .len(),
            1
        );

        let received = || {
            let counts = a
                .host
                .netns
                .enter(|| fs::read_to_string("/proc/thread-self/net/dev").unwrap());

            counts
                .split("eth0:")
                .nth(1)
                .unwrap()
                .split_whitespace()
                .next()
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };

        let before = received();
        let input = Fleet::path("input");
        a.before_nft(&format!(
            "case $1 in -j) tee -a {} | PATH=${{PATH#*:}} nft \"$@\"; exit;; esac",
            input.display()
        ));

        senior.write(
            "bad.txt",
            &format!("{list}{}\n", fleet.client.v4).replace("12.0.0.0/8\n", ""),
        );
        senior.deploy(&blocking);
        assert!(received() - before < 50_000);

        // A new prefix length rewrites the chains that look in the list, once each.
        let commands = fs::read_to_string(&input).unwrap();
        let (rules, others): (Vec<&str>, Vec<&str>) = commands
            .lines()
            .partition(|line| line.starts_with(r#"{"add":{"rule""#));

        assert!(
            rules.len() < 50 && others.concat().len() < 1000,
            "{commands}"
        );
        assert!(!fleet.client.reaches(a.host.v4, 80));

        senior.await_event(&["--rule", "block:bad"], |event| {
            event["from"] == fleet.client.v4.to_string()
        });

        let inner = lab::succeed(a.host.netns.command("nft").args(["list", "sets"]), "");
        assert!(
            inner.contains("12.1.0.0") && !inner.contains("12.0.0.0"),
            "the prefix inside the one that went stays"
        );
    });
}

#[test]
fn a_rule_expires_while_the_smc_and_the_agent_are_down() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");
        a.host.serve(80);

        let expiry = jiff::Timestamp::now() + std::time::Duration::from_secs(12);
        senior.deploy(&format!("{}expires = {expiry:.0}", opening(80, &["A"])));
        assert!(fleet.client.reaches(a.host.v4, 80));

        fleet.smc.kill();
        a.kill();
        eventually("the port closes", || !fleet.client.reaches(a.host.v4, 80));
        assert!(jiff::Timestamp::now() >= expiry);
    });
}

#[test]
fn a_change_of_inventory_that_breaks_a_test_cannot_be_deployed() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let _a = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");
        senior.deploy(
            r#"[inventory.jump]
            addresses = "10.0.0.9"
            [firewall.A]
            rule = [{ from = "host:jump", service = "tcp/22", action = "accept" }]
            test = [{ from = "10.0.0.9", service = "tcp/22", expect = "accept" }]"#,
        );

        fleet.smc.cli(&["firewall", "remove", "jump"]).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "a test of A fail");
    });
}

#[test]
fn old_history_is_removed_but_never_what_a_host_runs_or_ran_last() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[history]\nmax_kib = 8\n");
        let agent = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");
        let untouched = fleet.firewall("B", "X");

        // Each list takes more than the whole budget.
        let push = |port: u16| {
            let address = |at: u32| Ipv4Addr::from(0x2000_0000 + u32::from(port) + 1000 * at);
            let list: String = (0..5000).map(|at| format!("{}\n", address(at))).collect();
            senior.write("list.txt", &list);
            let block = "addresses.bad.file = 'list.txt'\n[firewall.A]\nblock = 'bad'\n";
            senior
                .push(&(block.to_owned() + &opening(port, &["A"]) + &opening(80, &["B"])))
                .ok();
        };

        for port in 1..=6 {
            push(port);
            senior.cli(&["deploy", "A", "--yes"]).ok();
        }

        for port in 7..=9 {
            push(port);
        }

        let count = |container| {
            let found = fleet
                .smc
                .cli(&["space", "read", container, "any(ALL)", "--json"])
                .json();
            found.as_array().unwrap().len()
        };

        eventually(
            "B's rules, A's of 5, 6, 8 and 9, and the newest records remain",
            || ["rulesetC", "listC", "deploymentC", "revisionC"].map(count) == [5, 4, 4, 6],
        );

        for revision in ["2", "4"] {
            senior
                .cli(&["rollback", "A", "--to", revision, "--yes"])
                .fails(1, "no longer stored");
        }

        assert!(opens(&agent, 6));

        senior.cli(&["rollback", "B", "--to", "2", "--yes"]).ok();
        assert!(opens(&untouched, 80));

        for (port, command) in [
            (5, &["rollback", "A", "--yes"][..]),
            (8, &["rollback", "A", "--to", "8", "--yes"]),
            (9, &["deploy", "--yes"]),
        ] {
            senior.cli(command).ok();
            assert!(opens(&agent, port));
        }
    });
}
