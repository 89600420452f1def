//! Network namespaces, and commands that run in them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::Command;
use std::thread;

use nix::sched::{CloneFlags, setns};
use ruleset::Installed;
use serde_json::Value;

use crate::{eventually, output, succeed};

/// A network namespace inside the sandbox.
#[derive(Clone, Debug)]
pub struct Netns {
    name: String,
}

impl Netns {
    /// Makes a namespace with its loopback up, in which IPv6 addresses are usable at once.
    pub fn new(name: &str) -> Self {
        assert!(
            crate::sandbox::is_inside(),
            "lab hosts are made only inside the sandbox"
        );

        succeed(Command::new("ip").args(["netns", "add", name]), "");
        let netns = Self {
            name: name.to_owned(),
        };
        netns.sysctl("net/ipv6/conf/default/accept_dad", "0");
        netns.ip("link set lo up");

        netns
    }

    /// Its name for `ip netns`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A command that runs in this namespace. Its process id is the program's own.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command
            .arg(format!("--net=/run/netns/{}", self.name))
            .arg(program);
        command
    }

    /// Runs `ip` commands, one a line, and returns what they printed.
    pub fn ip(&self, lines: &str) -> String {
        succeed(self.command("ip").args(["-batch", "-"]), lines)
    }

    /// Waits until these links carry packets. Both ends of a veth pair must have been set up.
    pub fn await_links(&self, links: &[&str]) {
        await_links(links, |lines| self.ip(lines));
    }

    /// Runs an nft script, and returns what it printed.
    pub fn nft(&self, script: &str) -> String {
        succeed(self.command("nft").args(["-f", "-"]), script)
    }

    /// Runs one batch of nft commands in JSON, as an agent loads its rules.
    pub fn nft_json(&self, batch: &str) {
        succeed(self.command("nft").args(["-j", "-f", "-"]), batch);
    }

    /// The packets that a named counter has counted. `counter` is as in `inet TABLE NAME`.
    pub fn counted_packets(&self, counter: &str) -> u64 {
        let listing = self.nft(&format!("list counter {counter}"));
        let mut words = listing
            .split_whitespace()
            .skip_while(|word| *word != "packets");

        words
            .nth(1)
            .and_then(|count| count.parse().ok())
            .expect("read the counter")
    }

    /// Lists Spacewall's table, as an agent does when it cannot trust what it remembers of it.
    /// The table need not exist.
    pub fn survey_table(&self) -> Installed {
        let mut nft = self.command("nft");
        nft.args(["-j", "-t", "list", "table", "inet", "spacewall"]);
        let listing = serde_json::from_slice(&output(&mut nft, "").stdout).unwrap_or(Value::Null);

        Installed::unknown(&listing)
    }

    /// Sets a kernel parameter, given as a path under `/proc/sys`.
    pub fn sysctl(&self, path: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/{path}"), value))
            .expect("set a sysctl");
    }

    /// Runs `work` on a thread in this namespace. Sockets that it opens stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/run/netns/{}", self.name)).expect("open the namespace");
        let result = thread::scope(|scope| {
            let entered = scope.spawn(|| {
                setns(handle, CloneFlags::CLONE_NEWNET).expect("enter the namespace");
                work()
            });
            entered.join()
        });

        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// Waits until links carry packets. `ip` runs commands in their namespace.
///
/// The kernel activates a link in the background, after `ip link set up` has returned. Until then
/// it drops what is sent, and ARP takes a second to ask again.
pub(crate) fn await_links(links: &[&str], ip: impl Fn(&str) -> String) {
    let commands: String = links
        .iter()
        .map(|link| format!("link show dev {link}\n"))
        .collect();

    eventually(&format!("the links {links:?} are up"), || {
        ip(&commands).matches(" state UP ").count() == links.len()
    });
}
