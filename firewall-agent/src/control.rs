//! How a local command talks to the running daemon: by a question and its answer in `controlC`.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use protocol::agent::Status;
use serde::{Deserialize, Serialize};
use space::net::Link;
use space::service::new_id;
use space::{Entry, Query, Timeout};

use crate::local_space::CONTROL;

/// The marker file of a suspension. As a file, it outlasts the daemon.
pub(crate) const SUSPENDED: &str = "suspended";
/// The type of an entry that asks the daemon to look for that file, and then to answer.
pub(crate) const QUESTION: &str = "question";
/// The type of an entry that holds an [`AgentStatus`], under its question's label.
pub(crate) const ANSWER: &str = "answer";

const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
pub(crate) struct AgentStatus {
    pub(crate) status: Status,
    /// Why it is not connected, if it is not.
    pub(crate) disconnected: Option<String>,
}

pub(crate) fn is_suspended(directory: &Path) -> bool {
    directory.join(SUSPENDED).exists()
}

/// Asks the daemon for its status. It answers once it has done all that there is to do.
pub(crate) async fn ask(agent: &Link) -> anyhow::Result<AgentStatus> {
    const NO_ANSWER: &str = "the agent does not answer";

    let space = agent.handle();
    let id = new_id()?;
    let question = Entry::new(QUESTION, ().into()).with_label(&id);
    space.write(CONTROL, [question], Timeout::ZERO).await?;

    let its_answer = Query::of_type(ANSWER).then(Query::label(&id)).count(1);
    let answers = space
        .take(CONTROL, &its_answer, ANSWER_TIMEOUT)
        .await
        .context(NO_ANSWER)?;

    Ok(answers.first().context(NO_ANSWER)?.decode()?)
}
