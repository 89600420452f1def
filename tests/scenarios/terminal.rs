//! The terminal UI's real binary, in a real terminal, against the lab.

use lab::{Admin, Fleet, PASSWORD, Tmux, eventually, sandboxed};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const RULES: &str = "
# The shop.
[[firewall.FW24.rule]]
name    = \"web\"
service = [\"tcp/80\"]   # plain, for now
action  = \"accept\"
";

/// Asserts that the modes that the UI sets are off, and that the shell has line editing and echo
/// again.
#[track_caller]
fn assert_restored(terminal: &Tmux) {
    eventually("the screen is restored", || {
        terminal.expand("#{alternate_on}#{mouse_any_flag}#{cursor_flag}") == "001"
    });
    terminal
        .keys("stty -a | grep -c ' icanon .* echo ' | sed s/^/sane:/\r")
        .await_text("sane:1");
    terminal
        .keys("clear; echo cleared$?\r")
        .await_text("cleared");
}

#[test]
fn an_admin_logs_in_adds_a_rule_deploys_sees_the_event_and_rolls_back() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let firewall = fleet.firewall("FW24", "X");
        let eva = fleet.senior("eva", "X");
        eva.deploy(RULES);
        firewall.host.serve(8443);

        let is_open = || fleet.client.reaches(firewall.host.v4, 8443);
        assert!(!is_open());

        let terminal = Tmux::start(&Admin::new("no-profile"), (80, 24));
        terminal
            .keys("admin-tui; echo status $?\r")
            .await_text("Log in to an SMC");

        terminal.keys(&format!(
            "{}\r{}\reva\r{PASSWORD}\r",
            fleet.smc.address,
            fleet.smc.ca()
        ));
        terminal
            .await_line(&["FW24", "online", "in sync"])
            .await_line(&["drop", "tcp/8443", "by default"]);

        terminal.keys("\r").await_line(&["web", "accept", "tcp/80"]);
        terminal.keys("aadmin\ttcp/8443\t10.7.2.0/24\t\t\t\t\t\ttrue");

        terminal
            .await_text("accept tcp/8443 from 10.7.2.0/24, logged")
            .keys("\r")
            .await_text("1 unsaved edit");
        terminal
            .keys("pOpen the admin port\r")
            .await_text("+ now allows tcp/8443 from 10.7.2.0/24");

        terminal
            .keys("t")
            .await_line(&["+", "admin: accept tcp/8443"])
            .keys("d")
            .await_text("Deploy to 1 firewall?");
        assert!(!is_open());

        terminal.keys("y").await_text("is committed on 1 firewall");
        assert!(is_open());

        terminal
            .keys("5/accept\r")
            .await_line(&["FW24", "accept", "tcp/8443", "10.7.2.1", "by admin"]);

        terminal
            .keys("\r")
            .await_line(&["▸", "admin", "accept"])
            .await_text("last at");

        terminal
            .keys("4")
            .await_line(&["▸", "deployment 2", "committed"])
            .await_text("Open the admin port");
        terminal
            .keys("b")
            .await_text("- now blocks tcp/8443 from 10.7.2.0/24");
        terminal.keys("dy").await_text("Deployment 3 is committed");

        assert!(!is_open());

        terminal
            .keys("7")
            .await_text("You may edit rules")
            .await_text("You may not");
        terminal.keys("q").await_text("status 0");
        assert_restored(&terminal);

        let pulled = Fleet::path("pulled");
        eva.cli(&["pull", &pulled.to_string_lossy()]).ok();
        let text = std::fs::read_to_string(pulled.join("main.toml")).unwrap();
        assert!(
            text.starts_with(RULES) && text.contains("\"admin\""),
            "{text}"
        );
    });
}

#[test]
fn edits_outlast_the_editor_a_conflict_and_a_restart_of_the_smc() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        fleet.smc.join_token("FW24", "X");
        let eva = fleet.admin("eva", "X");
        let bob = fleet.senior("bob", "X");
        bob.push(RULES).ok();

        // It must get the keys that are typed while it runs.
        let editor = Fleet::file(
            "editor",
            "printf 'port? '; read port; sed -i \"s,tcp/80,tcp/$port,\" \"$1\"",
        );

        let terminal = Tmux::start(&eva, (100, 30));
        terminal
            .keys(&format!("EDITOR='sh {editor}' admin-tui\r"))
            .await_text("FW24");

        terminal
            .keys("\r")
            .await_text("tcp/80")
            .keys("E")
            .await_text("port?")
            .keys("8080\r");
        terminal
            .await_line(&["web", "tcp/8080"])
            .await_text("1 unsaved edit");

        fleet.smc.stop();
        terminal.await_text("STALE");
        fleet.smc.start();

        terminal
            .await_text("● live")
            .keys("s\r")
            .await_text("Saved as revision 2")
            .await_text("revision 2, not");

        terminal.keys("assh\ttcp/22\r").await_text("1 unsaved edit");

        bob.cli(&[
            "push",
            "--force",
            &bob.write("main.toml", &RULES.replace("80", "443")),
        ])
        .ok();

        terminal
            .keys("s\r")
            .await_text("bob has changed")
            .keys("y")
            .await_line(&["web", "tcp/443"]);

        terminal
            .keys("p\r")
            .await_text("Plan: deploy FW24")
            .await_text("tcp/22");
        terminal
            .keys("dy")
            .await_text("The access policy does not allow you this.");
    });
}

#[test]
fn a_second_admin_approves_bans_from_an_event_and_reads_the_policy() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let firewall = fleet.firewall("FW24", "X");
        let eva = fleet.senior("eva", "X");
        let bob = fleet.user("bob", "X", &["admin", "seniorAdmin", "auditor"]);

        fleet
            .smc
            .cli(&["organisation", "X", "--four-eyes", "true"])
            .ok();
        eva.deploy(RULES);
        firewall.host.serve(80);

        let terminal = Tmux::start(&bob, (100, 30));
        terminal
            .keys("admin-tui\r")
            .await_text("FW24")
            .keys("4")
            .await_text("awaiting approval");

        terminal
            .keys("\r")
            .await_text("now blocks")
            .keys("ay")
            .await_text("is committed")
            .await_text("approved by bob");

        let event = serde_json::json!({
            "source": "FW24", "kind": "alert", "time": jiff::Timestamp::now(), "count": 1, "from": fleet.client.v4,
            "message": "scan\x1b]2;captured\x07\x1b[?1049l",
        });

        fleet.smc.write_event(&event);

        terminal
            .keys("5/kind:alert\r")
            .await_line(&["▸", "scan\u{fffd}]2;captured"]);
        assert!(
            terminal.expand("#{pane_title}") != "captured"
                && terminal.expand("#{alternate_on}") == "1"
        );

        let is_served = || fleet.client.reaches(firewall.host.v4, 80);
        assert!(is_served());

        terminal
            .keys("b\r")
            .await_text("Ban 10.7.2.1?")
            .keys("y")
            .await_text("Banned 10.7.2.1");
        eventually("the ban holds", || !is_served());

        terminal
            .keys("6")
            .await_line(&["10.7.2.1", "bob"])
            .keys("dy")
            .await_text("No address is banned");
        eventually("the ban is lifted", is_served);

        terminal
            .keys("7")
            .await_text("You may read the policy")
            .keys("l/policyReadRule\r")
            .await_text("RESOURCES: policyC");
        terminal.keys("l").await_line(&["bob", "ban", "10.7.2.1"]);
        terminal
            .keys("xpolicyC\r")
            .await_text("policyReadRule (PERMIT) applies");
    });
}

#[test]
fn an_expired_token_asks_again_and_takes_a_login_from_elsewhere() {
    sandboxed(|| {
        let fleet = Fleet::with(None, "[login]\ntoken_lifetime = \"10s\"\n");
        fleet.smc.join_token("FW24", "X");
        let eva = fleet.admin("eva", "X");
        eva.cli(&["logout"]).ok();

        let terminal = Tmux::start(&eva, (80, 24));
        terminal.keys("admin-tui\r").await_text("Choose a profile");
        terminal.keys(&format!("{PASSWORD}\r")).await_text("FW24");

        terminal
            .keys("\r")
            .await_text("a adds the first")
            .keys("ahalf-typed");
        terminal.await_text("Your login has ended");
        eva.log_in(&fleet.smc, PASSWORD).ok();

        terminal
            .await_line(&["Name", "half-typed"])
            .keys("\r")
            .await_text("1 unsaved edit");
        terminal.keys("s\r").await_text("Saved as revision 1");
    });
}

#[test]
fn the_terminal_is_restored_on_suspension_on_a_signal_and_after_resizes() {
    sandboxed(|| {
        let terminal = Tmux::start(&Admin::new("nobody"), (80, 24));
        terminal.keys("admin-tui\r").await_text("Log in to an SMC");
        let ui = Pid::from_raw(terminal.foreground_pid());

        for (width, height, text) in [
            ("20", "5", "needs"),
            ("200", "60", "CA file"),
            ("2", "2", "Sp"),
            ("80", "24", "CA file"),
        ] {
            terminal.run(&["resize-window", "-x", width, "-y", height]);
            terminal.await_text(text);
        }

        terminal
            .keys("half-typed")
            .await_text("half-typed")
            .keys("\x1a");
        assert_restored(&terminal);

        terminal.keys("fg\r").await_text("half-typed");
        kill(ui, Signal::SIGTERM).unwrap();
        assert_restored(&terminal);

        terminal
            .keys("admin-tui --read-only deploy; echo status $?\r")
            .await_text("status 2");

        terminal
            .keys("admin-tui </dev/null; echo status $?\r")
            .await_text("needs a terminal")
            .await_text("status 1");

        terminal.keys("admin-tui\r").await_text("Log in to an SMC");
        let ui = terminal.foreground_pid();
        drop(terminal);

        let is_running = || {
            std::fs::read_to_string(format!("/proc/{ui}/stat"))
                .is_ok_and(|status| !status.contains(") Z"))
        };
        eventually("the UI ends with its terminal", || !is_running());
    });
}

#[test]
fn the_terminal_is_restored_on_a_panic_in_any_thread() {
    const NAME: &str = "the_terminal_is_restored_on_a_panic_in_any_thread";

    if std::env::var_os("PANIC_ON_THE_SCREEN").is_some() {
        let _screen = admin_tui::ui::Terminal::enter().unwrap();
        std::thread::spawn(|| panic!("on purpose")).join().ok();
        std::process::exit(0);
    }

    sandboxed(|| {
        let terminal = Tmux::start(&Admin::new("nobody"), (200, 50));
        let this = std::env::current_exe().unwrap();
        terminal.keys(&format!(
            "PANIC_ON_THE_SCREEN=1 RUST_BACKTRACE=0 '{}' {NAME} --nocapture; echo status $?\r",
            this.display()
        ));
        terminal.await_text("status 101").await_text("on purpose");

        assert_restored(&terminal);
    });
}
