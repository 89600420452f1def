//! The form that traces a packet through the draft's rules, as it is typed.

use std::net::IpAddr;

use jiff::Timestamp;

use ruleset::{Packet, Step, Trace};

use super::pending_check::PendingCheck;
use crate::client::wording;
use crate::ui::action::{Action, RuleRef};
use crate::ui::context::Context;
use crate::ui::draft::{FieldValues, Task};
use crate::ui::theme;
use crate::ui::widgets::{Field, FieldError, Form, Text};

pub(crate) struct TraceForm {
    pub(super) form: Form,
    check: PendingCheck,
    /// The step that decides the packet in the form, once it is traced.
    deciding_step: Option<Step>,
}

impl TraceForm {
    pub(super) fn new(values: &FieldValues, context: &Context) -> Option<Self> {
        let id = &context.editing.listing.as_ref()?.firewall;
        let own_address = context
            .fleet
            .find(id)
            .and_then(|firewall| firewall.addresses.first())
            .map(IpAddr::to_string);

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
            .with_text(&own_address.unwrap_or_default()),
            Field::new("chain", "Chain", "To this host, through it, or from it")
                .choice(["input", "forward", "output"]),
            Field::new("in", "In", "The interface on which it arrives").placeholder("unknown"),
            Field::new("out", "Out", "The interface by which it leaves").placeholder("unknown"),
            Field::new("sport", "Source port", "A number").placeholder("unknown"),
        ];

        let title = format!("Trace a new connection through {id}");
        let mut form = Form::new(title, "go to the rule", fields);
        for (key, text) in values {
            form.set(key, text);
        }

        Some(Self {
            form,
            check: PendingCheck::default(),
            deciding_step: None,
        })
    }

    /// Starts a trace of the packet, or says what is missing.
    pub(super) fn validate(&mut self, context: &Context) -> Vec<Action> {
        self.deciding_step = None;

        let editing = &context.editing;
        let (Some(draft), Some(firewall)) = (&editing.draft, &editing.firewall) else {
            return Vec::new();
        };

        let packet = match parse_packet(&self.form, context.now) {
            Ok(packet) => packet,
            Err(error) => {
                self.form.show_error(error);
                return Vec::new();
            }
        };

        let Some(values) = self.check.start(&self.form) else {
            return Vec::new();
        };
        vec![Action::Compute(Task::Trace {
            draft: draft.clone(),
            firewall: firewall.clone(),
            packet: Box::new(packet),
            values,
        })]
    }

    pub(crate) fn on_traced(
        &mut self,
        values: FieldValues,
        outcome: Result<Trace, String>,
        context: &Context,
    ) -> Vec<Action> {
        if !self.check.finish(&self.form, &values) {
            return self.validate(context);
        }

        let outcome = outcome.map_err(|message| FieldError::new("", message));
        let Some(trace) = self.form.show_validation(outcome) else {
            return Vec::new();
        };

        self.form.note = trace_text(&trace);
        self.deciding_step = trace.endings.into_iter().next().map(|(_, step)| step);
        vec![Action::RememberTrace(values)]
    }

    pub(super) fn submit(&mut self) -> Vec<Action> {
        let Some(step) = self.deciding_step.take() else {
            return Vec::new();
        };

        let rule = RuleRef {
            origin: step.origin,
            name: step.rule,
            chain: Some(step.chain),
        };
        vec![Action::CloseForm, Action::SelectRule(rule)]
    }
}

fn parse_packet(form: &Form, now: Timestamp) -> Result<Packet, FieldError> {
    let parse_address = |key: &str| {
        let advice = format!("Write the `{key}` address, such as 192.0.2.1.");
        let address = form.value(key).parse::<IpAddr>();
        address.map_err(|_| FieldError::new(key, advice))
    };

    let from = parse_address("from")?;
    let service = form
        .optional_value("service")
        .ok_or_else(|| FieldError::new("service", "Write the service, such as tcp/22."))?;
    let chain = form
        .value("chain")
        .parse()
        .map_err(|flaw: ruleset::Flaw| FieldError::new("chain", flaw))?;
    let to = parse_address("to")?;

    let field_at_fault = if from.is_ipv4() == to.is_ipv4() {
        "service"
    } else {
        "to"
    };
    let mut packet = Packet::to_service(chain, from, to, &service, now)
        .map_err(|flaw| FieldError::new(field_at_fault, flaw))?;

    if let Some(port) = form.optional_value("sport") {
        let invalid = |_| FieldError::new("sport", "A port is a number up to 65535.");
        packet.sport = Some(port.parse().map_err(invalid)?);
    }
    packet.in_interface = form.optional_value("in");
    packet.out_interface = form.optional_value("out");

    Ok(packet)
}

/// The verdicts, and then each step on the way to them.
fn trace_text(trace: &Trace) -> Text {
    let mut text = Text::new();

    let may = if trace.enforced_verdict().is_some() {
        ""
    } else {
        "may "
    };
    for (verdict, step) in &trace.endings {
        let style = theme::for_action(&verdict.to_string()).patch(theme::STRONG);
        let rule = step.origin.title(&step.rule);
        text.push((style, format!("{may}{verdict}, by {rule}")));
    }
    if trace.audit {
        let warning = "In audit mode it is accepted all the same.";
        text.push((theme::WARNING, warning.to_owned()));
    }

    for step in &trace.steps {
        text.push((theme::PLAIN, wording::trace_step(step)));
    }

    let caveat = "Bans, failsafe SSH and the path to the SMC are not traced.";
    text.push((theme::FAINT, caveat.to_owned()));
    text
}
