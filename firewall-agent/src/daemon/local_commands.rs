//! The daemon's side of [`crate::control`]: it obeys `suspend` and `resume`, and answers questions.

use std::time::Duration;

use protocol::event::{Kind, Severity};
use space::{Entries, Entry, Timeout};

use super::Daemon;
use crate::control::{ANSWER, AgentStatus, is_suspended};
use crate::local_space::CONTROL;

/// How long an answer waits for a command that may have gone.
const ANSWER_LIFETIME: Duration = Duration::from_secs(60);

impl Daemon {
    /// Suspends or resumes, if the marker file has come or gone. A suspension ends any trial first.
    pub(super) async fn apply_suspension(&mut self) {
        let suspended = is_suspended(&self.directory);
        if suspended == self.suspended {
            return;
        }

        if suspended && self.rollout.standing().trial.is_some() {
            self.rollout.give_up("it was suspended at its console");
            self.run_actions().await;
        }

        self.suspended = suspended;
        self.rollout.set_suspended(suspended);
        self.table.invalidate();

        if suspended {
            self.events.raise(
                Kind::Suspended,
                Severity::Warning,
                "suspended at the console",
            );
        } else {
            self.events
                .raise(Kind::Resumed, Severity::Info, "resumed at the console");
        }
    }

    pub(super) async fn answer(&self, questions: Entries) -> anyhow::Result<()> {
        for question in questions {
            let status = AgentStatus {
                status: self.outbox.status.borrow().clone(),
                disconnected: self.client.disconnected.lock().clone(),
            };

            let mut answer = Entry::encode(ANSWER, &status)?.expiring_in(ANSWER_LIFETIME);
            answer.labels.clone_from(&question.labels);
            self.system.write(CONTROL, [answer], Timeout::ZERO).await?;
        }

        Ok(())
    }
}
