//! Installs the default policy and brings it up to date, without undoing what the operator has
//! done to it.

use std::collections::BTreeMap;

use protocol::container::SERVER;
use serde::{Deserialize, Serialize};
use space::{Handle, Policy, Result, Rule};

use crate::model::store::{self, record};

const DEFAULT_POLICY: &str = include_str!("../../../policies/smc.policy");
const KEY: &str = "shipped";

/// The default rules as they were when they were last installed, by id.
#[derive(Serialize, Deserialize)]
struct InstalledDefaults {
    release: String,
    rules: BTreeMap<String, String>,
}
record!(InstalledDefaults: SERVER, "shipped", key &'static str = |_this| KEY);

/// The default policy of this release.
pub(crate) fn load() -> Result<Policy> {
    Ok(Policy::parse("smc.policy", DEFAULT_POLICY)?)
}

/// Loads the default policy into a new SMC.
pub(crate) async fn install(system: &Handle, policy: &Policy) -> Result<()> {
    system.load_policy(policy).await?;
    remember(system, policy).await
}

/// Adds the default rules that are new, and replaces those that the operator has not changed. An
/// SMC that began with a policy of its own is left alone. Returns a line for each step.
pub(crate) async fn upgrade(system: &Handle, policy: &Policy) -> Result<Vec<String>> {
    let Some(InstalledDefaults { rules: before, .. }) = store::get(system, &KEY).await? else {
        return Ok(Vec::new());
    };

    let current = texts(&system.policy().await?);
    let differing = policy.only(|rule| before.get(rule.id()) != Some(&rule.to_string()));
    let is_untouched = |rule: &Rule| current.get(rule.id()) == before.get(rule.id());

    let mut steps = Vec::new();
    for rule in differing.rules() {
        let id = rule.id();
        steps.push(if !is_untouched(rule) {
            format!(
                "kept your version, or removal, of the access rule {id}, whose default has changed"
            )
        } else if before.contains_key(id) {
            format!("updated the access rule {id}")
        } else {
            format!("added the access rule {id}")
        });
    }

    if !steps.is_empty() {
        system.load_policy(&differing.only(is_untouched)).await?;
        remember(system, policy).await?;
    }

    Ok(steps)
}

/// Stores the default rules, so that a later upgrade can tell which the operator has changed.
async fn remember(system: &Handle, policy: &Policy) -> Result<()> {
    let installed = InstalledDefaults {
        release: env!("CARGO_PKG_VERSION").to_owned(),
        rules: texts(policy),
    };
    store::put(system, &installed).await
}

/// Each rule's text, by its id.
fn texts(policy: &Policy) -> BTreeMap<String, String> {
    policy
        .rules()
        .iter()
        .map(|rule| (rule.id().to_owned(), rule.to_string()))
        .collect()
}

#[cfg(test)]
mod tests {
    use space::{ContainerSpec, Space};

    use super::*;

    fn policy(rules: &[(&str, &str)]) -> Policy {
        let rule = |(id, role): &(&str, &str)| {
            format!("RULE {id} SUBJECTS: [role: {role}] EFFECT: PERMIT\n")
        };
        Policy::parse("test", &rules.iter().map(rule).collect::<String>()).unwrap()
    }

    #[tokio::test]
    async fn an_upgrade_keeps_edits_and_removals() {
        let system = Space::builder().open().unwrap().system();
        system
            .create_container(ContainerSpec::standard(SERVER))
            .await
            .unwrap();

        install(
            &system,
            &policy(&[("plain", "a"), ("edited", "a"), ("removed", "a")]),
        )
        .await
        .unwrap();

        system
            .load_policy(&policy(&[("edited", "mine")]))
            .await
            .unwrap();
        system.remove_rules(&["removed".into()]).await.unwrap();

        let next = policy(&[
            ("plain", "b"),
            ("edited", "b"),
            ("removed", "b"),
            ("new", "b"),
        ]);
        assert_eq!(upgrade(&system, &next).await.unwrap().len(), 4);

        assert_eq!(
            system.policy().await.unwrap(),
            policy(&[("plain", "b"), ("edited", "mine"), ("new", "b")])
        );
        assert!(upgrade(&system, &next).await.unwrap().is_empty());
    }
}
