//! Times `check` and `diff` as whole commands. Arguments are ClassBench files.

mod aerleon;

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use benchmarks::classbench::{self, Rule, to_toml};
use benchmarks::measure::{compare, figure, median};
use lab::{program, succeed};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use ruleset::Folder;
use serde_json::Value;
use tempfile::TempDir;

/// The longest rule set that Aerleon gets. Its time grows with the square of the length.
const AERLEON_MAX_RULES: usize = 2000;

fn main() {
    let (small, large): (Vec<_>, Vec<_>) = classbench::inputs(&[1000, 10_000])
        .into_iter()
        .partition(|(_, rules)| rules.len() <= AERLEON_MAX_RULES);

    // Memory is known only as the most that any child has taken, so these go first.
    for (name, rules) in &large {
        measure_large(name, rules);
    }

    measure_fleets();

    for (name, rules) in &small {
        let (time, _) = run("check", &[&firewall_folder(rules)]);
        let work = format!("check {name}, {} rules", rules.len());
        compare(
            &work,
            time,
            "Aerleon's shading check alone",
            aerleon::time(rules),
            "10 times faster",
        );
    }
}

/// Times `check` of one long rule set, and `diff` after a few of its verdicts are flipped.
fn measure_large(name: &str, rules: &[Rule]) {
    let name = format!("{name}, {} rules", rules.len());
    let old = firewall_folder(rules);
    let (time, findings) = run("check", &[&old]);
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).expect("read the memory use");
    let result = format!(
        "{time:.2?}, at most {} MiB, {findings}",
        usage.max_rss() / 1024
    );
    figure(&format!("check {name}"), result, "under 10 s and 1 GiB");

    let mut changed = rules.to_vec();
    for rule in changed.iter_mut().step_by(1000) {
        rule.accepts = !rule.accepts;
    }

    let (time, changes) = run("diff", &[&old, &firewall_folder(&changed)]);
    figure(
        &format!("diff {name}, one in 1,000 changed"),
        format!("{time:.2?}, {changes}"),
        "none",
    );
}

/// Times `check` and `diff` of configurations for 1,000 hosts.
fn measure_fleets() {
    let list: String = (0..120_000_u32)
        .map(|at| format!("{}\n", Ipv4Addr::from(0x2000_0000 + at * 9973)))
        .collect();
    let added =
        "[[group.base.rule]]\nservice = 'tcp/5432'\nfrom = '10.2.0.0/16'\naction = 'accept'\n";
    let block = "block = 'bad'\n";
    let nothing = folder("", "");

    for (hosts, has_own_rule, setting) in [
        ("in 10 roles", false, ""),
        ("each with a rule of its own", true, ""),
        ("in 10 roles, with a block list of 120,000", false, block),
        ("each with a rule of its own and that list", true, block),
    ] {
        let source = fleet(has_own_rule, setting);
        let list = if setting.is_empty() { "" } else { &list };
        let old = folder(&source, list);
        let new = folder(&(source.clone() + added), list);

        let mut work = vec![
            ("diff, a rule added", "diff", vec![&old, &new]),
            ("check", "check", vec![&old]),
        ];

        let longer = folder(&source, &format!("{list}198.51.100.7\n"));
        if !list.is_empty() {
            work.push(("diff, an address added", "diff", vec![&old, &longer]));
        }
        work.push(("diff from no rules", "diff", vec![&nothing, &old]));

        for (what, command, folders) in work {
            let (time, lines) = run(command, &folders);
            figure(
                &format!("1,000 hosts {hosts}: {what}"),
                format!("{time:.2?}, {lines}"),
                "under 1 s",
            );
        }
    }
}

/// A configuration for 1,000 hosts: a group of 50 rules for all, and one of 50 for each role.
fn fleet(has_own_rule: bool, setting: &str) -> String {
    let mut source = String::from("addresses.bad.file = 'list.txt'\n");
    for host in 0..1000 {
        let role = host % 10;
        let address = Ipv4Addr::from(0x0a00_0000_u32 + 3 * host);
        source +=
            &format!("[inventory.h{host}]\nlabels.role = 'role{role}'\naddresses = '{address}'\n");
        source += &format!("[firewall.h{host}]\n{setting}");

        if has_own_rule {
            source += &format!(
                "rule = [{{ service = 'udp/{}', action = 'accept' }}]\n",
                20_000 + host
            );
        }
    }

    for group in 0..=10 {
        let name = if group == 10 {
            "base".into()
        } else {
            format!("role{group}")
        };

        let selector = if group == 10 {
            String::new()
        } else {
            format!("role = '{name}'")
        };
        source += &format!("[group.{name}]\napplies_to = {{ {selector} }}\n");

        for rule in 0..50 {
            let from = match rule {
                0 => format!("label:role=role{}", (group + 1) % 10),
                _ => format!("172.{}.{rule}.0/24", 16 + group),
            };

            let port = 1000 + 100 * group + rule;
            source += &format!(
                "[[group.{name}.rule]]\nfrom = '{from}'\nservice = 'tcp/{port}'\naction = 'accept'\n"
            );
        }
    }

    source
}

fn firewall_folder(rules: &[Rule]) -> TempDir {
    folder(&to_toml(rules, "firewall.fw", "input"), "")
}

fn folder(source: &str, list: &str) -> TempDir {
    let dir = TempDir::new().expect("make a folder");
    let files = Folder::new([("main.toml", source), ("list.txt", list)]).expect("name the files");
    files.write(dir.path()).expect("write the files");
    dir
}

/// The command's median time, and how much it found.
fn run(command: &str, folders: &[&TempDir]) -> (Duration, String) {
    let mut line = Command::new(program("admin-tui"));
    line.args([command, "--json"])
        .args(folders.iter().map(|dir| dir.path()));

    let mut printed = String::new();
    let time = median(3, || {
        let before = processor_time();
        printed = succeed(&mut line, "");
        processor_time() - before
    });

    let report: Value = serde_json::from_str(&printed).expect("read the report");
    let noun = if command == "check" {
        "findings"
    } else {
        "changes"
    };

    let lines = report[noun].as_array().expect("a list");
    let undecided = lines
        .iter()
        .filter(|line| line["kind"] == "over_budget" || line["kind"] == "undecided");

    (
        time,
        format!(
            "{} {noun}, {} over the budget",
            lines.len(),
            undecided.count()
        ),
    )
}

/// The CPU time of all child processes so far. Each has one thread, so on an idle machine this is
/// also how long they took.
fn processor_time() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).expect("read the processor time");
    Duration::from_micros(
        (usage.user_time() + usage.system_time())
            .num_microseconds()
            .unsigned_abs(),
    )
}
