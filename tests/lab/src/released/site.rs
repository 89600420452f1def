//! The firewall `web1` of the fixtures and the upgrade scenarios: its rules, its bans, and the
//! verdicts that they must give.
//!
//! Committed fixtures hold these rules, so what is asserted here must stay true of all of them.

use serde_json::json;

use super::answers::assert_kept;
use crate::{Admin, Agent, Fleet, Host};

/// The web port of the first revision.
pub const FIRST_PORT: u16 = 81;
/// The web port of the second revision.
pub const SECOND_PORT: u16 = 80;
/// A web port that no fixture has, for a new revision.
pub const THIRD_PORT: u16 = 82;
/// UDP ports that the fixtures' `web1` was probed on while the SMC was down.
pub const SPOOLED_PORTS: [u16; 3] = [4441, 4442, 4443];

const SSH_PORT: u16 = 22;
/// NAT redirects it to the web port.
const REDIRECTED_PORT: u16 = 8080;

const OBJECTS: &str = r#"# Comments and layout are part of what `pull` gives back.
[addresses]
office   = ["10.7.2.1", "fd07::201"]
scanners = { file = "lists/scanners.txt" }

[inventory.web1]
labels    = { role = "web" }
addresses = ["10.7.1.1"]

[group.baseline]
applies_to = { role = "web" }

[[group.baseline.rule]]
name    = "ssh-from-office"
from    = "office"
service = "tcp/22"
action  = "accept"
"#;

const SCANNERS: &str = "# A published list
10.7.2.2
fd07::202
192.0.2.0/24 ; SBL1234
203.0.113.5-203.0.113.9
";

/// The hosts that send packets to `web1`.
pub struct Visitors {
    /// May reach SSH, by the group's rule.
    pub office: Host,
    /// Is in the block list's file.
    pub scanner: Host,
    /// Banned with no end.
    pub banned: Host,
    /// Banned for 25 years.
    pub banned_for_a_time: Host,
    /// Was banned, and that ban was lifted.
    pub unbanned: Host,
}

/// Pushes rules for `web1` that use a group, a list file and NAT, and open this web port.
#[track_caller]
pub fn push(admin: &Admin, port: u16) {
    let rules = format!(
        r#"[firewall.web1]
block = "scanners"

[[firewall.web1.rule]]
name    = "web"
service = "tcp/{port}"
action  = "accept"

[[firewall.web1.nat]]
name    = "alternative-port"
service = "tcp/{REDIRECTED_PORT}"
action  = "redirect"
target  = "{port}"
"#
    );

    admin.write("objects.toml", OBJECTS);
    admin.write("lists/scanners.txt", SCANNERS);
    let folder = admin.write("web1.toml", &rules);

    let message = format!("Serve on port {port}");
    admin.cli(&["push", &folder, "--message", &message]).ok();
}

/// Pushes those rules and deploys them.
#[track_caller]
pub fn deploy(admin: &Admin, port: u16) {
    push(admin, port);

    let deployment = admin.cli(&["deploy", "--yes", "--json"]).json();
    let committed = json!({
        "state": "committed",
        "targets": [{"firewall": "web1", "progress": "committed"}],
    });
    assert_kept("deploy", &committed, &deployment);
}

/// Makes the bans that [`Visitors`] describes.
#[track_caller]
pub fn ban(admin: &Admin) {
    admin
        .cli(&["ban", "10.7.2.3", "--reason", "guesses passwords", "--yes"])
        .ok();

    admin
        .cli(&[
            "ban", "10.7.2.4", "--for", "25y", "--reason", "scans", "--yes",
        ])
        .ok();
    admin.cli(&["ban", "10.7.2.5", "--yes"]).ok();
    admin.cli(&["unban", "10.7.2.5", "--yes"]).ok();
}

/// Listens on every port that the rules name, so that only the firewall can refuse a connection.
pub fn serve(web1: &Agent) {
    for port in [SSH_PORT, FIRST_PORT, SECOND_PORT, THIRD_PORT] {
        web1.host.serve(port);
    }
}

/// Asserts that no agent has reported a failure, or has had to repair its table.
#[track_caller]
pub fn assert_no_errors(admin: &Admin) {
    let events = admin.events(&["--kind", "error,drift"]);
    assert!(events.is_empty(), "{events:#?}");
}

impl Visitors {
    /// Adds them to the lab's network.
    pub fn join(fleet: &Fleet) -> Self {
        Self {
            office: fleet.client.clone(),
            scanner: fleet.network.host("scanner", 0x0202),
            banned: fleet.network.host("banned", 0x0203),
            banned_for_a_time: fleet.network.host("banned-for-a-time", 0x0204),
            unbanned: fleet.network.host("unbanned", 0x0205),
        }
    }

    /// Asserts with real packets that `web1` enforces the bans, and the rules for this web port.
    #[track_caller]
    pub fn assert_verdicts(&self, web1: &Agent, port: u16) {
        let Host { v4, v6, .. } = web1.host;

        assert!(self.office.reaches(v4, port), "the web port is closed");
        assert!(
            self.office.reaches(v6, port),
            "the web port is closed to IPv6"
        );

        assert!(
            self.office.reaches(v4, REDIRECTED_PORT),
            "NAT does not redirect"
        );

        assert!(
            self.office.reaches(v4, SSH_PORT),
            "the group's rule does not accept"
        );
        assert!(self.unbanned.reaches(v4, port), "a lifted ban is in force");

        let mut refused = vec![
            (&self.unbanned, v4, SSH_PORT),
            (&self.scanner, v4, port),
            (&self.scanner, v6, port),
            (&self.banned, v4, port),
            (&self.banned_for_a_time, v4, port),
        ];

        for other in [FIRST_PORT, SECOND_PORT, THIRD_PORT] {
            if other != port {
                refused.push((&self.office, v4, other));
            }
        }

        // Each refusal takes a timeout to see, so they wait together.
        std::thread::scope(|scope| {
            for (visitor, address, port) in refused {
                scope.spawn(move || {
                    let name = visitor.netns.name();
                    assert!(
                        !visitor.reaches(address, port),
                        "{name} reaches {address} on {port}"
                    );
                });
            }
        });
    }
}
