//! Pictures of the terminal UI, taken in the running demo lab.
//!
//! `screenshot FILE [SECONDS]` draws the fleet after so many seconds of traffic.
//! `screenshot --tour FOLDER` draws every view, at 80x24 and at 160x50.

mod svg;

use std::path::Path;
use std::time::Duration;
use std::{env, fs, process, thread};

use lab::{Fleet, Privilege, Tmux, UseCase, enter_sandbox};

/// As far back as the fleet's sparklines go.
const TRAFFIC_SECONDS: u64 = 300;

/// Each picture's name, the keys that lead on to it, and a text that it has.
const TOUR: [(&str, &str, &str); 13] = [
    ("fleet", "", "Latest events"),
    ("rules", "\r", "finding"),
    ("help", "?", "Help: Rules"),
    (
        "new-rule",
        "qaadmin\ttcp/8443\t10.7.2.0/24",
        "accept tcp/8443",
    ),
    ("save", "\r", "unsaved"),
    ("plan", "p\r", "allowed"),
    ("progress", "dy", "is committed"),
    ("history", "4", "newest first"),
    ("events", "5", "Top sources"),
    ("bans", "6", "in force"),
    ("access", "7", "You may"),
    ("policy", "l", "Policy"),
    ("audit", "l", "Audit trail"),
];

fn main() {
    enter_sandbox(Privilege::User);
    let arguments: Vec<String> = env::args().skip(1).collect();
    match &arguments[..] {
        [flag, folder] if flag == "--tour" => draw_tour(Path::new(folder)),
        [file] => draw_fleet(Path::new(file), TRAFFIC_SECONDS),
        [file, seconds] if let Ok(seconds) = seconds.parse() => {
            draw_fleet(Path::new(file), seconds)
        }
        _ => {
            eprintln!("usage: screenshot FILE [SECONDS] | screenshot --tour FOLDER");
            process::exit(2);
        }
    }
}

fn busy_lab(seconds: u64) -> UseCase {
    let lab = UseCase::start();
    lab.deploy_examples();
    lab.make_traffic();
    eprintln!("Letting traffic run for {seconds} s.");
    thread::sleep(Duration::from_secs(seconds));
    lab
}

fn draw_fleet(file: &Path, seconds: u64) {
    let lab = busy_lab(seconds);

    // A rule that is pushed and not deployed, so that the two firewalls differ.
    Fleet::file(
        "examples/X/next.toml",
        "[[firewall.FW42.rule]]\nname = \"metrics\"\nservice = \"tcp/9100\"\nfrom = \"10.7.2.0/24\"\naction = \"accept\"\n",
    );
    lab.senior_x
        .cli(&["push", &Fleet::path("examples/X").to_string_lossy()])
        .ok();

    let terminal = Tmux::start(&lab.senior_x, (116, 24));
    terminal
        .keys("admin-tui\r")
        .await_text("pending")
        .keys("j")
        .await_text("by default");
    save_screenshot(&terminal, file);
}

fn draw_tour(folder: &Path) {
    let lab = busy_lab(20);
    fs::create_dir_all(folder).expect("make the folder");

    lab.senior_x
        .cli(&[
            "ban",
            "192.0.2.0/24",
            "--for",
            "1h",
            "--reason",
            "scans",
            "--yes",
        ])
        .ok();

    let terminal = Tmux::start(&lab.senior_x, (80, 24));
    terminal.keys("admin-tui\r");

    for (name, keys, text) in TOUR {
        terminal.keys(keys).await_text(text);

        for (width, height) in [("160", "50"), ("80", "24")] {
            terminal.run(&["resize-window", "-x", width, "-y", height]);
            save_screenshot(
                &terminal,
                &folder.join(format!("{name}-{width}x{height}.svg")),
            );
        }
    }
}

fn save_screenshot(terminal: &Tmux, file: &Path) {
    thread::sleep(Duration::from_secs(1));
    let screen = terminal.run(&["capture-pane", "-p", "-e", "-N"]);
    fs::write(file, svg::draw(&screen)).expect("write the picture");
    println!("{}", file.display());
}
