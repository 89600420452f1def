//! The hosts that reach the SMC through one of a deployment's targets.
//!
//! A target's own proof says nothing of them, and a target of an earlier wave gave its proof before
//! its gateway changed. So each opens a new connection once every target runs the new rules.

use std::collections::BTreeMap;
use std::time::Duration;

/// How often a request is repeated, for a witness that was reconnecting and missed it.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);

/// How long a witness has to answer: twice what a connection that gets no reply takes to fail.
const PROOF_TIMEOUT: Duration = Duration::from_secs(10);

/// The witnesses of one deployment that have yet to prove that they reach the SMC.
#[derive(Clone, Debug, Default)]
pub(super) struct Witnesses {
    /// Those that have yet to be asked, each with the reason to give should it fail.
    unasked: BTreeMap<String, String>,
    asked: BTreeMap<String, Asked>,
    /// The number of the request. An answer counts if it is to this request or a later one.
    pub(super) serial: u64,
}

#[derive(Clone, Debug)]
struct Asked {
    reason: String,
    deadline: Duration,
    again_at: Duration,
}

impl Witnesses {
    pub(super) fn add(&mut self, host: String, reason: String) {
        self.unasked.entry(host).or_insert(reason);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unasked.is_empty() && self.asked.is_empty()
    }

    /// The hosts to ask now, so that no more than `at_once` are proving.
    pub(super) fn due(&mut self, at_once: usize, now: Duration) -> Vec<String> {
        while self.asked.len() < at_once
            && let Some((host, reason)) = self.unasked.pop_first()
        {
            self.asked.insert(
                host,
                Asked {
                    reason,
                    deadline: now + PROOF_TIMEOUT,
                    again_at: now,
                },
            );
        }

        let mut due = Vec::new();
        for (host, asked) in &mut self.asked {
            if asked.again_at <= now {
                asked.again_at = now + ASK_AGAIN_AFTER;
                due.push(host.clone());
            }
        }

        due
    }

    /// Takes a witness's answer. Returns why the deployment must end, if it must.
    pub(super) fn on_proof(&mut self, host: &str, serial: u64, reached: bool) -> Option<String> {
        if serial < self.serial {
            return None;
        }

        let asked = self.asked.remove(host)?;
        if reached { None } else { Some(asked.reason) }
    }

    /// The host is no longer managed.
    pub(super) fn forget(&mut self, host: &str) {
        self.unasked.remove(host);
        self.asked.remove(host);
    }

    /// Why the deployment must end, if a witness has been silent for too long.
    pub(super) fn overdue(&self, now: Duration) -> Option<String> {
        self.asked
            .values()
            .find(|asked| now >= asked.deadline)
            .map(|asked| asked.reason.clone())
    }
}
