//! What the caller may do, found by asking the policy about a typical case of each task.

use protocol::configure::ConfigureRequest;
use protocol::container as c;
use protocol::deploy::DeployRequest;
use protocol::monitor::{MonitorRequest, Permission};
use serde_json::json;
use space::service::{Call, REQUESTS};
use space::{Action, Attributes, Effect, Entry, POLICY, Query, Question, Result, Timeout};

use crate::model::records::Registration;
use crate::model::store;

/// Something that an admin may or may not be allowed to do.
struct Task {
    what: &'static str,
    /// The type of the request that it takes. With `None`, the caller acts directly.
    request: Option<&'static str>,
    /// The access that it then needs.
    action: Action,
    container: &'static str,
}

const CONFIGURE: Option<&str> = Some(ConfigureRequest::TYPE);
const DEPLOY: Option<&str> = Some(DeployRequest::TYPE);
const MONITOR: Option<&str> = Some(MonitorRequest::TYPE);

#[rustfmt::skip]
const TASKS: [Task; 10] = [
    Task::new("see events", MONITOR, Action::Read, c::EVENTS),
    Task::new("edit rules", CONFIGURE, Action::Write, c::CONFIGS),
    Task::new("edit groups", CONFIGURE, Action::Write, c::GROUPS),
    Task::new("register firewalls and set labels", CONFIGURE, Action::Write, c::FIREWALLS),
    Task::new("deploy and roll back", DEPLOY, Action::Write, c::DEPLOYMENTS),
    Task::new("approve", DEPLOY, Action::Write, c::APPROVALS),
    Task::new("ban", DEPLOY, Action::Write, c::BANS),
    Task::new("read the audit trail", MONITOR, Action::Read, c::AUDIT),
    Task::new("read the policy", None, Action::Read, POLICY),
    Task::new("change the policy", None, Action::Write, POLICY),
];

pub(super) async fn of(call: &Call) -> Result<Vec<Permission>> {
    let sample = sample_entry(call).await?;

    let mut permissions = Vec::new();
    for task in TASKS {
        let mut allowed = true;
        for question in task.questions(&call.caller, &sample) {
            allowed &= call.records.explain(&question).await?.decision == Some(Effect::Permit);
        }

        permissions.push(Permission {
            what: task.what.to_owned(),
            allowed,
        });
    }

    Ok(permissions)
}

/// An entry about a firewall that the caller can see, and of the caller's organisation.
async fn sample_entry(call: &Call) -> Result<Entry> {
    let first = "query(limit 1)".parse()?;
    let configured = call.space.peek(c::CONFIGS, &first, Timeout::ZERO).await?;
    let registered = store::select::<Registration>(&call.space, Query::all()).await?;

    let firewall = configured
        .iter()
        .find_map(|entry| entry.key.as_deref())
        .or(registered.first().map(|host| host.id.as_str()))
        .unwrap_or_default();
    let organisation = call.caller.values("affiliation").first();

    let value = json!({"organisation": organisation, "source": firewall});
    Ok(Entry::new("sample", value).with_key(firewall))
}

impl Task {
    const fn new(
        what: &'static str,
        request: Option<&'static str>,
        action: Action,
        container: &'static str,
    ) -> Self {
        Self {
            what,
            request,
            action,
            container,
        }
    }

    /// What the policy must permit: the request, if the task takes one, and then the access.
    fn questions(&self, caller: &Attributes, sample: &Entry) -> Vec<Question> {
        let mut questions = Vec::new();
        let mut subject = caller.clone();
        if let Some(request) = self.request {
            let mut asking = Question::new(caller.clone(), Action::Write, REQUESTS);
            asking.entry = Some(Entry::new(request, json!({})));
            questions.push(asking);
            subject = delegated(caller);
        }

        let mut access = Question::new(subject, self.action, self.container);
        access.entry = Some(sample.clone());
        questions.push(access);

        questions
    }
}

/// The subject that a local service has when it acts on the caller's behalf.
fn delegated(caller: &Attributes) -> Attributes {
    let mut subject = Attributes::new()
        .with("localAccess", "delegation")
        .with("trustedNode", "true");
    for (name, value) in caller.iter() {
        subject = subject.with(format!("DA.{name}"), value);
    }

    subject
}
