//! The `policy check` command.

use std::path::PathBuf;

use serde_json::{Value, json};
use space::{CaseReport, ContainerSpec};

use crate::policy::{counted, read, warning_lines};
use crate::{Output, Reported};

/// Checks a policy file, and runs its permit and deny cases.
#[derive(Debug, clap::Args)]
pub struct PolicyCheck {
    /// A policy, or - for standard input
    file: PathBuf,
    /// The cases to run [default: NAME.cases.toml beside NAME.policy, if there is one]
    #[arg(long, value_name = "FILE")]
    cases: Option<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl PolicyCheck {
    /// Runs the check and prints its result. `containers` are those of the space that the policy is
    /// meant for. A failed check gives the error [`Reported`].
    pub async fn run(self, containers: &[ContainerSpec], output: Output) -> anyhow::Result<()> {
        let policy = read(&self.file)?;
        let beside = || Some(self.file.with_extension("cases.toml")).filter(|path| path.exists());
        let report = match self.cases.clone().or_else(beside) {
            Some(file) => {
                let name = file.display().to_string();
                let source = text::read(&file)?;
                policy.run_cases(&name, &source, containers).await?
            }
            None => CaseReport::default(),
        };

        let builtin = [ContainerSpec::standard(space::POLICY)];
        let warnings = policy.warnings(&[containers, &report.containers, &builtin].concat());
        let failed: Vec<Value> = (report.failed.iter())
            .map(|(name, explanation)| json!({ "name": name, "explanation": explanation }))
            .collect();
        let rules = policy.rules().len();
        let result = json!({
            "rules": rules, "warnings": warnings, "passed": report.passed, "failed": failed,
        });

        output.report(&result, || describe(rules, &warnings, &report))?;
        let passes = failed.is_empty() && (warnings.is_empty() || !self.strict);
        if passes { Ok(()) } else { Err(Reported.into()) }
    }
}

fn describe(rules: usize, warnings: &[String], report: &CaseReport) -> String {
    let failures: String = (report.failed.iter())
        .map(|(name, explanation)| format!("failed: {name}: the decision is {explanation}"))
        .collect();
    format!(
        "{}{failures}{}, {}; {} passed, {} failed.",
        warning_lines(warnings),
        counted(rules, "rule"),
        counted(warnings.len(), "warning"),
        counted(report.passed, "case"),
        report.failed.len(),
    )
}
