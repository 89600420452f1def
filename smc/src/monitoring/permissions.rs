//! What the caller may do, found by asking the policy about a typical case of each thing.

use protocol::configure::ConfigureRequest;
use protocol::container as c;
use protocol::deploy::DeployRequest;
use protocol::monitor::{MonitorRequest, Permission};
use serde_json::json;
use space::service::{Call, REQUESTS};
use space::{Action, Attributes, Effect, Entry, POLICY, Query, Question, Result};

use crate::model::records::Registration;
use crate::model::store;

/// What it is called, the request that it takes, and the access that its service then needs.
const CASES: [(&str, Option<&str>, Action, &str); 10] = [
    (
        "see events",
        Some(MonitorRequest::TYPE),
        Action::Read,
        c::EVENTS,
    ),
    (
        "edit rules",
        Some(ConfigureRequest::TYPE),
        Action::Write,
        c::CONFIGS,
    ),
    (
        "edit groups",
        Some(ConfigureRequest::TYPE),
        Action::Write,
        c::GROUPS,
    ),
    (
        "register firewalls and set labels",
        Some(ConfigureRequest::TYPE),
        Action::Write,
        c::FIREWALLS,
    ),
    (
        "deploy and roll back",
        Some(DeployRequest::TYPE),
        Action::Write,
        c::DEPLOYMENTS,
    ),
    (
        "approve",
        Some(DeployRequest::TYPE),
        Action::Write,
        c::APPROVALS,
    ),
    ("ban", Some(DeployRequest::TYPE), Action::Write, c::BANS),
    (
        "read the audit trail",
        Some(MonitorRequest::TYPE),
        Action::Read,
        c::AUDIT,
    ),
    ("read the policy", None, Action::Read, POLICY),
    ("change the policy", None, Action::Write, POLICY),
];

pub(super) async fn of(call: &Call) -> Result<Vec<Permission>> {
    let Call {
        caller, records, ..
    } = call;
    let local = Attributes::new()
        .with("localAccess", "delegation")
        .with("trustedNode", "true");
    let delegated = caller.iter().fold(local, |all, (name, value)| {
        all.with(format!("DA.{name}"), value)
    });

    let configured = call
        .space
        .peek(c::CONFIGS, &"query(limit 1)".parse()?, space::Timeout::ZERO)
        .await?;

    let registered = store::select::<Registration>(&call.space, Query::all())
        .await?
        .into_iter()
        .map(|host| host.id);

    let firewall = configured
        .iter()
        .filter_map(|entry| entry.key.clone())
        .chain(registered)
        .next()
        .unwrap_or_default();

    let sample = json!({"organisation": caller.values("affiliation").first(), "source": firewall});
    let mut permissions = Vec::new();
    for (what, request, action, container) in CASES {
        let mut access = Question::new(
            if request.is_some() {
                delegated.clone()
            } else {
                caller.clone()
            },
            action,
            container,
        );
        access.entry = Some(Entry::new("sample", sample.clone()).with_key(&firewall));

        let asking = request.map(|request| {
            let mut asking = Question::new(caller.clone(), Action::Write, REQUESTS);
            asking.entry = Some(Entry::new(request, json!({})));
            asking
        });

        let mut allowed = true;
        for question in asking.into_iter().chain([access]) {
            allowed &= records.explain(&question).await?.decision == Some(Effect::Permit);
        }

        permissions.push(Permission {
            what: what.to_owned(),
            allowed,
        });
    }

    Ok(permissions)
}
