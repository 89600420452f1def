//! `check` and `diff` as whole commands. Arguments are ClassBench files.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use benchmarks::classbench::{self, Rule, to_toml};
use benchmarks::measure::{compare, figure, median};
use lab::{program, succeed};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use ruleset::Folder;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

/// Aerleon's time grows with the square of this.
const AERLEON_MAX_RULES: usize = 2000;

fn main() {
    let inputs = classbench::inputs(&[1000, 10_000]);

    // Memory is known only as the most that any child has taken, so these go first.
    for (name, rules) in inputs
        .iter()
        .filter(|(_, rules)| rules.len() > AERLEON_MAX_RULES)
    {
        let name = format!("{name}, {} rules", rules.len());
        let old = folder(&to_toml(rules, "firewall.fw", "input"), "");
        let (time, findings) = run("check", &[&old]);
        let memory = getrusage(UsageWho::RUSAGE_CHILDREN)
            .expect("read the memory use")
            .max_rss();
        let result = format!("{time:.2?}, at most {} MiB, {findings}", memory / 1024);

        figure(&format!("check {name}"), result, "under 10 s and 1 GiB");

        let mut rules = rules.clone();
        rules
            .iter_mut()
            .step_by(1000)
            .for_each(|rule| rule.accepts = !rule.accepts);

        let new = folder(&to_toml(&rules, "firewall.fw", "input"), "");
        let (time, changes) = run("diff", &[&old, &new]);
        figure(
            &format!("diff {name}, one in 1,000 changed"),
            format!("{time:.2?}, {changes}"),
            "none",
        );
    }

    measure_fleets();

    for (name, rules) in inputs
        .iter()
        .filter(|(_, rules)| rules.len() <= AERLEON_MAX_RULES)
    {
        let (time, _) = run(
            "check",
            &[&folder(&to_toml(rules, "firewall.fw", "input"), "")],
        );

        let work = format!("check {name}, {} rules", rules.len());
        compare(
            &work,
            time,
            "Aerleon's shading check alone",
            time_aerleon(rules),
            "10 times faster",
        );
    }
}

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
        work.extend((!list.is_empty()).then_some((
            "diff, an address added",
            "diff",
            vec![&old, &longer],
        )));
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

/// A group of 50 rules for all, and one of 50 for each role.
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

/// Of all children so far. Each has one thread, so on an idle machine this is how long they took.
fn processor_time() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).expect("read the processor time");
    Duration::from_micros(
        (usage.user_time() + usage.system_time())
            .num_microseconds()
            .unsigned_abs(),
    )
}

fn time_aerleon(rules: &[Rule]) -> Duration {
    let built = program("admin-tui");
    let environment = built
        .parent()
        .unwrap_or(Path::new("."))
        .with_file_name("aerleon");

    if !environment.join("bin/aclgen").exists() {
        succeed(
            Command::new("python3")
                .args(["-m", "venv"])
                .arg(&environment),
            "",
        );

        succeed(
            Command::new(environment.join("bin/pip")).args(["install", "aerleon==1.18.0"]),
            "",
        );
    }

    let mut networks = Map::new();
    let mut services = Map::new();
    let mut terms = Vec::new();
    for (at, rule) in rules.iter().enumerate() {
        let action = if rule.accepts { "accept" } else { "deny" };
        let mut term = json!({"name": format!("r{at}"), "action": action});
        for (key, network) in [
            ("source-address", rule.from),
            ("destination-address", rule.to),
        ] {
            let name = format!("N{}", networks.len());
            networks.insert(name.clone(), json!({"values": [{"address": network}]}));
            term[key] = name.into();
        }

        let Some(number) = rule.protocol else {
            terms.push(term);
            continue;
        };

        let protocol = match number {
            6 => "tcp".into(),
            17 => "udp".into(),
            _ => number.to_string(),
        };

        for (key, ports) in ["source-port", "destination-port"]
            .into_iter()
            .zip(rule.ports())
        {
            let Some(ports) = ports else { continue };
            let name = format!("S{}", services.len());
            let ports = ports.parse::<u16>().map_or(json!(ports), Value::from);
            services.insert(name.clone(), json!([{"protocol": protocol, "port": ports}]));
            term[key] = name.into();
        }

        term["protocol"] = protocol.into();
        terms.push(term);
    }

    let input = json!({"names": {"networks": networks, "services": services}, "terms": terms});
    let mut python = Command::new(environment.join("bin/python"));
    let seconds = succeed(
        python.args(["-c", include_str!("shading.py")]),
        &input.to_string(),
    );

    Duration::from_secs_f64(seconds.trim().parse().expect("read Aerleon's time"))
}
