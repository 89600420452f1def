//! The baseline: Aerleon's check for shaded rules.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use benchmarks::classbench::Rule;
use benchmarks::python;
use lab::{program, succeed};
use serde_json::{Map, Value, json};

/// How long its check of these rules takes.
pub(crate) fn time(rules: &[Rule]) -> Duration {
    let mut python = Command::new(install().join("python"));
    python.args(["-c", include_str!("shading.py")]);
    let seconds = succeed(&mut python, &policy(rules).to_string());

    Duration::from_secs_f64(seconds.trim().parse().expect("read Aerleon's time"))
}

/// Installs it in `target/aerleon`, and returns the folder of its programs.
fn install() -> PathBuf {
    let built = program("admin-tui");
    let profile = built.parent().unwrap_or(Path::new("."));

    python::install(
        &profile.with_file_name("aerleon"),
        "aerleon==1.18.0",
        "aclgen",
    )
}

/// The rules as Aerleon's terms, with the networks and services that they name.
fn policy(rules: &[Rule]) -> Value {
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

    json!({"names": {"networks": networks, "services": services}, "terms": terms})
}
