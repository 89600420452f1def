//! The fleet and its events.

use admin_tui::ui::{Change, Message};
use ratatui::crossterm::event::{Event, KeyModifiers, MouseButton, MouseEvent, MouseEventKind};

use crate::harness::Ui;
use crate::sample::{self, packet};

fn mouse(kind: MouseEventKind, column: u16) -> Message {
    Message::Input(Event::Mouse(MouseEvent {
        kind,
        column,
        row: 0,
        modifiers: KeyModifiers::NONE,
    }))
}

#[test]
fn the_fleet_is_filtered_and_sorted() {
    let mut ui = Ui::new();
    ui.keys("/WEB !pending")
        .shows("1 of 5 firewalls")
        .selects("web-2");

    ui.keys(" zz<Enter>")
        .shows("Nothing matches")
        .keys("<Esc>")
        .shows("db-1");
    ui.keys("s").selects("drifted").keys("s").selects("web-1");
}

#[test]
fn the_cursor_and_the_marks_stay_with_their_firewalls() {
    let mut ui = Ui::new();
    ui.keys("  j").shows("2 marked").selects("web-1");
    ui.smc.firewalls.remove(0);
    ui.wait(3).shows("4 firewalls, 1 marked").selects("web-1");
}

#[test]
fn tab_and_the_mouse_move_about() {
    let mut ui = Ui::new();
    ui.send(mouse(MouseEventKind::ScrollDown, 9))
        .selects("web-1")
        .keys("<Tab>")
        .shows("no-telnet");
    ui.send(mouse(MouseEventKind::Down(MouseButton::Left), 62))
        .shows("2 in force");

    ui.keys("<Esc>")
        .shows("no-telnet")
        .keys("<Esc>")
        .shows("5 firewalls");
}

#[test]
fn pasted_text_is_typed_but_never_obeyed() {
    let paste = |text: &str| Message::Input(Event::Paste(text.into()));
    let mut ui = Ui::new();
    ui.send(paste("3dy"))
        .shows("5 firewalls")
        .keys("3d")
        .send(paste("y"));
    ui.keys("n6a")
        .send(paste("192.0.2.1\n"))
        .shows("from 192.0.2.1 for 1h");

    assert!(ui.smc.changes.is_empty());
}

#[test]
fn a_pause_holds_the_selection_and_loses_nothing() {
    let mut ui = Ui::new();
    ui.keys("5")
        .deliver_events(vec![packet("db-1", "192.0.2.50", "tcp/1", 0)])
        .selects("192.0.2.50");
    ui.keys("j")
        .deliver_events(vec![packet("db-1", "192.0.2.51", "tcp/2", 0)]);

    ui.shows("paused: 1 new")
        .selects("tcp/8443")
        .keys(" ")
        .selects("192.0.2.51");
}

#[test]
fn events_are_filtered_and_the_charts_follow() {
    let mut ui = Ui::new();
    ui.keys("5/kind:alert<Enter>")
        .shows("1 of 43 events")
        .wait(1)
        .shows("Last 5m: 1 ")
        .selects("port scan");
    ui.keys("/<C-u>address:192.0.2.8/31 !reject")
        .shows("1 of 43")
        .selects("tcp/8443");
    ui.keys("<C-u>kind:alrt").shows("use one of: packet");
    ui.keys("<Esc>1e").shows("10 of 43").lacks("web-");
}

#[test]
fn the_oldest_events_make_room() {
    let mut ui = Ui::new();
    ui.keys("5G")
        .deliver_events(vec![packet("db-1", "192.0.2.50", "tcp/1", 0); 100_001]);

    ui.shows("100000 events")
        .keys("b ")
        .selects("192.0.2.50")
        .keys("G")
        .selects("192.0.2.50");
}

#[test]
fn an_event_leads_to_its_rule() {
    let mut ui = Ui::new();
    ui.keys("5<Enter>")
        .selects("default")
        .keys("<Esc>j<Enter>")
        .selects("no-telnet");
}

#[test]
fn an_event_drafts_the_rule_that_allows_it() {
    let mut ui = Ui::new();
    ui.keys("5ja")
        .shows("before no-telnet")
        .shows("✓ input: accept tcp/23 from 192.0.2.8")
        .keys("<Enter>");
    ui.keys("5t").shows("accept, by allow-tcp-23");
}

#[test]
fn a_ban_asks_first_and_warns_of_own_hosts() {
    let mut ui = Ui::new();
    ui.keys("5b<Enter>").shows("Ban 192.0.2.9?");
    assert!(ui.keys("<Enter>").smc.changes.is_empty());

    ui.keys("y")
        .shows("Banned 192.0.2.9: in force on 1 firewall.");
    ui.keys("6a10.0.0.0/30")
        .shows("covers your own db-1, edge, mail")
        .keys("<Esc>dy");

    let [Change::Ban(set), Change::Ban(lifted)] = &ui.smc.changes[..] else {
        panic!()
    };

    assert_eq!(
        (set.address.to_string(), set.seconds, set.lift),
        ("192.0.2.9/32".into(), Some(3600), false)
    );

    assert_eq!(
        (lifted.address, lifted.lift),
        (sample::bans()[0].address, true)
    );
}

#[test]
fn a_filter_reaches_the_oldest_of_very_many_events() {
    let mut ui = Ui::new();
    ui.keys("5")
        .deliver_events(vec![packet("db-1", "192.0.2.99", "tcp/4711", 0)]);
    ui.deliver_events(vec![packet("db-1", "192.0.2.50", "tcp/1", 0); 60_000]);

    ui.keys("/4711")
        .lacks("192.0.2.99")
        .wait(1)
        .selects("192.0.2.99");
}
