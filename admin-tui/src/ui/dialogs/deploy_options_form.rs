//! The form that sets a deployment's canaries and waves, and what offline hosts do.

use std::num::NonZeroUsize;
use std::sync::Arc;

use protocol::deploy::Options;

use crate::ui::action::Action;
use crate::ui::ids::FirewallId;
use crate::ui::widgets::{Field, FieldError, Form, list_items};
use crate::ui::{describe, theme};

/// The words for false and for true.
const CATCH_UP: [&str; 2] = ["stop it", "catch up"];
const KEEP_CONNECTIONS: [&str; 2] = ["end", "keep"];

pub(crate) struct DeployOptionsForm {
    pub(super) form: Form,
    /// The ids of the plan's firewalls, among which the canaries must be.
    targets: Arc<[String]>,
}

impl DeployOptionsForm {
    pub(super) fn new(options: &Options, targets: &[FirewallId]) -> Self {
        let targets: Arc<[String]> = targets.iter().map(FirewallId::to_string).collect();
        let wave_size = options.wave_size.map(|size| size.to_string());
        let soak = match options.soak_seconds {
            0 => String::new(),
            seconds => format!("{seconds}s"),
        };

        let fields = vec![
            Field::new(
                "canary",
                "Canaries",
                "These go first, as a wave of their own",
            )
            .placeholder("none")
            .list(targets.clone())
            .with_text(&options.canary.join(", ")),
            Field::new("size", "Wave size", "The most firewalls at a time")
                .placeholder("all")
                .with_text(&wave_size.unwrap_or_default()),
            Field::new(
                "soak",
                "Soak",
                "How long a wave must stay healthy, such as 5m",
            )
            .placeholder("none")
            .with_text(&soak),
            Field::new(
                "offline",
                "Offline hosts",
                "They stop the deployment, or get it when they return",
            )
            .choice(CATCH_UP)
            .with_text(CATCH_UP[usize::from(options.catch_up)]),
            Field::new("open", "Connections", "Open ones that the new rules refuse")
                .choice(KEEP_CONNECTIONS)
                .with_text(KEEP_CONNECTIONS[usize::from(options.keep_connections)]),
        ];

        Self {
            form: Form::new("How to deploy", "keep", fields),
            targets,
        }
    }

    /// The options that the form stands for. The note says what they mean, or what is wrong.
    pub(super) fn validate(&mut self) -> Option<Options> {
        let options = self.form.show_validation(self.parse())?;
        let summary = format!("✓ {}", describe::deploy_options(&options));
        self.form.note = vec![(theme::GOOD, summary)];
        Some(options)
    }

    pub(super) fn submit(&mut self) -> Vec<Action> {
        match self.validate() {
            Some(options) => vec![Action::SetDeployOptions(options), Action::CloseForm],
            None => Vec::new(),
        }
    }

    fn parse(&self) -> Result<Options, FieldError> {
        let canary = self.form.value("canary");
        let canary: Vec<String> = list_items(&canary).into_iter().map(String::from).collect();
        if let Some(unknown) = canary.iter().find(|id| !self.targets.contains(id)) {
            return Err(FieldError::new(
                "canary",
                format!("{unknown} is not in this plan."),
            ));
        }

        let wave_size = self.form.optional_value("size");
        let wave_size = wave_size
            .map(|size| size.parse::<NonZeroUsize>())
            .transpose()
            .map_err(|_| FieldError::new("size", "Write a number from 1 up."))?;

        let soak = self.form.optional_value("soak");
        let soak = soak
            .map(|soak| humantime::parse_duration(&soak))
            .transpose()
            .map_err(|_| FieldError::new("soak", "Write a time such as 30s or 5m."))?;

        Ok(Options {
            canary,
            wave_size: wave_size.map(usize::from),
            soak_seconds: soak.map_or(0, |soak| soak.as_secs()),
            catch_up: self.parse_switch("offline", CATCH_UP)?,
            keep_connections: self.parse_switch("open", KEEP_CONNECTIONS)?,
        })
    }

    fn parse_switch(&self, key: &str, [off, on]: [&str; 2]) -> Result<bool, FieldError> {
        match self.form.value(key) {
            text if text == off => Ok(false),
            text if text == on => Ok(true),
            _ => Err(FieldError::new(key, format!("Choose `{off}` or `{on}`."))),
        }
    }
}
