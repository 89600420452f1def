//! Editing rules: what ends up in the files.

use admin_tui::ui::Change;
use space::ErrorKind;

use crate::harness::Ui;
use crate::sample::CONFIGURATION;

/// Opens web-1, with the cursor on its rule `web`.
const WEB: &str = "jjj<Enter>j";
const SAVE: &str = "s<Enter>";

const WEB_RULE: &str = "# What the shop needs.\n[[firewall.web-1.rule]]\nname    = \"web\"\nservice = [\"web\"]   # both ports\naction  = \"accept\"\n";
const TELNET_RULE: &str = "# Until the old client is gone.\n[[firewall.web-1.rule]]\nname    = \"no-telnet\"\nservice = \"tcp/23\"\naction  = \"reject\"\nlog     = true\n";

/// The stored text after these keys and a save, starting from `before`.
fn saved(before: &str, keys: &str) -> String {
    Ui::with_rules(before)
        .keys(keys)
        .keys(SAVE)
        .shows("Saved as revision 9")
        .smc
        .stored()
        .to_owned()
}

#[test]
fn a_new_rule_follows_the_selected_one_and_names_are_completed() {
    let new = "\n[[firewall.web-1.rule]]\nname    = \"admin\"\nservice = [\"tcp/8443\", \"web\"]\nfrom    = [\"office\", \"label:role=db\"]\naction  = \"drop\"\n";
    let keys = format!(
        "{WEB}aadmin<Tab>tcp/8443, w<Tab><Tab>off<Tab> label:role=d<Tab><Tab><Tab>d<Tab><Enter>"
    );

    assert_eq!(
        saved(CONFIGURATION, &keys),
        CONFIGURATION.replace(WEB_RULE, &format!("{WEB_RULE}{new}"))
    );
}

#[test]
fn a_change_touches_only_its_value() {
    let keys = format!("{WEB}e<Down>, udp/443<Enter>");
    let expected = CONFIGURATION.replace("[\"web\"]   #", "[\"web\", \"udp/443\"]   #");
    assert_eq!(saved(CONFIGURATION, &keys), expected);
}

#[test]
fn a_rule_moves_and_goes_with_its_comment() {
    let swapped = CONFIGURATION.replace(
        &format!("{WEB_RULE}\n{TELNET_RULE}"),
        &format!("{TELNET_RULE}\n{WEB_RULE}"),
    );
    assert_eq!(saved(CONFIGURATION, &format!("{WEB}J")), swapped);
    assert_eq!(saved(CONFIGURATION, &format!("{WEB}jK")), swapped);

    assert_eq!(
        saved(CONFIGURATION, &format!("{WEB}dy")),
        CONFIGURATION.replace(&format!("\n{WEB_RULE}"), "")
    );

    Ui::new()
        .keys(WEB)
        .keys("J")
        .selects("web ")
        .keys("J")
        .shows("web is already the last rule of web-1");
}

#[test]
fn files_keep_their_form() {
    let windows = |text: &str| text.replace('\n', "\r\n");
    let with_bom = |text: &str| format!("\u{feff}{text}");
    for edit in ["J", "dy", "e<Down>, udp/443<Enter>", "anew<Enter>"] {
        let keys = format!("{WEB}{edit}");
        let plain = saved(CONFIGURATION, &keys);
        assert_eq!(
            saved(&windows(CONFIGURATION), &keys),
            windows(&plain),
            "{keys}"
        );

        assert_eq!(
            saved(CONFIGURATION.trim_end(), &keys).trim_end(),
            plain.trim_end(),
            "{keys}"
        );

        assert_eq!(
            saved(&with_bom(CONFIGURATION), &keys).trim_start_matches('\u{feff}'),
            plain,
            "{keys}"
        );
    }
}

#[test]
fn the_last_rule_leaves_its_firewall_managed() {
    assert!(saved(CONFIGURATION, "<Enter>jdy").ends_with("log     = true\n\n[firewall.db-1]\n"));
}

#[test]
fn a_firewall_without_rules_gets_a_file() {
    let mut ui = Ui::new();
    ui.keys("j<Enter>")
        .shows("a adds the first")
        .keys("assh<Tab>tcp/22<Enter>")
        .selects("ssh")
        .keys(SAVE);

    assert!(
        ui.smc
            .pulled
            .folder
            .get("edge.toml")
            .unwrap()
            .starts_with("[[firewall.edge.rule]]\nname    = \"ssh\"")
    );
}

#[test]
fn an_empty_list_never_turns_into_any() {
    let empty = CONFIGURATION.replace("[\"web\"]", "[]");
    assert_eq!(
        saved(&empty, &format!("{WEB}e2<Enter>")),
        empty.replace("= \"web\"", "= \"web2\"")
    );

    assert_eq!(
        saved(CONFIGURATION, &format!("{WEB}e<Down><C-u>,<Enter>")),
        empty
    );

    Ui::new()
        .keys(WEB)
        .keys("e<Down><C-u>")
        .shows("! input: accept everything");
}

#[test]
fn a_name_is_never_syntax() {
    let text = saved(
        CONFIGURATION,
        &format!("{WEB}ax\" action = 'drop' #<Enter>"),
    );

    Ui::with_rules(&text)
        .keys(WEB)
        .keys("j")
        .shows("╭ x\" action = 'drop' # ─")
        .shows("accept everything");
}

#[test]
fn inline_rules_can_be_changed_and_the_rest_is_left_to_the_editor() {
    let inline = "[firewall.db-1]\nrule = [\n  { name = \"a\", action = \"drop\" }, # why\n  { action = \"accept\" },\n]\n";
    assert_eq!(
        saved(inline, "<Enter>eb<Enter>"),
        inline.replace("\"a\"", "\"ab\"")
    );

    Ui::with_rules(inline)
        .keys("<Enter>dy")
        .shows("not written as a [[table]] each")
        .lacks("unsaved");
}

#[test]
fn a_mistake_is_shown_as_it_is_typed_and_cannot_be_kept() {
    let mut ui = Ui::new();
    ui.keys(WEB)
        .keys("aadmin<Tab>tcp/99999")
        .shows("✗ Service")
        .shows("99999");
    ui.keys("<Backspace>").shows("✓ input: accept tcp/9999");
    ui.keys("<Tab>ofice")
        .shows("✗ From")
        .shows("did you mean `office`?");
    ui.keys("<Enter>").shows("New rule").lacks("unsaved");
}

#[test]
fn edits_can_be_undone_and_are_not_lost_by_quitting() {
    let mut ui = Ui::new();
    ui.keys(WEB)
        .keys("dn")
        .lacks("unsaved")
        .keys("d<Enter>")
        .shows("Delete web of web-1?");

    ui.keys("ydy")
        .wait(10)
        .shows("2 unsaved edits")
        .lacks("no-telnet");

    ui.keys("u")
        .shows("no-telnet")
        .keys("q")
        .shows("Quit, and lose 1 unsaved edit?");
    assert!(!ui.keys("n<C-c>").has_quit);
    assert!(ui.keys("y").has_quit && ui.smc.changes.is_empty());
}

#[test]
fn a_conflict_redoes_the_edits_on_the_other_revision() {
    let mut ui = Ui::new();
    ui.keys(WEB).keys("e2<Enter>");
    let theirs = CONFIGURATION.replace("tcp/23", "tcp/2323");
    ui.smc.store(&theirs);

    ui.keys(SAVE)
        .shows("bob has changed")
        .keys("y")
        .shows("now stand on revision 8")
        .keys(SAVE);
    assert_eq!(ui.smc.stored(), theirs.replace("= \"web\"", "= \"web2\""));
}

#[test]
fn an_edit_is_not_redone_on_a_rule_that_someone_else_changed() {
    let mut ui = Ui::new();
    ui.keys(WEB).keys("e2<Enter>");
    ui.smc
        .store(&CONFIGURATION.replace("[\"web\"]", "[\"tcp/443\"]"));

    ui.keys(SAVE)
        .keys("y")
        .shows("someone else has changed or deleted the rule web")
        .keys("<Esc>")
        .shows("web2");
    ui.keys("u").wait(3).keys("r").selects("accept tcp/443 ");
}

#[test]
fn a_denied_save_keeps_the_edits_and_the_message() {
    let mut ui = Ui::new();
    ui.smc.change_failure = Some(ErrorKind::Denied);

    ui.keys(WEB)
        .keys("Jsmy reason<Enter>")
        .shows("does not allow you this")
        .shows("my reason");
    ui.smc.change_failure = None;
    ui.keys("<Enter>").shows("Saved as revision 8");

    assert!(
        matches!(ui.smc.changes.last(), Some(Change::Push(push)) if push.message == "my reason" && !push.prune)
    );
}

#[test]
fn the_editor_gets_a_faulty_file_back() {
    let mut ui = Ui::new();
    ui.editor = |text| {
        if text.contains("acton") {
            text.replace("acton ", "action")
        } else {
            text.replace("action  = \"reject\"", "acton   = \"drop\"")
        }
    };

    ui.keys(WEB)
        .keys("E")
        .shows("fleet.toml has a mistake")
        .shows("^^^^^")
        .keys("y")
        .keys(SAVE);
    assert_eq!(ui.smc.stored(), CONFIGURATION.replace("reject", "drop"));
}

#[test]
fn what_the_editor_removes_is_named_and_pruned() {
    let mut ui = Ui::new();
    ui.editor = |text| text[..text.find("[[firewall.db-1").unwrap()].to_owned();
    ui.keys(WEB)
        .keys("Es")
        .shows("This deletes firewall db-1.")
        .keys("<Enter>");
    assert!(matches!(&ui.smc.changes[..], [Change::Push(push)] if push.prune));
}

#[test]
fn a_trace_sees_unsaved_edits_and_leads_to_the_rule() {
    let mut ui = Ui::new();
    ui.keys(WEB)
        .keys("t192.0.2.1<Tab>tcp/23")
        .shows("reject, by no-telnet")
        .keys("<Enter>")
        .selects("no-telnet");

    ui.keys("dyt")
        .shows("drop, by default")
        .keys("<C-u>203.0.113.70")
        .shows("drop, by block:scanners");
}

#[test]
fn findings_are_shown() {
    let unused = CONFIGURATION.replace("[services]", "[services]\nspare = \"tcp/1\"");
    Ui::with_rules(&unused)
        .keys(WEB)
        .shows("(f)")
        .keys("f")
        .shows("no rule uses the service `spare`");
}

#[test]
fn the_built_in_steps_are_folded_until_they_are_asked_for() {
    let mut ui = Ui::new();
    ui.keys(WEB)
        .shows("loopback, neighbours")
        .shows("block:scanners")
        .lacks("state invalid");
    ui.keys("i")
        .shows("drop   state invalid")
        .selects("tcp/443");
}
