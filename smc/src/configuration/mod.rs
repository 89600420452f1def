//! The configuration service.

mod history;
mod plan;
mod pull;
mod push;
mod registration;
mod retention;
mod warnings;

use protocol::configure::ConfigureRequest;
use serde_json::Value;
use space::service::{self, Call};
use space::{Error, Handle, Result};

pub(crate) use self::registration::{register_firewall, unregister};
pub(crate) use self::retention::prune_history;
use crate::model::store;
use crate::model::view::OrganisationView;

const CONCURRENCY: usize = 64;

pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, ConfigureRequest::TYPE, CONCURRENCY, answer).await
}

async fn answer(call: Call, request: ConfigureRequest) -> Result<Value> {
    let view = |named: &Option<String>| OrganisationView::of(&call, named.clone());
    match request {
        ConfigureRequest::Push(push) => {
            store::json(push::push(&view(&push.organisation)?, push).await)
        }
        ConfigureRequest::Pull(pull) => store::json(pull::pull(&view(&pull.organisation)?).await),
        ConfigureRequest::Selection(selection) => {
            store::json(plan::plan(&view(&selection.organisation)?, &selection).await)
        }
        ConfigureRequest::GetHistory(request) => {
            store::json(history::history(&view(&request.organisation)?, &request).await)
        }
        ConfigureRequest::Register(request) => {
            store::json(register_firewall(&view(&request.organisation)?, request).await)
        }
        ConfigureRequest::Unregister(request) => {
            let author = call.caller.user_id().unwrap_or_default();
            store::json(unregister(&call.space, &call.records, author, &request.firewall).await)
        }
    }
}
