//! How local commands reach a running agent.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use protocol::agent::Status;
use serde::{Deserialize, Serialize};
use space::net::Link;
use space::service::new_id;
use space::{Entry, Query, Timeout};

use crate::local_space::CONTROL;

/// A file, so that it outlasts the agent.
pub(crate) const SUSPENDED: &str = "suspended";
/// Asks the agent to look at that file, and to answer with a [`AgentStatus`] under the same label.
pub(crate) const QUESTION: &str = "question";
pub(crate) const ANSWER: &str = "answer";

#[derive(Serialize, Deserialize)]
pub(crate) struct AgentStatus {
    pub(crate) status: Status,
    /// Why it is not connected, if it is not.
    pub(crate) disconnected: Option<String>,
}

pub(crate) fn is_suspended(directory: &Path) -> bool {
    directory.join(SUSPENDED).exists()
}

/// The agent answers once it has done all that there is to do.
pub(crate) async fn ask(agent: &Link) -> anyhow::Result<AgentStatus> {
    let space = agent.handle();
    let id = new_id()?;
    space
        .write(
            CONTROL,
            [Entry::new(QUESTION, ().into()).with_label(&id)],
            Timeout::ZERO,
        )
        .await?;

    let answer = space
        .take(
            CONTROL,
            &Query::of_type(ANSWER).then(Query::label(&id)).count(1),
            Duration::from_secs(120),
        )
        .await;

    Ok(answer
        .context("the agent does not answer")?
        .first()
        .context("the agent does not answer")?
        .decode()?)
}
