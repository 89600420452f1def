//! Puts the rules back when another program has changed our table.

use std::time::{Duration, Instant};

use protocol::event::{Kind, Severity};

use super::Daemon;
use crate::netlink::table_watch::Drift;

/// The least time between repairs. It keeps a fight over the table from taking a whole core.
const MIN_REPAIR_INTERVAL: Duration = Duration::from_millis(200);
/// The least time between events which say that tables change too fast to follow.
const OVERRUN_REPORT_INTERVAL: Duration = Duration::from_secs(600);

/// The times by which repairs and their events are rate-limited.
#[derive(Default)]
pub(super) struct Repairs {
    last: Option<Instant>,
    last_overrun_event: Option<Instant>,
}

impl Daemon {
    pub(super) async fn repair(&mut self, drift: Drift) {
        self.table.invalidate();
        if self.suspended || self.rollout.wanted().is_none() {
            return;
        }

        if let Some(last) = self.repairs.last {
            tokio::time::sleep(MIN_REPAIR_INTERVAL.saturating_sub(last.elapsed())).await;
        }

        self.rollout.reload();
        self.run_actions().await;
        self.repairs.last = Some(Instant::now());

        self.raise_drift_event(drift);
    }

    fn raise_drift_event(&mut self, drift: Drift) {
        let may_report_overrun = self
            .repairs
            .last_overrun_event
            .is_none_or(|last| last.elapsed() > OVERRUN_REPORT_INTERVAL);

        let what = match drift {
            Drift::Changed(what) => what,
            Drift::Unknown if may_report_overrun => {
                self.repairs.last_overrun_event = self.repairs.last;
                "tables changed faster than the agent could follow, perhaps also its own".to_owned()
            }
            Drift::Unknown => return,
        };
        let outcome = if self.rollout.is_loaded() {
            "repaired"
        } else {
            "the repair failed"
        };

        let message = format!("{what}; {outcome}");
        self.events.raise(Kind::Drift, Severity::Warning, &message);
    }
}
