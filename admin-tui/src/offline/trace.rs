//! `admin-tui trace`: the way of a new connection through a firewall's rules.

use std::fmt::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use console::Output;
use jiff::Timestamp;
use ruleset::{Hook, Packet, State, Step, Trace, Verdict};
use serde_json::json;

use crate::client::wording;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration folder
    dir: PathBuf,
    /// The firewall
    id: String,
    /// input, forward or output
    #[arg(long, default_value = "input")]
    chain: Hook,
    /// The source address
    #[arg(long, value_name = "IP")]
    from: IpAddr,
    /// The destination address, before any translation
    #[arg(long, value_name = "IP")]
    to: IpAddr,
    /// Such as tcp/22, icmp/echo-request or gre
    #[arg(long)]
    service: String,
    /// The source port
    #[arg(long, value_name = "N")]
    sport: Option<u16>,
    /// The interface on which the packet arrives
    #[arg(long = "in", value_name = "IF")]
    in_interface: Option<String>,
    /// The interface by which it leaves
    #[arg(long = "out", value_name = "IF")]
    out_interface: Option<String>,
    /// new, established, related, invalid or untracked
    #[arg(long, default_value = "new")]
    state: State,
    /// Another property, by its key in a rule, such as tcp_flags=ack or user=0
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_property)]
    with: Vec<(String, String)>,
    /// When it is sent, such as 2030-01-31T18:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
}

impl Arguments {
    pub(super) fn run(self, output: Output) -> anyhow::Result<()> {
        let (_, resolved) = super::load(&self.dir)?;
        let rules = super::rules_of(&resolved, &self.id)?;
        let time = self.at.unwrap_or_else(Timestamp::now);
        let mut packet = Packet::to_service(self.chain, self.from, self.to, &self.service, time)?;
        packet.sport = self.sport;
        packet.state = self.state;
        packet.in_interface = self.in_interface;
        packet.out_interface = self.out_interface;
        for (key, value) in &self.with {
            packet.set(key, value)?;
        }

        let trace = ruleset::trace(rules, &resolved.lists, &packet)?;

        let deciding = trace.endings.first().map(|(_, step)| step);
        let ending = |(verdict, step): &(Verdict, Step)| {
            json!({
                "verdict": verdict,
                "rule": step.rule,
                "origin": step.origin,
            })
        };
        let report = json!({
            "verdict": trace.verdict().map_or("may".into(), |verdict| verdict.to_string()),
            "rule": deciding.map(|step| &step.rule),
            "origin": deciding.map(|step| &step.origin),
            "audit": trace.audit,
            "endings": trace.endings.iter().map(ending).collect::<Vec<_>>(),
            "depends_on_publishing": trace.depends_on_publishing,
            "steps": trace.steps,
            "packet": packet,
        });

        output.report(&report, || describe(&packet, &trace))
    }
}

fn parse_property(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as in mark=0x10")?;
    Ok((key.into(), value.into()))
}

fn describe(packet: &Packet, trace: &Trace) -> String {
    let mut text = format!("{packet}\n");
    for step in &trace.steps {
        let _ = writeln!(text, "{}", wording::trace_step(step));
    }

    let may = if trace.enforced_verdict().is_some() {
        ""
    } else {
        "may "
    };

    let endings = trace.endings.iter();
    let endings: Vec<String> = endings
        .map(|(verdict, step)| format!("{may}{verdict} ({})", step.origin.title(&step.rule)))
        .collect();

    if trace.audit {
        text += "accept, in audit mode; enforced: ";
    }

    text += &endings.join(" or ");

    if trace.depends_on_publishing {
        text += "\nThe steps in forward apply if a container publishes the port. \
            Say whether one does with --with dnat=true or --with dnat=false.";
    }

    text
}
