//! What a release stored opens whole in the current programs.
//!
//! Each test works on a copy of a folder in `tests/released/`, whose README says what is in it.
#![cfg(test)]

mod agent;
mod smc;
mod stored;

use std::fs;

use lab::sandboxed;

use crate::stored::{FIXTURES, Stored};

/// Makes a module for each release, with a test for each scenario.
macro_rules! releases {
    ($($module:ident = $commit:literal),+) => {
        const RELEASES: &[&str] = &[$($commit),+];

        $(mod $module {
            use super::*;

            scenarios!($commit:
                smc::the_database_holds_everything,
                smc::the_backup_restores_everything,
                smc::a_waiting_deployment_can_be_approved,
                smc::an_unused_join_token_enrols,
                agent::the_rules_are_restored_offline,
                agent::the_agent_reconnects_and_delivers_its_spool,
                agent::the_agent_rolls_back_to_rules_of_the_release,
                agent::the_agent_takes_new_rules_and_unbans
            );
        })+
    };
}

macro_rules! scenarios {
    ($commit:literal: $($module:ident::$scenario:ident),+) => {
        $(#[test]
        fn $scenario() {
            sandboxed(|| $module::$scenario(Stored::unpack($commit)));
        })+
    };
}

releases!(b482800 = "b482800");

#[test]
fn every_release_with_fixtures_is_tested() {
    let entries = fs::read_dir(FIXTURES).unwrap().flatten();
    for entry in entries.filter(|entry| entry.path().is_dir()) {
        let commit = entry.file_name().into_string().unwrap();
        assert!(
            RELEASES.contains(&commit.as_str()),
            "add {commit} to `releases!`"
        );
    }
}
