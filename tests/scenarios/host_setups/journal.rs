//! Standard error when it leads to systemd's journal.

use std::fs;
use std::os::unix::fs::MetadataExt;

use lab::{Daemon, Fleet, eventually, sandboxed};

#[test]
fn lines_have_a_priority_and_no_time_only_on_the_journals_own_stream() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let agent = fleet.enrolled("A", "X", &[]);
        fleet.smc.kill();
        agent.configure("no_such_key = 1");

        let journal = fs::metadata(Fleet::file("journal", "")).unwrap();
        let stream = format!("{}:{}", journal.dev(), journal.ino());
        let line_about_the_key = |log: &str| {
            let mut command = agent.command(&["run"]);
            let daemon = Daemon::start(command.env("JOURNAL_STREAM", &stream), Fleet::path(log));
            eventually("it reports the key", || {
                daemon.log().contains("no_such_key")
            });

            daemon
                .log()
                .lines()
                .find(|line| line.contains("no_such_key"))
                .unwrap()
                .to_owned()
        };

        let line = line_about_the_key("journal");
        assert!(line.starts_with("<3>") && !line.contains("ERROR"), "{line}");

        let line = line_about_the_key("redirected");
        assert!(line.starts_with("20") && line.contains("ERROR"), "{line}");
    });
}
