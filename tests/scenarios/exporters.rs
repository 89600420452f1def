//! Metrics, health, the webhook and JSON logs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

use lab::{Fleet, Smc, eventually, run, sandboxed};
use serde_json::{Value, json};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const READ_TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));
const WEBHOOK: &str = "[metrics]\n[webhook]\nurl = 'http://127.0.0.1:8080/secret-path'\n";

fn exchange(smc: &Smc, request: &str) -> String {
    let mut stream = smc.host.connect(LOOPBACK, 9743).unwrap();
    let mut response = String::new();
    stream.set_read_timeout(READ_TIMEOUT).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn get(smc: &Smc, path: &str) -> String {
    exchange(smc, &format!("GET {path} HTTP/1.1\r\nHost: smc\r\n\r\n"))
}

#[track_caller]
fn await_metric(smc: &Smc, sample: &str) {
    eventually(sample, || {
        get(smc, "/metrics").contains(&format!("\nspacewall_{sample}\n"))
    });
}

fn raise_alert(smc: &Smc, message: &str) {
    let alert = json!({"source": "smc", "kind": "alert", "time": jiff::Timestamp::now(), "count": 1, "message": message});
    smc.write_event(&alert);
}

/// A request to the webhook that has not been answered yet.
struct Post {
    head: String,
    body: Value,
    stream: TcpStream,
}

impl Post {
    fn next(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let mut accepted = None;
        eventually("the webhook is called", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });

        let mut reader = BufReader::new(accepted.unwrap().0);
        let mut head = String::new();
        reader.get_ref().set_read_timeout(READ_TIMEOUT).unwrap();
        while reader.read_line(&mut head).unwrap() > 2 {}

        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "))
            .unwrap();

        let body = serde_json::from_reader((&mut reader).take(length.parse().unwrap())).unwrap();
        Self {
            head,
            body,
            stream: reader.into_inner(),
        }
    }

    fn answer(mut self, status: u16) -> Value {
        let response = format!("HTTP/1.1 {status} Status\r\nContent-Length: 0\r\n\r\n");
        self.stream.write_all(response.as_bytes()).unwrap();
        self.body
    }
}

#[test]
fn metrics_are_off_by_default_and_then_on_loopback_unless_told_otherwise() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut reached_with = |settings: &str| {
            let smc = &mut fleet.smc;
            Fleet::file(
                "smc/smc.toml",
                &format!("address = '{}'\n{settings}", smc.address),
            );
            smc.start();

            (
                smc.host.reaches(LOOPBACK, 9743),
                fleet.client.reaches(smc.host.v4, 9743),
            )
        };

        assert_eq!(reached_with(""), (false, false));
        assert_eq!(reached_with("[metrics]"), (true, false));
        assert_eq!(
            reached_with("[metrics]\nlisten = '0.0.0.0:9743'"),
            (true, true)
        );
    });
}

#[test]
fn metrics_follow_the_fleet() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[metrics]\n");
        let ann = fleet.senior("ann", "X");
        let mut firewall = fleet.firewall("FW24", "X");
        let smc = &fleet.smc;
        ann.deploy("[firewall.FW24]\n");
        ann.cli(&["ban", "192.0.2.1", "--yes"]).ok();

        for sample in [
            r#"firewalls{organisation="X",state="in_sync"} 1"#,
            r#"firewall_online{organisation="X",firewall="FW24"} 1"#,
            r#"deployments_total{organisation="X",outcome="committed"} 1"#,
            r#"events_total{organisation="X",kind="online"} 1"#,
            r#"audit_records_total{kind="login"} 1"#,
            r#"bans{organisation="X"} 1"#,
        ] {
            await_metric(smc, sample);
        }

        firewall.stop();

        await_metric(
            smc,
            r#"firewall_online{organisation="X",firewall="FW24"} 0"#,
        );

        let _silent = smc.host.connect(LOOPBACK, 9743).unwrap();
        assert!(get(smc, "/other").starts_with("HTTP/1.1 404"));
        assert!(exchange(smc, "POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
        assert!(exchange(smc, "\0\n").starts_with("HTTP/1.1 400"));
    });
}

#[test]
fn health_fails_while_the_database_cannot_be_written() {
    sandboxed(|| {
        let fleet = Fleet::with(None, "[metrics]\n");
        let is =
            |status: &str| get(&fleet.smc, "/health").starts_with(&format!("HTTP/1.1 {status}"));
        assert!(is("200"));

        // The sandbox's own tmpfs, on which the lab's folder is.
        let resize = |size: &str| {
            run(
                std::process::Command::new("mount").args([
                    "-o",
                    &format!("remount,size={size}"),
                    "--options-mode",
                    "ignore",
                    "/run",
                ]),
                "",
            )
            .ok()
        };

        resize("16m");
        assert!(std::fs::write("/run/filler", vec![0; 16 << 20]).is_err());

        eventually("it is unhealthy", || is("503"));
        std::fs::remove_file("/run/filler").unwrap();
        eventually("it is healthy again", || is("200"));
    });
}

#[test]
fn a_scan_reaches_the_webhook_through_failures() {
    sandboxed(|| {
        let mut fleet = Fleet::with(
            None,
            &format!("{WEBHOOK}headers.Authorization = 'Bearer secret-key'\n"),
        );

        let ann = fleet.senior("ann", "X");
        let firewalls = ["FW24", "FW42"].map(|id| fleet.firewall(id, "X"));
        ann.deploy("[firewall.FW24]\n[firewall.FW42]\n");
        for firewall in &firewalls {
            fleet.client.probe(firewall.host.v4, 1..60);
        }

        let log = || fleet.smc.process().log();
        eventually("a post finds nobody listening", || {
            log().contains("the webhook fails")
        });

        let listener = fleet.smc.host.listen(8080);
        let refused = Post::next(&listener);
        assert!(
            refused.head.starts_with("POST /secret-path "),
            "{}",
            refused.head
        );

        assert!(
            refused.head.contains("authorization: Bearer secret-key"),
            "{}",
            refused.head
        );

        let first = refused.answer(503);
        assert_eq!(Post::next(&listener).answer(200), first);

        let mut events = first["events"].as_array().unwrap().clone();
        while !events.iter().any(|event| event["kind"] == "correlated") {
            events.extend(
                Post::next(&listener).answer(204)["events"]
                    .as_array()
                    .unwrap()
                    .clone(),
            );
        }

        let stored = ann.events(&[]);
        for event in &events {
            assert!(
                event["kind"] == "alert" || event["kind"] == "correlated",
                "{event}"
            );

            assert!(
                event["from"] == "10.7.2.1" && stored.contains(event),
                "{event}"
            );
        }

        assert!(!log().contains("secret"));
    });
}

#[test]
fn a_receiver_that_hangs_or_refuses_holds_nothing_up() {
    sandboxed(|| {
        let fleet = Fleet::with(
            None,
            &format!("{WEBHOOK}timeout = '3s'\ngive_up_after = '1s'\n"),
        );

        let smc = &fleet.smc;
        let listener = fleet.smc.host.listen(8080);
        raise_alert(smc, "first");

        let _hanging = Post::next(&listener);
        raise_alert(smc, "second");
        assert_eq!(
            Post::next(&listener).answer(404)["events"][0]["message"],
            "second"
        );

        raise_alert(smc, "third");
        let last = Post::next(&listener).answer(200);
        assert_eq!(
            (&last["events"][0]["message"], &last["lost"]),
            (&json!("third"), &json!(2))
        );

        await_metric(smc, r#"webhook_events_total{outcome="failed"} 2"#);
        await_metric(smc, r#"webhook_events_total{outcome="delivered"} 1"#);
    });
}

#[test]
fn both_daemons_log_json() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "log = 'json'\n");
        let mut firewall = fleet.enrolled("FW24", "X", &[]);
        firewall.configure("log = 'json'");
        fleet.bring_online(&mut firewall);

        for (daemon, words) in [
            (firewall.process(), "connected to the SMC"),
            (fleet.smc.process(), "listening on"),
        ] {
            let lines: Vec<Value> = daemon
                .log()
                .lines()
                .map(|line| serde_json::from_str(line).expect(line))
                .collect();

            assert!(
                lines
                    .iter()
                    .all(|line| line["timestamp"].is_string() && line["level"].is_string())
            );

            assert!(
                lines
                    .iter()
                    .any(|line| line["fields"]["message"].as_str().unwrap().contains(words))
            );
        }
    });
}
