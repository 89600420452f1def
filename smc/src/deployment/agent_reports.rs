//! Takes in what agents write to `reportC`: a status with the rules' hits, or a host's facts.

use std::collections::BTreeMap;

use protocol::agent::Report;
use protocol::facts::{FACTS_TYPE, FactsReport};
use space::Entry;

use super::fleet::Fleet;
use super::host_records::MAX_COUNTED_RULES;
use crate::model::ids::FirewallId;

/// The longest name of a rule whose hits are counted.
const MAX_RULE_NAME_BYTES: usize = 512;

impl Fleet {
    /// Passes an entry on by its type, if it is from the host that it says it is.
    pub(super) fn handle_report_entry(&mut self, entry: &Entry) {
        // The label is the writer's id, whatever the policy lets it claim.
        let is_from = |source: &String| entry.labels.contains(source);

        if entry.type_name == FACTS_TYPE {
            if let Ok(report) = entry.decode::<FactsReport>()
                && is_from(&report.source)
            {
                return self.handle_facts(report);
            }
        } else if let Ok(report) = entry.decode::<Report>()
            && is_from(&report.source)
        {
            return self.handle_report(report);
        }

        tracing::debug!(from = ?entry.labels, "ignoring a report");
    }

    fn handle_report(&mut self, report: Report) {
        let id = FirewallId::new(report.source);
        self.follow_connection(&id);

        let Some(host) = self.host(&id) else { return };
        match host.sender {
            Some(_) => self.handle_status(&id, report.status),
            None => host.early_status = Some(report.status),
        }

        if !report.hits.is_empty() {
            self.add_hits(id, report.hits);
        }
    }

    fn add_hits(&mut self, id: FirewallId, hits: BTreeMap<String, u64>) {
        let accepted = hits
            .into_iter()
            .filter(|(rule, _)| rule.len() <= MAX_RULE_NAME_BYTES)
            .take(MAX_COUNTED_RULES);

        let unsaved = self.unsaved.hits.entry(id).or_default();
        for (rule, packets) in accepted {
            let sum = unsaved.entry(rule).or_default();
            *sum = sum.saturating_add(packets);
        }
    }
}
