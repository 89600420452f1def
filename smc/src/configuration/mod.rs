//! The configuration service.

mod hazards;
mod history;
mod membership;
mod plan;
mod push;
mod retention;
mod revise;
mod sources;

use protocol::configure::ConfigureRequest;
use serde_json::Value;
use space::service::{self, Call};
use space::{Error, Handle, Result};

pub(crate) use self::history::visible_part;
pub(crate) use self::membership::{register, unregister};
pub(crate) use self::plan::moves;
pub(crate) use self::retention::bound_history;
use crate::identity::check_name;
use crate::store::{self, Counter, organisation_of};

const CONCURRENCY: usize = 64;
const REVISION: &str = "revision";

/// Someone at work on one organisation's configuration.
pub(crate) struct Editor {
    /// Access on their behalf.
    pub(crate) space: Handle,
    /// The service's own access.
    pub(crate) records: Handle,
    pub(crate) organisation: String,
    pub(crate) author: String,
}

pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, ConfigureRequest::TYPE, CONCURRENCY, answer).await
}

async fn answer(call: Call, request: ConfigureRequest) -> Result<Value> {
    let editor = |named: &Option<String>| Editor::of(&call, named.clone());
    match request {
        ConfigureRequest::Push(push) => {
            store::json(push::push(&editor(&push.organisation)?, push).await)
        }
        ConfigureRequest::Pull(pull) => {
            store::json(sources::pull(&editor(&pull.organisation)?).await)
        }
        ConfigureRequest::Selection(selection) => {
            store::json(plan::plan(&editor(&selection.organisation)?, &selection).await)
        }
        ConfigureRequest::GetHistory(request) => {
            store::json(history::history(&editor(&request.organisation)?, &request).await)
        }
        ConfigureRequest::Register(request) => {
            store::json(register(&editor(&request.organisation)?, request).await)
        }
        ConfigureRequest::Unregister(request) => {
            let author = call.caller.user_id().unwrap_or_default();
            store::json(unregister(&call.space, &call.records, author, &request.firewall).await)
        }
    }
}

impl Editor {
    pub(crate) fn of(call: &Call, organisation: Option<String>) -> Result<Self> {
        Ok(Self {
            space: call.space.clone(),
            records: call.records.clone(),
            organisation: organisation_of(&call.caller, organisation)?,
            author: call.caller.user_id().unwrap_or_default().to_owned(),
        })
    }

    /// The SMC's own operator.
    pub(crate) fn local(system: Handle, organisation: &str) -> Result<Self> {
        check_name("an organisation", organisation)?;
        Ok(Self {
            space: system.clone(),
            records: system,
            organisation: organisation.to_owned(),
            author: "system".to_owned(),
        })
    }

    /// Waits for the organisation's other changes, and holds further ones off until this one commits.
    pub(crate) async fn take_turn(&self) -> Result<Counter> {
        Counter::hold(&self.records, &self.organisation, REVISION).await
    }
}
