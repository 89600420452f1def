//! The `policy list`, `load`, `remove` and `explain` commands.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use space::{Handle, Policy, Question, Rule};

use crate::Output;
use crate::entries::{Coordination, Parameters};

/// Administration of a space's access rules, under the caller's own rights.
#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum PolicyCommand {
    /// Show the access rules, in order
    List,
    /// Add access rules, or replace them by id: all or none
    Load {
        /// A policy, or - for standard input
        file: PathBuf,
    },
    /// Remove access rules: all or none
    Remove {
        /// The rules' ids
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
    },
    /// Show which rules apply to an operation, and where the others stop
    Explain(Explain),
}

#[derive(Debug, clap::Args)]
pub struct Explain {
    /// Who asks, such as '[userId: eva, role: admin]'
    subject: String,
    /// write, read or take
    action: String,
    /// The container's name
    container: String,
    /// The type of an entry to decide on
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    #[command(flatten)]
    coordination: Coordination,
    /// The entry's value
    #[arg(long, value_name = "JSON")]
    value: Option<String>,
    #[command(flatten)]
    parameters: Parameters,
}

impl PolicyCommand {
    /// Runs the command on `space`, and prints its result.
    pub async fn run(self, space: &Handle, output: Output) -> anyhow::Result<()> {
        match self {
            Self::List => list(space, output).await,
            Self::Load { file } => load(&file, space, output).await,
            Self::Remove { ids } => {
                space.remove_rules(&ids).await?;
                output.report(&json!({ "removed": ids }), || {
                    format!("Removed {}.", ids.join(", "))
                })
            }
            Self::Explain(explain) => explain.run(space, output).await,
        }
    }
}

async fn list(space: &Handle, output: Output) -> anyhow::Result<()> {
    let policy = space.policy().await?;
    if policy.rules().is_empty() {
        crate::note("There is no access rule that you may read.");
    }

    let describe =
        |rule: &Rule| json!({ "id": rule.id(), "effect": rule.effect(), "text": rule.to_string() });
    let rules: Vec<Value> = policy.rules().iter().map(describe).collect();
    output.report(
        &json!({ "combine": policy.combine(), "rules": rules }),
        || &policy,
    )
}

async fn load(file: &Path, space: &Handle, output: Output) -> anyhow::Result<()> {
    let policy = read(file)?;
    let warnings = policy.warnings(&space.containers().await?);
    space.load_policy(&policy).await?;

    let ids: Vec<&str> = policy.rules().iter().map(Rule::id).collect();
    output.report(&json!({ "loaded": ids, "warnings": warnings }), || {
        format!(
            "{}Loaded {}.",
            warning_lines(&warnings),
            counted(ids.len(), "rule")
        )
    })
}

impl Explain {
    async fn run(self, space: &Handle, output: Output) -> anyhow::Result<()> {
        let mut question =
            Question::new(self.subject.parse()?, self.action.parse()?, self.container);
        question.context = self.parameters.context.into_iter().collect();

        let described = self.type_name.is_some() || self.value.is_some();
        let value = self.value.as_deref().unwrap_or("null");
        let entry = self
            .coordination
            .entry(self.type_name.unwrap_or_default(), value)?;
        let described = described || entry.key.is_some() || !entry.labels.is_empty();

        if described {
            question.entry = Some(entry);
        }
        let explanation = space.explain(&question).await?;
        output.report(&explanation, || &explanation)
    }
}

pub(crate) fn read(file: &Path) -> anyhow::Result<Policy> {
    let source = text::read(file)?;
    Ok(Policy::parse(&file.display().to_string(), &source)?)
}

pub(crate) fn warning_lines(warnings: &[String]) -> String {
    warnings
        .iter()
        .map(|warning| format!("warning: {warning}\n"))
        .collect()
}

/// Such as "1 rule" or "2 rules".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
