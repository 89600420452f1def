//! Drives `admin-tui` in a real terminal.

use std::path::PathBuf;
use std::process::Command;

use crate::{Admin, Fleet, eventually, program, succeed};

/// A tmux server of its own, with a shell in its one pane. A failing scenario shows its screen.
pub struct Tmux {
    socket: PathBuf,
}

impl Tmux {
    /// Starts a shell that has this admin's saved login, and `admin-tui` on its path.
    pub fn start(admin: &Admin, (width, height): (u16, u16)) -> Self {
        let tmux = Self {
            socket: Fleet::path(&format!("tmux-{:x}", fastrand::u32(..))),
        };

        let programs = program("admin-tui").with_file_name("");

        let path = format!(
            "{}:{}",
            programs.display(),
            std::env::var("PATH").expect("a PATH")
        );

        let width = width.to_string();
        let height = height.to_string();
        let settings = Fleet::file(
            "tmux.conf",
            "set -g status off\nset -g default-shell /bin/sh\n",
        );

        let mut start = tmux.command(&[
            "-f",
            &settings,
            "new-session",
            "-d",
            "-x",
            &width,
            "-y",
            &height,
            "PS1='$ ' sh",
        ]);

        start
            .env("XDG_CONFIG_HOME", &admin.home)
            .env("PATH", path)
            .env_remove("NO_COLOR")
            .env_remove("VISUAL");
        succeed(&mut start, "");
        tmux.await_text("$");

        tmux
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("tmux");
        command
            .arg("-u")
            .arg("-S")
            .arg(&self.socket)
            .args(arguments)
            .env("LC_ALL", "C.UTF-8")
            .env_remove("TMUX");

        command
    }

    /// Runs a tmux command, and returns what it printed.
    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments), "")
    }

    /// Types the text. `\r` is Enter and `\t` is Tab.
    pub fn keys(&self, text: &str) -> &Self {
        self.run(&["send-keys", "-l", "--", text]);
        self
    }

    /// The text on the screen.
    pub fn screen(&self) -> String {
        self.run(&["capture-pane", "-p"])
    }

    /// Expands a tmux format such as `#{alternate_on}`.
    pub fn expand(&self, format: &str) -> String {
        self.run(&["display-message", "-p", format])
            .trim()
            .to_owned()
    }

    /// Waits until the screen shows this text.
    #[track_caller]
    pub fn await_text(&self, text: &str) -> &Self {
        eventually(&format!("the screen shows `{text}`"), || {
            self.screen().contains(text)
        });
        self
    }

    /// Waits for a line that has all of these.
    #[track_caller]
    pub fn await_line(&self, parts: &[&str]) -> &Self {
        let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
        eventually(&format!("a line shows {parts:?}"), || {
            self.screen().lines().any(has_all)
        });
        self
    }

    /// The process id of what the shell runs.
    pub fn foreground_pid(&self) -> i32 {
        let shell = self.expand("#{pane_pid}");
        let status = std::fs::read_to_string(format!("/proc/{shell}/stat"))
            .expect("read the shell's status");

        // The eighth field is `tpgid`, the terminal's foreground process group.
        let group = status.split(' ').nth(7).expect("a foreground group");
        group.parse().expect("a number")
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.screen());
        }
        self.command(&["kill-server"]).output().ok();
    }
}
