//! Permit and deny cases, kept in a TOML file beside a policy.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::policy::{Action, Effect, Explanation, Policy, Question};
use crate::{Attributes, ContainerSpec, Entry, Result, Space, Timeout};

/// A file of cases.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cases {
    /// Containers beyond the application's own.
    #[serde(default)]
    containers: Vec<String>,
    /// What containers hold beforehand, for conditions.
    #[serde(default)]
    given: BTreeMap<String, Vec<Sample>>,
    case: Vec<Case>,
}

/// One operation, and the decision that is expected on it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    subject: String,
    action: Action,
    container: String,
    #[serde(default)]
    entry: Sample,
    #[serde(default)]
    context: BTreeMap<String, String>,
    expect: Effect,
}

/// An entry as the file writes it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Sample {
    #[serde(rename = "type")]
    type_name: String,
    key: Option<String>,
    labels: Vec<String>,
    value: Value,
}

impl From<Sample> for Entry {
    fn from(sample: Sample) -> Self {
        let mut entry = Self::new(sample.type_name, sample.value);
        entry.key = sample.key;
        entry.labels = sample.labels;
        entry
    }
}

/// How a policy fared against its cases.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CaseReport {
    /// How many cases were decided as expected.
    pub passed: usize,
    /// Each failed case's name, with how it was decided.
    pub failed: Vec<(String, Explanation)>,
    /// The containers that the cases ran with.
    #[serde(skip)]
    pub containers: Vec<ContainerSpec>,
}

impl Policy {
    /// Decides each case in the TOML text `source`, in a scratch space that has this policy and
    /// `containers`. `file` names the text in errors.
    pub async fn run_cases(
        &self,
        file: &str,
        source: &str,
        containers: &[ContainerSpec],
    ) -> Result<CaseReport> {
        let cases: Cases = text::from_toml(file, source)?;
        let space = Space::builder().open()?;
        let system = space.system();

        let extra = cases.containers.into_iter().map(ContainerSpec::standard);
        for spec in containers.iter().cloned().chain(extra) {
            space.ensure_container(spec).await?;
        }

        system.load_policy(self).await?;

        for (container, samples) in cases.given {
            let entries = samples.into_iter().map(Entry::from);
            system.write(&container, entries, Timeout::ZERO).await?;
        }

        let mut report = CaseReport {
            containers: system.containers().await?,
            ..CaseReport::default()
        };

        for case in cases.case {
            let mut question = Question::new(case.subject.parse()?, case.action, case.container);
            question.entry = Some(case.entry.into());
            question.context = Attributes::from_iter(case.context);

            let explanation = system.explain(&question).await?;
            if explanation.decision == Some(case.expect) {
                report.passed += 1;
            } else {
                report.failed.push((case.name, explanation));
            }
        }

        Ok(report)
    }
}
