//! The form that bans an address.

use std::net::IpAddr;

use protocol::deploy::SetBan;

use crate::client::wording::{counted, short_list};
use crate::ui::action::{Action, Confirmation};
use crate::ui::context::Context;
use crate::ui::message::Change;
use crate::ui::widgets::{Field, FieldError, Form, Text};
use crate::ui::{describe, theme};

pub(crate) struct BanForm {
    pub(super) form: Form,
}

impl BanForm {
    pub(super) fn new(address: Option<IpAddr>, reason: &str) -> Self {
        let address = address.map(|address| address.to_string());
        let fields = vec![
            Field::new(
                "address",
                "Address",
                "An address, or a network such as 192.0.2.0/24",
            )
            .with_text(&address.unwrap_or_default()),
            Field::new("for", "For", "Such as 10m, 1h or 7d")
                .choice(["1h", "24h", "7d", "ever", "10m"]),
            Field::new(
                "reason",
                "Reason",
                "For the list of bans and the audit trail",
            )
            .with_text(reason),
        ];

        Self {
            form: Form::new("Ban", "ban", fields),
        }
    }

    /// The request that the form stands for. The note says what it would do, or what is wrong.
    pub(super) fn validate(&mut self, context: &Context) -> Option<SetBan> {
        let ban = self.form.show_validation(self.parse(context))?;
        self.form.note = self.describe(&ban, context);
        Some(ban)
    }

    pub(super) fn submit(&mut self, context: &Context) -> Vec<Action> {
        let Some(ban) = self.validate(context) else {
            return Vec::new();
        };

        vec![Action::Confirm(Confirmation {
            title: format!("Ban {}?", describe::network(ban.address)),
            text: self.form.note.clone(),
            yes_label: "ban",
            on_yes: vec![Action::SetFormBusy, Action::Change(Change::Ban(ban))],
        })]
    }

    fn parse(&self, context: &Context) -> Result<SetBan, FieldError> {
        let address = console::parse_network(&self.form.value("address"))
            .map_err(|advice| FieldError::new("address", advice))?;

        let seconds = match self.form.value("for").as_str() {
            "ever" => None,
            text => match humantime::parse_duration(text) {
                Ok(duration) if duration.as_secs() > 0 => Some(duration.as_secs()),
                _ => {
                    return Err(FieldError::new(
                        "for",
                        "Write a time such as 1h, or `ever`.",
                    ));
                }
            },
        };

        Ok(SetBan {
            organisation: context.session.organisation_for_request(),
            address,
            lift: false,
            force: false,
            seconds,
            reason: self.form.value("reason"),
        })
    }

    fn describe(&self, ban: &SetBan, context: &Context) -> Text {
        let mut affected = 0;
        let mut covered = Vec::new();
        for firewall in context.fleet.all() {
            if !context.session.acts_for(&firewall.organisation) {
                continue;
            }

            affected += 1;
            if firewall
                .addresses
                .iter()
                .any(|own| ban.address.contains(own))
            {
                covered.push(&firewall.id);
            }
        }

        let duration = match ban.seconds {
            Some(_) => format!("for {}", self.form.value("for")),
            None => "until it is lifted".to_owned(),
        };
        let effect = format!(
            "On {}: drop all traffic from {} {duration}, open connections too.",
            counted(affected, "firewall"),
            describe::network(ban.address)
        );

        let mut text = vec![(theme::PLAIN, effect)];
        if !covered.is_empty() {
            let warning = format!("! That covers your own {}.", short_list(&covered));
            text.push((theme::BAD, warning));
        }
        text
    }
}
