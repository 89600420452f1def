//! Other firewalls on the host. `make test-hosts` has the real ufw.

use lab::{Agent, Host, eventually, sandboxed, succeed};
use serde_json::json;

use crate::{accepting, await_facts, one_host, warnings};

/// Rules like those of an enabled ufw, with the iptables extensions that it uses.
const ENABLED: &str = "*filter
:INPUT DROP [0:0]
:FORWARD DROP [0:0]
:ufw-before-input - [0:0]
:ufw-not-local - [0:0]
:ufw-user-input - [0:0]
-A INPUT -j ufw-before-input
-A FORWARD -j ufw-user-input
-A ufw-before-input -i lo -j ACCEPT
-A ufw-before-input -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A ufw-before-input -m conntrack --ctstate INVALID -j DROP
-A ufw-before-input -j ufw-not-local
-A ufw-before-input -j ufw-user-input
-A ufw-not-local -m addrtype --dst-type LOCAL -j RETURN
-A ufw-not-local -j DROP
-A ufw-user-input -p tcp -m conntrack --ctstate NEW --dport 22 -m comment --comment ssh -j ACCEPT
-A ufw-user-input -p tcp -m multiport --dports 443,8000:8010 -j ACCEPT
-A ufw-user-input -p tcp -s 10.7.2.0/24 --dport 5432 -j ACCEPT
COMMIT
";

const DISABLED: &str = "*filter
:INPUT ACCEPT [0:0]
:FORWARD ACCEPT [0:0]
:ufw-before-input - [0:0]
-A INPUT -j ufw-before-input
-A FORWARD -j ufw-before-input
COMMIT
";

fn load(agent: &Agent, rules: &str) {
    for program in ["iptables-nft-restore", "ip6tables-nft-restore"] {
        let of_its_family =
            |line: &&str| program.starts_with("iptables") || !line.contains("10.7.");
        let rules: Vec<&str> = rules.split_inclusive('\n').filter(of_its_family).collect();
        succeed(&mut agent.host.netns.command(program), &rules.concat());
    }
}

#[test]
fn a_tool_is_named_once_with_what_it_would_still_drop_until_it_is_off() {
    sandboxed(|| {
        let (_fleet, a, senior) = one_host();
        load(&a, ENABLED);
        await_facts(&senior, "A", |facts| {
            facts["firewalls"][0]["refuses"][0]["always"][0] == "tcp/0-21"
        });

        let ours = accepting(
            "A",
            &["tcp/22", "tcp/80", "tcp/443", "tcp/5432", "tcp/8005-8012"],
        );

        assert_eq!(
            warnings(&senior, &ours),
            [
                "ufw would still drop tcp/80, tcp/8011-8012, which these rules accept",
                "ufw would still drop tcp/5432, but for the peers and interfaces that it admits",
            ]
        );

        assert_eq!(
            senior
                .cli(&["firewalls"])
                .ok()
                .matches("also filtered by")
                .count(),
            1
        );
        assert!(a.cli(&["status"]).ok().contains("stays dropped: ufw\n"));

        load(&a, DISABLED);
        await_facts(&senior, "A", |facts| {
            facts["firewalls"] == json!([]) && facts["foreign_chains"] == json!([])
        });
        assert_eq!(warnings(&senior, &ours), [""; 0]);
        assert!(!a.cli(&["status"]).ok().contains("trouble"));
    });
}

#[test]
fn a_table_of_sets_and_verdict_maps_is_understood() {
    sandboxed(|| {
        let (_fleet, a, senior) = one_host();
        a.host.netns.nft(
            r#"table inet own {
                set open { type inet_service; flags interval; elements = { 22, 6000-6010 }; }
                chain public { tcp dport @open accept; udp dport { 53, 123 } accept; }
                chain input {
                    type filter hook input priority 10;
                    ct state { established, related } accept
                    iifname vmap { "lo" : accept, "eth0" : jump public }
                    reject
                }
                chain counts { type filter hook output priority 0; counter; }
            }"#,
        );

        await_facts(&senior, "A", |facts| {
            facts["foreign_chains"] == json!(["inet own input"])
                && facts["firewalls"][0].is_object()
        });

        let ours = accepting("A", &["tcp/22", "tcp/6010-6011", "udp/53-54"]);
        assert_eq!(
            warnings(&senior, &ours),
            ["the table inet own would still drop tcp/6011, udp/54, which these rules accept"]
        );
    });
}

#[test]
fn the_guards_are_tracked_while_another_firewall_needs_their_state() {
    sandboxed(|| {
        let mut fleet = lab::Fleet::start();
        let mut a = fleet.enrolled("A", "X", &["--failsafe-ssh", "10.7.2.1"]);
        let senior = fleet.senior("senior", "X");
        fleet.bring_online(&mut a);
        a.host.serve(22);
        senior.deploy(&accepting("A", &["tcp/80"]));

        let session = fleet.client.connect(a.host.v4, 22).unwrap();
        assert!(a.rules().contains("notrack"));

        load(&a, ENABLED);
        eventually("they are tracked", || !a.rules().contains("notrack"));
        assert!(fleet.client.reaches(a.host.v4, 22) && Host::echoes(&session));

        senior.deploy(&accepting("A", &["tcp/81"]));

        load(&a, DISABLED);
        eventually("they are untracked again", || a.rules().contains("notrack"));
        senior.deploy(&accepting("A", &["tcp/82"]));
        assert!(Host::echoes(&session) && senior.events(&["--kind", "offline"]).is_empty());
    });
}
