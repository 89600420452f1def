//! Caches other programs' rules and their summary, as both are costly to make.

use std::io;

use protocol::facts::{OtherFirewall, Published};

use crate::foreign::ForeignTables;
use crate::netlink::nf_tables::{self, Generation};
use crate::network::Network;

#[derive(Default)]
pub(super) struct ForeignSummary {
    pub(super) tables: ForeignTables,
    pub(super) firewalls: Vec<OtherFirewall>,
    pub(super) published: Vec<Published>,
    pub(super) dropping_chains: Vec<String>,
    /// The generation at which `tables` were read.
    generation: Option<Generation>,
    /// The network, and whether the host forwarded, when the summary was made.
    summarised_for: Option<(Network, bool)>,
}

impl ForeignSummary {
    /// Reads the rules again if any table has changed, and summarises them again if they or the
    /// network have. It also tells `network` which interfaces the container engines' rules name.
    pub(super) fn update(&mut self, network: &mut Network, forwards: bool) -> io::Result<()> {
        let generation = Some(nf_tables::generation()?);
        if generation != self.generation || self.tables.legacy_has_changed() {
            let tables = ForeignTables::read()?;
            self.generation = generation;
            if tables != self.tables {
                self.tables = tables;
                self.summarised_for = None;
            }
        }

        network.engine_interfaces = self.tables.engine_interfaces();

        let is_current = self
            .summarised_for
            .as_ref()
            .is_some_and(|(known, forwarded)| known == network && *forwarded == forwards);
        if !is_current {
            self.firewalls = self.tables.firewalls(network, forwards);
            self.published = self.tables.published(network);
            self.dropping_chains = self.tables.dropping_chains();
            self.summarised_for = Some((network.clone(), forwards));
        }

        Ok(())
    }
}
