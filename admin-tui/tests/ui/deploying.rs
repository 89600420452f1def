//! From a plan to its outcome, and back.

use admin_tui::ui::{Change, Message};
use protocol::configure::Goal;
use protocol::deploy::{Deployment, Options};
use space::ErrorKind;

use crate::harness::Ui;
use crate::sample;

/// The goal and the firewalls of the last plan that was asked for.
fn last_plan(ui: &Ui) -> (Goal, String) {
    let selection = ui.smc.planned.last().unwrap();
    (selection.goal, selection.firewalls.join(" "))
}

#[test]
fn what_is_deployed_is_the_plan_that_was_shown_for_the_marked_hosts() {
    let mut ui = Ui::new();
    ui.keys("/role=web<Enter>Ap");
    assert_eq!(last_plan(&ui), (Goal::Latest, "web-1 web-2".into()));

    ui.keys("oweb-9")
        .shows("web-9 is not in this plan")
        .keys("<Backspace>2<Tab>5<Tab>1m<Tab><Right><Enter>");
    assert!(ui.keys("d<Enter>dn").smc.changes.is_empty());

    let [Change::Deploy(deploy)] = &ui.keys("dy").smc.changes[..] else {
        panic!()
    };

    assert_eq!(deploy.moves, sample::plan().moves);

    let options = Options {
        canary: vec!["web-2".into()],
        wave_size: Some(5),
        soak_seconds: 60,
        catch_up: true,
        keep_connections: false,
    };
    assert_eq!(deploy.options, options);
}

#[test]
fn the_outcome_is_told_in_any_view() {
    let mut ui = Ui::new();
    ui.keys("3dy").shows("Wave 2 of 2").keys("5");
    let aborted = sample::deployment(6, "aborted", ["unchanged", "failed", "unchanged"]);
    ui.send(Message::DeploymentUpdated(Ok(Deployment {
        version: 2,
        ..aborted
    })))
    .shows("Deployment 6 is aborted");

    ui.keys("<Esc>").selects("it lost the SMC");
}

#[test]
fn planning_with_unsaved_edits_saves_them_first() {
    let mut ui = Ui::new();
    ui.keys("jjj<Enter>jJ13")
        .shows("Your unsaved edits are not in this plan.");
    ui.keys("2p")
        .shows("Save 1 edit")
        .keys("<Enter>")
        .shows("Plan: deploy web-1");
}

#[test]
fn a_stale_plan_is_made_again_and_a_denial_is_explained() {
    let mut ui = Ui::new();
    ui.smc.change_failure = Some(ErrorKind::Conflict);
    assert_eq!(ui.keys("3dy").shows("did not start").smc.planned.len(), 2);
    ui.smc.change_failure = Some(ErrorKind::Denied);
    ui.keys("<Esc>dy")
        .shows("The access policy does not allow you this.")
        .shows("7 Access shows");
}

#[test]
fn a_long_plan_says_that_it_has_not_all_been_seen() {
    let mut ui = Ui::new();
    ui.smc.plan.groups = vec![ui.smc.plan.groups[0].clone(); 5];

    ui.keys("3")
        .shows("+ 5 allowed")
        .keys("d")
        .shows("below the screen");

    ui.keys("nG")
        .shows("built-in steps")
        .keys("d")
        .lacks("below the screen");
}

#[test]
fn a_plan_is_read_before_it_is_approved_and_can_be_cancelled() {
    let mut ui = Ui::new();
    ui.keys("4<Enter>")
        .shows("Plan of deployment 5")
        .keys("day")
        .keys("cy");

    let [Change::Approve(approve), Change::Cancel(cancel)] = &ui.smc.changes[..] else {
        panic!("{:?}", ui.smc.changes)
    };
    assert_eq!(approve.deployment, 5);
    assert_eq!(cancel.deployment, 6);
}

#[test]
fn only_the_last_deployment_is_undone_and_any_revision_can_be_returned_to() {
    let mut ui = Ui::new();
    assert_eq!(
        last_plan(ui.keys("4jb")),
        (Goal::Previous, "db-1 web-1 web-2".into())
    );

    ui.keys("<Esc>jb")
        .shows("nothing to undo")
        .keys("jb")
        .shows("Deployment 4 came after it");

    assert_eq!(
        last_plan(ui.keys("Gb")),
        (Goal::Revision(6), "web-1".into())
    );
    assert_eq!(last_plan(ui.keys("1Gb")), (Goal::Previous, "web-2".into()));
}
