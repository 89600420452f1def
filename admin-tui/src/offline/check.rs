//! `admin-tui check`: finds mistakes in a configuration folder, and proves its tests.

use std::fmt::Write;
use std::path::PathBuf;

use console::{Output, Reported};
use jiff::Timestamp;
use ruleset::Errors;
use ruleset::analysis::{self, Finding, Severity};
use serde_json::json;

use crate::client::wording::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration folder
    dir: PathBuf,
    /// Take warnings for errors
    #[arg(long)]
    strict: bool,
    /// Judge the rules as of this time, such as 2030-01-31T18:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
}

impl Arguments {
    pub(super) fn run(self, output: Output) -> anyhow::Result<()> {
        let (config, resolved) = match super::load(&self.dir) {
            Ok(loaded) => loaded,
            Err(error) if output.json => {
                output.report(&json!({ "findings": as_findings(&error) }), String::new)?;
                return Err(error);
            }
            Err(error) => return Err(error),
        };

        let mut findings =
            analysis::check(&config, &resolved, self.at.unwrap_or_else(Timestamp::now));
        if self.strict {
            for finding in &mut findings {
                finding.severity = Severity::Error;
            }
        }

        let errors = findings
            .iter()
            .filter(|finding| finding.severity == Severity::Error)
            .count();

        output.report(&json!({ "findings": findings }), || {
            let mut text = String::new();
            for finding in &findings {
                let _ = writeln!(text, "{finding}");
            }

            let checked = counted(resolved.firewalls.len(), "firewall");
            let warnings = counted(findings.len() - errors, "warning");
            text + &format!(
                "{checked} checked: {}, {warnings}",
                counted(errors, "error")
            )
        })?;

        if errors == 0 {
            Ok(())
        } else {
            Err(Reported.into())
        }
    }
}

/// Why a folder cannot be loaded, in the form that `--json` gives findings.
fn as_findings(error: &anyhow::Error) -> Vec<Finding> {
    let Some(errors) = error.downcast_ref::<Errors>() else {
        return vec![Finding::invalid(format!("{error:#}"))];
    };

    let finding = |diagnostic: &text::Diagnostic| {
        let mut finding = Finding::invalid(wording::diagnostic(diagnostic));
        finding.file = Some(diagnostic.file().into());
        finding.line = Some(diagnostic.line());
        finding
    };

    errors.diagnostics().iter().map(finding).collect()
}
