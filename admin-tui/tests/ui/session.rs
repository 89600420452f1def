//! Logging in, losing the connection, and being refused.

use admin_tui::ui::Settings;
use space::ErrorKind;

use crate::harness::{Ui, profile, settings};

#[test]
fn a_first_login_asks_for_the_server_and_hides_the_password() {
    let mut ui = Ui::with(settings(), |ui| ui.profiles = Default::default());
    ui.keys("smc:7443<Enter>ca.pem<Enter>eva<Enter>hunter")
        .lacks("hunter")
        .shows("••••••");
    ui.keys("<Enter>")
        .shows("the name or the password is wrong");
    ui.keys("<C-u>secret<Enter>").shows("5 firewalls");
}

#[test]
fn an_expired_token_asks_again_and_loses_no_work() {
    let mut ui = Ui::new();
    ui.keys("jjj<Enter>jJahalf-typed<Tab>tcp/84");
    ui.smc.failure = Some(ErrorKind::Unauthenticated);
    insta::assert_snapshot!("expired", ui.deliver_events(Vec::new()).wait(5).screen());

    ui.keys("<Enter>wrong<Enter>")
        .shows("the name or the password is wrong");
    ui.keys("secret<Enter>43")
        .shows("half-typed")
        .shows("accept tcp/8443");

    ui.keys("<Enter>")
        .wait(10)
        .shows("2 unsaved edits")
        .shows("● live");
    assert_eq!(ui.smc.following, [43]);
}

#[test]
fn a_login_in_another_terminal_is_picked_up() {
    let mut ui = Ui::new();
    ui.keys("jjj<Enter>jJ");
    ui.smc.failure = Some(ErrorKind::Unauthenticated);
    ui.wait(5).shows("Your login has ended");

    ui.smc.failure = None;
    ui.profiles
        .all
        .insert("work".into(), profile("mallory", Some("theirs")));
    ui.wait(2).shows("Your login has ended");
    ui.profiles
        .all
        .insert("work".into(), profile("eva", Some("renewed")));
    ui.wait(5).shows("● live").shows("1 unsaved edit");
}

#[test]
fn another_user_starts_afresh_after_a_question() {
    let mut ui = Ui::new();
    ui.keys("jjj<Enter>jJL<Up>secret<Enter>")
        .shows("Change profile, and lose 1 unsaved edit?");
    ui.keys("y")
        .shows("bob at X")
        .shows("5 firewalls")
        .lacks("unsaved");
}

#[test]
fn a_lost_link_marks_the_data_stale_and_mends_itself() {
    let mut ui = Ui::new();
    ui.smc.failure = Some(ErrorKind::Unreachable);
    insta::assert_snapshot!("stale", ui.deliver_events(Vec::new()).wait(12).screen());
    ui.smc.failure = None;
    ui.wait(1).shows("Connected again.").lacks("STALE");
    assert_eq!(ui.smc.following, [43]);
}

#[test]
fn an_absent_server_a_denial_and_an_empty_fleet_say_what_to_do() {
    let failing = |kind| Ui::with(settings(), |ui| ui.smc.failure = Some(kind));
    insta::assert_snapshot!("unreachable", failing(ErrorKind::Unreachable).screen());
    insta::assert_snapshot!("denied", failing(ErrorKind::Denied).screen());
    insta::assert_snapshot!(
        "empty",
        Ui::with(settings(), |ui| ui.smc.firewalls.clear()).screen()
    );

    for view in ["3", "4", "5", "6", "7<Right>", "7<Left>"] {
        failing(ErrorKind::Denied)
            .keys(view)
            .shows("The access policy does not allow you this.");
        failing(ErrorKind::Unreachable)
            .keys(view)
            .shows("The SMC cannot be reached.")
            .lacks("Loading");
    }
}

#[test]
fn read_only_hides_and_refuses_what_would_change_something() {
    let mut ui = Ui::with(
        Settings {
            read_only: true,
            ..settings()
        },
        |_| {},
    );

    ui.shows("read-only")
        .keys("jjj<Enter>")
        .lacks("a add")
        .keys("?")
        .lacks("Add a rule")
        .shows("Trace a packet");
    ui.keys("<Esc>a")
        .shows("This session is read-only")
        .keys("3dy6dy");

    assert!(ui.smc.changes.is_empty());
}
