//! The configuration service: what should run on each firewall, and how that differs from what
//! does.
//!
//! Each request has a file: [`push`], [`pull`], [`plan`], [`history`] and [`registration`].

mod history;
mod merge;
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

pub(crate) use self::registration::{register_firewall, unregister_firewall};
pub(crate) use self::retention::prune_history;
use crate::model::ids::{FirewallId, UserId};
use crate::model::json::to_json;
use crate::model::view::OrganisationView;

/// How many requests are worked on at once.
const CONCURRENCY: usize = 64;

/// Declares the service, and returns the task that answers its requests.
pub(crate) async fn serve(space: &Handle) -> Result<impl Future<Output = Error> + use<>> {
    service::serve(space, ConfigureRequest::TYPE, CONCURRENCY, answer).await
}

async fn answer(call: Call, request: ConfigureRequest) -> Result<Value> {
    let view_of = |named: &Option<String>| OrganisationView::of(&call, named.as_deref());
    match request {
        ConfigureRequest::Push(request) => {
            let view = view_of(&request.organisation)?;
            to_json(push::push(&view, request).await?)
        }
        ConfigureRequest::Pull(request) => {
            let view = view_of(&request.organisation)?;
            to_json(pull::pull(&view).await?)
        }
        ConfigureRequest::Selection(selection) => {
            let view = view_of(&selection.organisation)?;
            to_json(plan::plan(&view, &selection).await?)
        }
        ConfigureRequest::GetHistory(request) => {
            let view = view_of(&request.organisation)?;
            to_json(history::history(&view, &request).await?)
        }
        ConfigureRequest::Register(request) => {
            let view = view_of(&request.organisation)?;
            to_json(register_firewall(&view, request).await?)
        }
        ConfigureRequest::Unregister(request) => {
            let author = UserId::of(&call.caller);
            let id = FirewallId::new(request.firewall);
            unregister_firewall(&call.space, &call.records, author, &id).await?;
            Ok(Value::Null)
        }
    }
}
