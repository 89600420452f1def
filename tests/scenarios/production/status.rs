//! The problems that `firewall-agent status` diagnoses.

use lab::{Agent, Fleet, program, run, sandboxed};

use crate::{opening, web_host};

/// The troubles that `status` reports when the command `under` runs it.
fn troubles(agent: &Agent, under: &[&str]) -> String {
    let mut command = agent.host.netns.command("env");
    command
        .args(under)
        .arg(program("firewall-agent"))
        .args(["status", "--json", "--dir"]);
    run(command.arg(&agent.directory), "").json()["troubles"].to_string()
}

#[test]
fn status_names_the_usual_troubles() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut agent = web_host(&mut fleet, "a");
        fleet.senior("ada", "X").deploy(&opening(80, &["a"]));
        assert_eq!(troubles(&agent, &[]), "[]");

        let hide_nft = "mount --bind /dev/null $(command -v nft) && exec \"$@\"";
        for (under, words) in [
            (
                &["faketime", "--exclude-monotonic", "-f", "-3d"][..],
                "the clock is wrong",
            ),
            (
                &["faketime", "--exclude-monotonic", "-f", "+2h"],
                "and the SMC's says",
            ),
            (
                &["faketime", "--exclude-monotonic", "-f", "+400d"],
                "or else the clock is wrong",
            ),
            (
                &["unshare", "--mount", "sh", "-c", hide_nft, "sh"],
                "nft is not installed",
            ),
            (
                &["setpriv", "--bounding-set=-net_admin", "--inh-caps=-all"],
                "no privilege",
            ),
        ] {
            let found = troubles(&agent, under);
            assert!(found.contains(words), "{words}: {found}");
        }

        agent.kill();
        agent.host.netns.nft(
            "flush ruleset\ntable inet other { chain out { type filter hook output priority 0; udp dport 7443 drop; }; }",
        );

        let found = troubles(&agent, &[]);
        for words in [
            "not running",
            "not in the kernel",
            "another firewall manager",
            "UDP port open",
        ] {
            assert!(found.contains(words), "{words}: {found}");
        }
    });
}
