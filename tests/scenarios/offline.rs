//! `check`, `render`, `trace` and `diff`, as a pull-request check would run them.
#![cfg(test)]

use std::process::Command;

use lab::{CommandResult, Netns, output, program, sandboxed};
use ruleset::Folder;
use serde_json::{Value, json};
use tempfile::TempDir;

const FLEET: &str = r#"
inventory.web1 = { labels.role = "web", addresses = "10.0.0.1" }
inventory.web2 = { labels.role = "web", addresses = "10.0.0.2" }

[group.web]
applies_to = { role = "web" }
rule = [
  { name = "https", service = "tcp/443", action = "accept" },
  { name = "ping", service = "icmp/echo-request", limit = "5/second", action = "accept" },
]
"#;

fn folder(source: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    Folder::new([("main.toml", source)])
        .unwrap()
        .write(dir.path())
        .unwrap();
    dir
}

/// Runs an `admin-tui` command on these folders.
fn run(command: &str, dirs: &[&TempDir], options: &str) -> CommandResult {
    let mut line = Command::new(program("admin-tui"));
    line.arg(command)
        .args(dirs.iter().map(|dir| dir.path()))
        .args(options.split_whitespace());

    let output = output(&mut line, "");
    let text = |bytes| String::from_utf8(bytes).unwrap();

    CommandResult {
        status: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

fn report(command: &str, dirs: &[&TempDir], options: &str) -> (i32, Value) {
    let CommandResult {
        status,
        stdout,
        stderr,
    } = run(command, dirs, &format!("{options} --json"));
    (status, serde_json::from_str(&stdout).expect(&stderr))
}

/// Traces an example, whose keys are the options of `trace`.
fn trace(dir: &TempDir, id: &Value, example: &Value) -> Value {
    let options = example.as_object().unwrap().iter();
    let options: String = options
        .map(|(key, value)| format!(" --{key} {value}"))
        .collect();
    report("trace", &[dir], &format!("{id}{options}").replace('"', "")).1
}

#[test]
fn warnings_fail_only_a_strict_check() {
    assert_eq!(
        report("check", &[&folder(FLEET)], "--strict"),
        (0, json!({"findings": []}))
    );

    let dir = folder(&format!(
        "{FLEET}[[firewall.web1.rule]]\nname = 'no'\nservice = 'tcp/443'\naction = 'drop'"
    ));
    for (options, status, severity) in [("", 0, "warning"), ("--strict", 1, "error")] {
        let (exit, report) = report("check", &[&dir], options);
        let finding = &report["findings"][0];
        assert_eq!(exit, status);
        assert_eq!(
            ["kind", "severity", "firewall", "rule"].map(|key| &finding[key]),
            ["shadowed", severity, "web1", "no"]
        );

        assert_eq!(
            trace(&dir, &finding["firewall"], &finding["example"])["rule"],
            "https"
        );
    }

    assert!(
        run("check", &[&dir], "")
            .stdout
            .ends_with("2 firewalls checked: 0 errors, 1 warning\n")
    );
}

#[test]
fn a_failed_test_and_a_slip_of_the_pen_fail_any_check() {
    let dir = folder(&format!(
        "{FLEET}test = [{{ service = 'tcp', expect = 'drop' }}]"
    ));
    let (status, failed) = report("check", &[&dir], "");
    let finding = &failed["findings"][0];

    assert_eq!(
        (status, &finding["kind"], &finding["also_on"]),
        (1, &json!("test_failed"), &json!(["web2"]))
    );

    assert_eq!(
        trace(&dir, &finding["firewall"], &finding["example"])["verdict"],
        "accept"
    );

    let dir = folder(&FLEET.replace("limit", "limt"));
    let CommandResult { status, stderr, .. } = run("check", &[&dir], "");
    assert!(
        status == 1 && stderr.contains("main.toml:9") && stderr.contains("`limit`"),
        "{stderr}"
    );

    let (status, invalid) = report("check", &[&dir], "");
    assert_eq!((status, &invalid["findings"][0]["line"]), (1, &json!(9)));
}

#[test]
fn trace_names_the_steps_and_says_may_of_a_limit() {
    let dir = folder(FLEET);
    let packet = |service: &str| {
        format!("web1 --chain input --from 192.0.2.9 --to 10.0.0.1 --service {service}")
    };

    for (service, verdict, rule) in [
        ("tcp/443", "accept", "https"),
        ("tcp/22", "drop", "default"),
        ("tcp/22 --in lo", "accept", "loopback"),
        (
            "tcp/22 --state established --with tcp_flags=ack",
            "accept",
            "established",
        ),
        ("icmp/echo-request", "may", "ping"),
    ] {
        let (status, trace) = report("trace", &[&dir], &packet(service));
        assert_eq!(
            (status, &trace["verdict"], &trace["rule"]),
            (0, &json!(verdict), &json!(rule))
        );
    }

    let words = run("trace", &[&dir], &packet("icmp/echo-request")).stdout;
    assert!(
        words.ends_with("may accept (web/ping) or may drop (default)\n"),
        "{words}"
    );

    let CommandResult { status, stderr, .. } =
        run("trace", &[&dir], &packet("tcp/22").replace("web1", "web7"));
    assert!(status == 1 && stderr.contains("did you mean"), "{stderr}");
    assert_eq!(run("trace", &[&dir], "web1").status, 2);
}

#[test]
fn diff_groups_hosts_and_keeps_verdicts_apart_from_the_rest() {
    let old = folder(FLEET);
    let rule = "rule = [{ from = '10.2.0.0/16', service = 'tcp/5432', action = 'accept' },";
    let new = folder(&FLEET.replace("rule = [", rule));
    assert_eq!(
        run("diff", &[&old, &new], "").stdout,
        "web (2 hosts): now allows tcp/5432 from 10.2.0.0/16\n"
    );

    let change = &report("diff", &[&old, &new], "").1["changes"][0];
    let verdicts = [&old, &new]
        .map(|dir| trace(dir, &change["firewall"], &change["example"])["verdict"].take());
    assert_eq!(verdicts, ["drop", "accept"]);

    let logging = folder(&FLEET.replace("name = \"https\"", "log = true"));
    let (status, report) = report("diff", &[&old, &logging], "");
    assert_eq!(
        (
            status,
            &report["changes"],
            &report["other_changes"][0]["kind"]
        ),
        (0, &json!([]), &json!("logging"))
    );
}

#[test]
fn both_forms_of_render_load_the_same_rules() {
    sandboxed(|| {
        let dir = folder(FLEET);
        let host = Netns::new("host");
        let listing = || {
            let mut lines: Vec<String> =
                host.nft("list ruleset").lines().map(String::from).collect();
            lines.sort();
            lines
        };

        host.nft_json(&run("render", &[&dir], "web1").stdout);

        let from_json = listing();
        host.nft(&run("render", &[&dir], "web1 --format nft").stdout);
        assert_eq!(listing(), from_json);
        assert!(from_json.iter().any(|line| line.contains("dport 443")));
    });
}
