//! Traces a packet through the rules on the screen, unsaved edits included, as it is typed.

use std::net::IpAddr;

use jiff::Timestamp;
use protocol::event::Event;
use ruleset::{Packet, Step, Trace};

use super::{rule_form, rules};
use crate::ui::dialog::Purpose;
use crate::ui::draft::{FieldValues, Task};
use crate::ui::widgets::{Field, Form};
use crate::ui::{App, theme};

#[derive(Default)]
pub(crate) struct Tracing {
    /// What was typed the last time.
    values: FieldValues,
    deciding: Option<Step>,
}

pub(super) fn open(app: &mut App, event: Option<&Event>) {
    let Some(id) = app
        .rules
        .firewall
        .as_ref()
        .filter(|_| app.rules.listing.is_some())
    else {
        return;
    };

    let own = app
        .fleet
        .find(id)
        .and_then(|firewall| firewall.addresses.first());

    let fields = vec![
        Field::new("from", "From", "The source address"),
        Field::new(
            "service",
            "Service",
            "Such as tcp/22, udp/53, icmp/echo-request or gre",
        ),
        Field::new(
            "to",
            "To",
            "The destination address, before any translation",
        )
        .with_text(&own.map(IpAddr::to_string).unwrap_or_default()),
        Field::new("chain", "Chain", "To this host, through it, or from it")
            .choice(["input", "forward", "output"]),
        Field::new("in", "In", "The interface on which it arrives").placeholder("unknown"),
        Field::new("out", "Out", "The interface by which it leaves").placeholder("unknown"),
        Field::new("sport", "Source port", "A number").placeholder("unknown"),
    ];

    let mut form = Form::new(
        format!("Trace a new connection through {id}"),
        "go to the rule",
        fields,
    );

    let address = |address: Option<IpAddr>| address.map(|address| address.to_string());
    let known = event.map(|event| {
        let values = [
            ("from", address(event.from)),
            ("to", address(event.to)),
            ("service", event.service.clone()),
            ("chain", event.chain.clone()),
        ];

        values
            .into_iter()
            .filter_map(|(key, text)| Some((key, text?)))
            .collect()
    });

    known
        .as_ref()
        .unwrap_or(&app.rules.tracing.values)
        .iter()
        .for_each(|(key, text)| form.set(key, text));
    app.open_form(Purpose::Trace, form);
}

fn packet(form: &Form, now: Timestamp) -> Result<Packet, (&'static str, String)> {
    let address = |key: &'static str| {
        form.value(key).parse::<IpAddr>().map_err(|_| {
            (
                key,
                format!("Write the `{key}` address, such as 192.0.2.1."),
            )
        })
    };

    let optional = |key: &str| Some(form.value(key)).filter(|text| !text.is_empty());
    let from = address("from")?;
    let service =
        optional("service").ok_or(("service", "Write the service, such as tcp/22.".to_owned()))?;

    let chain = form
        .value("chain")
        .parse()
        .map_err(|flaw: ruleset::Flaw| ("chain", flaw.to_string()))?;

    let to = address("to")?;
    let culprit = if from.is_ipv4() == to.is_ipv4() {
        "service"
    } else {
        "to"
    };

    let mut packet = Packet::to_service(chain, from, to, &service, now)
        .map_err(|flaw| (culprit, flaw.to_string()))?;
    let sport = optional("sport").map(|port| port.parse()).transpose();
    packet.sport = sport.map_err(|_| ("sport", "A port is a number up to 65535.".to_owned()))?;
    packet.in_interface = optional("in");
    packet.out_interface = optional("out");

    Ok(packet)
}

pub(crate) fn check(app: &mut App) {
    let now = app.now;
    app.rules.tracing.deciding = None;

    let (Some(draft), Some(firewall)) = (app.rules.draft.clone(), app.rules.firewall.clone())
    else {
        return;
    };

    let Some((_, form)) = app.form() else { return };
    match packet(form, now) {
        Ok(packet) => {
            if let Some(values) = rule_form::begin_check(app) {
                rules::compute(
                    app,
                    Task::Trace {
                        draft,
                        firewall,
                        packet: Box::new(packet),
                        values,
                    },
                );
            }
        }
        problem => drop(form.show_validation(problem)),
    }
}

pub(super) fn traced(app: &mut App, values: &FieldValues, outcome: Result<Trace, String>) {
    let Some(form) = rule_form::end_check(app, values) else {
        return;
    };

    let Some(trace) = form.show_validation(outcome.map_err(|problem| ("", problem))) else {
        return;
    };

    let may = |is_certain: bool| if is_certain { "" } else { "may " };
    for (verdict, step) in &trace.endings {
        let words = format!(
            "{}{verdict}, by {}",
            may(trace.enforced_verdict().is_some()),
            step.origin.title(&step.rule)
        );

        form.note.push((
            theme::for_action(&verdict.to_string()).patch(theme::STRONG),
            words,
        ));
    }

    if trace.audit {
        form.note.push((
            theme::WARNING,
            "In audit mode it is accepted all the same.".to_owned(),
        ));
    }

    for Step {
        chain,
        rule,
        origin,
        action,
        certain,
        ..
    } in &trace.steps
    {
        form.note.push((
            theme::PLAIN,
            format!(
                "  {chain}: {}: {}{action}",
                origin.title(rule),
                may(*certain)
            ),
        ));
    }

    form.note.push((
        theme::FAINT,
        "Bans, failsafe SSH and the path to the SMC are not traced.".to_owned(),
    ));

    let deciding = trace.endings.into_iter().next().map(|(_, step)| step);
    app.rules.tracing = Tracing {
        values: values.clone(),
        deciding,
    };
}

pub(crate) fn submit(app: &mut App) {
    if let Some(step) = app.rules.tracing.deciding.take() {
        app.close_form();
        rules::select(app, &step.origin, &step.rule, Some(&step.chain));
    }
}
