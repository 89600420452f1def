//! A lab whose folders are those that a release wrote.

use std::path::Path;

use lab::released::fixtures;
use lab::{Admin, Agent, Fleet};

pub(crate) const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../released");

/// The hosts have the addresses that they had then. No daemon runs, and no rule is loaded.
pub(crate) struct Stored {
    pub(crate) fleet: Fleet,
    pub(crate) web1: Agent,
    pub(crate) db1: Agent,
    /// X's senior admin, with the login that the released client saved.
    pub(crate) ada: Admin,
}

impl Stored {
    pub(crate) fn unpack(commit: &str) -> Self {
        // Only the network is wanted: the fixtures replace this SMC's folder.
        let mut fleet = Fleet::start();
        fleet.smc.kill();
        fixtures::unpack(&Path::new(FIXTURES).join(commit));

        let web1 = fleet.host("web1");
        let db1 = fleet.host("db1");
        Self {
            fleet,
            web1,
            db1,
            ada: Admin::new("ada"),
        }
    }
}
