//! Running programs in the foreground and in the background, and waiting for their effects.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// How long [`eventually`] waits.
const WAIT_LIMIT: Duration = Duration::from_secs(90);

/// How much of the end of each daemon's log a failing scenario shows.
const SHOWN_LOG_BYTES: usize = 3000;

/// The exit status and the output of a command.
#[derive(Debug)]
pub struct CommandResult {
    /// Its exit status, or -1 if a signal ended it.
    pub status: i32,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// Runs a command to its end with `input` as its standard input.
pub fn output(command: &mut Command, input: &str) -> Output {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());

    let mut child = command
        .spawn()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let mut stdin = child.stdin.take().expect("stdin is piped");

    thread::scope(|scope| {
        // A command may end without reading its input; its status tells what happened.
        scope.spawn(move || stdin.write_all(input.as_bytes()).ok());
        child.wait_with_output().expect("wait for the command")
    })
}

/// As [`output`], for a command that must succeed. Returns what it printed.
pub fn succeed(command: &mut Command, input: &str) -> String {
    let output = output(command, input);
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// As [`output`], with a result that has assertions.
pub fn run(command: &mut Command, input: &str) -> CommandResult {
    let output = output(command, input);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    CommandResult {
        status: output.status.code().unwrap_or(-1),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

impl CommandResult {
    /// Asserts that it succeeded, and returns its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts that it succeeded, and parses its standard output.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("JSON on standard output")
    }

    /// Asserts that it ended with this status, and printed these words on either stream.
    #[track_caller]
    pub fn fails(self, status: i32, words: &str) -> Self {
        assert!(
            self.status == status && (self.stderr.contains(words) || self.stdout.contains(words)),
            "wanted {status} and `{words}`: {self:#?}"
        );
        self
    }
}

/// Polls until `holds` returns true, and panics after 90 seconds. `what` says what is awaited.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(
            start.elapsed() < WAIT_LIMIT,
            "it never came to be that {what}"
        );

        // Poll often at first, and less often as time passes.
        let pause = start.elapsed() / 4;
        sleep(pause.clamp(Duration::from_millis(10), Duration::from_millis(300)));
    }
}

/// A process in the background, which ends when this is dropped. A failing scenario shows its log.
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    /// Starts a command, and appends all that it prints to `log`.
    pub fn start(command: &mut Command, log: PathBuf) -> Self {
        let file = || {
            File::options()
                .create(true)
                .append(true)
                .open(&log)
                .expect("open the log")
        };

        let child = command
            .stdin(Stdio::null())
            .stdout(file())
            .stderr(file())
            .spawn()
            .expect("start a daemon");

        Self { child, log }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that its log holds, including what earlier processes wrote there.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).expect("signal a daemon");
    }

    /// Waits for it to end, and returns its status.
    pub fn wait(&mut self) -> i32 {
        eventually("a process ends", || {
            self.child.try_wait().expect("wait").is_some()
        });
        self.child.wait().expect("wait").code().unwrap_or(-1)
    }

    /// Sends SIGTERM, and asserts that it ends with status 0.
    pub fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.wait(), 0, "{}", self.log());
    }

    /// A figure from `/proc/PID/status` in KiB, such as `VmRSS` or its peak `VmHWM`.
    pub fn memory(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))
            .expect("read a process's status");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .expect("a known figure");

        line.trim_matches(|character: char| !character.is_ascii_digit())
            .parse()
            .expect("a number")
    }

    /// The processor time that it and its finished children have used, to the nearest 10 ms.
    pub fn cpu_time(&self) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id()))
            .expect("read a process's times");

        // After the program's name come 11 fields, then `utime`, `stime`, `cutime` and `cstime`.
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
        let ticks: u64 = fields
            .skip(11)
            .take(4)
            .map(|count| count.parse::<u64>().expect("a number"))
            .sum();

        Duration::from_millis(10 * ticks)
    }

    /// How many file descriptors it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id()))
            .expect("list a process's descriptors")
            .count()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();

        if thread::panicking() {
            let log = self.log();
            let start = log.floor_char_boundary(log.len().saturating_sub(SHOWN_LOG_BYTES));
            eprintln!("--- {}\n{}", self.log.display(), &log[start..]);
        }
    }
}
