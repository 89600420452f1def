//! Writes facts and reports into the SMC's `reportC`, and events into its `eventC`.
//!
//! Each loop here runs until the SMC is unreachable, and returns that error.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use protocol::agent::{REPORT_TYPE, Report};
use protocol::container::{EVENTS, REPORTS};
use protocol::facts::{ConnectionIds, FACTS_TYPE, FactsReport};
use serde::Serialize;
use space::service::new_id;
use space::{Entry, Error, ErrorKind, Handle, Result, Timeout};
use tokio::sync::watch;

use super::Outbox;
use crate::events::{Delivery, Spool};
use crate::facts::HostSnapshot;

/// Names one connection, so that the SMC can tell two copies of this machine apart.
#[derive(Clone, Copy)]
pub(super) struct ConnectionId(u64);

impl ConnectionId {
    /// From the system's random numbers, which a copy of this machine does not share.
    fn random() -> Self {
        Self(RandomState::new().hash_one(new_id().ok()))
    }
}

/// Sends the facts and the status, and each again when it changes. The facts go first, so that
/// whoever sees the host online can plan for it.
pub(super) async fn facts_and_reports(
    smc: &Handle,
    firewall: &str,
    outbox: &Outbox,
    mut snapshots: watch::Receiver<HostSnapshot>,
    last_connection: &mut Option<ConnectionId>,
) -> Error {
    let current = ConnectionId::random();
    let previous = last_connection.replace(current);
    let connection = ConnectionIds {
        current: current.0,
        previous: previous.map(|id| id.0),
    };

    let send_facts = async |snapshots: &mut watch::Receiver<HostSnapshot>| {
        let report = FactsReport {
            source: firewall.to_owned(),
            connection,
            facts: snapshots.borrow_and_update().facts.clone(),
        };
        write_report(smc, FACTS_TYPE, &report).await
    };

    let mut outcome = send_facts(&mut snapshots).await;
    let keep_sending_facts = async {
        loop {
            match outcome {
                Ok(()) => drop(snapshots.changed().await),
                Err(error) if error.kind() == ErrorKind::Unreachable => return error,
                Err(error) => back_off(&error).await,
            }
            outcome = send_facts(&mut snapshots).await;
        }
    };

    tokio::select! {
        error = keep_sending_facts => error,
        error = reports(smc, firewall, outbox) => error,
    }
}

/// Sends the spool's batches, oldest first.
pub(super) async fn events(smc: &Handle, spool: &Spool) -> Error {
    loop {
        let (name, entries) = spool.oldest().await;
        let Err(error) = smc.write(EVENTS, entries, Timeout::ZERO).await else {
            spool.remove(&name, Delivery::Delivered);
            continue;
        };

        match error.kind() {
            // The batch's key is there, so an earlier try arrived.
            ErrorKind::Conflict => spool.remove(&name, Delivery::Delivered),
            ErrorKind::Invalid => spool.remove(&name, Delivery::Lost),
            ErrorKind::Unreachable => return error,
            _ => back_off(&error).await,
        }
    }
}

async fn reports(smc: &Handle, firewall: &str, outbox: &Outbox) -> Error {
    let mut status = outbox.status.subscribe();
    loop {
        let hits = outbox.hits.lock().clone();
        let report = Report {
            source: firewall.to_owned(),
            status: status.borrow_and_update().clone(),
            hits,
        };

        match write_report(smc, REPORT_TYPE, &report).await {
            Ok(()) => {
                // More may have been counted meanwhile.
                outbox.hits.lock().retain(|rule, packets| {
                    *packets -= report.hits.get(rule).unwrap_or(&0);
                    *packets > 0
                });
                status.changed().await.ok();
            }
            Err(error) if error.kind() == ErrorKind::Unreachable => return error,
            Err(error) => back_off(&error).await,
        }
    }
}

async fn write_report(smc: &Handle, type_name: &str, report: &impl Serialize) -> Result<()> {
    let entry = Entry::encode(type_name, report)?;
    smc.write(REPORTS, [entry], Timeout::ZERO).await
}

async fn back_off(error: &Error) {
    let seconds = if error.kind() == ErrorKind::Busy {
        1
    } else {
        tracing::warn!("the SMC refuses a report: {error}");
        5
    };

    tokio::time::sleep(Duration::from_secs(seconds)).await;
}
