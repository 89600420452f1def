//! The terminal UI with 10,000 firewalls and 100,000 events, and its CPU time when it is idle.

use std::net::Ipv4Addr;
use std::time::Duration;
use std::{fs, thread};

use admin_tui::client::{Profile, Profiles};
use admin_tui::ui::{App, Identity, Message, Settings};
use benchmarks::measure::{compare, figure, median};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use lab::{Fleet, Privilege, Tmux, enter_sandbox};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use protocol::event::{Event, Kind, Severity};
use protocol::monitor::{Firewall, Page, State};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{Event as Input, KeyCode};
use ratatui::layout::{Constraint, Rect};
use ratatui::widgets::{Row, Table};
use ratatui::{Frame, Terminal, TerminalOptions, Viewport};

const FIREWALLS: usize = 10_000;
const EVENTS: usize = 100_000;
const RUNS: usize = 11;
const IDLE_SECONDS: u64 = 20;
const GOAL: &str = "under 16 ms";

/// The app, and a terminal of 160x50 whose output is thrown away.
struct Bench {
    app: App,
    terminal: Terminal<CrosstermBackend<std::io::Sink>>,
    now: Timestamp,
}

impl Bench {
    /// The time from a message to the last byte of the frame that it causes.
    fn frame(&mut self, message: Message) -> Duration {
        cpu_time(|| {
            self.app.update(message);
            self.terminal
                .draw(|frame| self.app.draw(frame))
                .expect("draw");
        })
    }

    fn press(&mut self, key: KeyCode) -> Duration {
        self.frame(Message::Input(Input::Key(key.into())))
    }

    /// Types the text, and returns the time of its slowest key.
    fn type_text(&mut self, text: &str) -> Duration {
        text.chars()
            .map(|key| self.press(KeyCode::Char(key)))
            .max()
            .unwrap_or_default()
    }

    fn filter(&mut self, text: &str) -> Duration {
        self.type_text(text).max(self.press(KeyCode::Esc))
    }

    fn tick(&mut self) -> Duration {
        self.now += SignedDuration::from_secs(1);
        self.frame(Message::Tick(self.now))
    }

    fn receive_events(&mut self) -> Duration {
        self.frame(Message::NewEvents(Ok(page(1000, self.now))))
    }

    /// What a frame costs if every row is handed to the toolkit.
    fn stock_table(&mut self, rows: impl Iterator<Item = [String; 3]> + Clone) -> Duration {
        let draw = |frame: &mut Frame<'_>| {
            frame.render_widget(
                Table::new(rows.clone().map(Row::new), [Constraint::Fill(1); 3]),
                frame.area(),
            );
        };

        median(3, || {
            cpu_time(|| self.terminal.draw(draw).expect("draw").count)
        })
    }
}

/// This thread's CPU time for `work`. A frame waits for nothing, so that is its duration on an idle
/// machine.
fn cpu_time<T>(work: impl FnOnce() -> T) -> Duration {
    let microseconds = || {
        // Brings the kernel's count up to date.
        thread::yield_now();
        let usage = getrusage(UsageWho::RUSAGE_THREAD).expect("read the CPU time");
        (usage.user_time() + usage.system_time()).num_microseconds()
    };

    let start = microseconds();
    work();
    Duration::from_micros((microseconds() - start).unsigned_abs())
}

fn main() {
    enter_sandbox(Privilege::User);
    let firewalls = firewalls();
    let events = page(EVENTS, Timestamp::now());
    let mut bench = start(&firewalls, &events);

    measure_fleet_view(&mut bench, &firewalls);
    measure_events_view(&mut bench, &events);

    figure(
        "idle in a terminal, with a live SMC",
        format!("{:.2}% of a core", idle_percent()),
        "next to none",
    );
}

fn measure_fleet_view(bench: &mut Bench, firewalls: &[Firewall]) {
    let baseline = bench.stock_table(firewalls.iter().map(|host| {
        [
            host.id.clone(),
            host.state.to_string(),
            format!("{:?}", host.labels),
        ]
    }));

    let report =
        |work: &str, time| compare(work, time, "ratatui's table of all rows", baseline, GOAL);
    report(
        "10,000 firewalls, a page down",
        median(RUNS, || bench.press(KeyCode::PageDown)),
    );

    report(
        "the same, slowest key of a filter",
        median(RUNS, || bench.filter("/role=web")),
    );

    report(
        "the same, slowest sort",
        median(RUNS, || bench.type_text("ssss")),
    );

    report(
        "the same, a new list comes",
        median(RUNS, || {
            bench.frame(Message::Firewalls(Ok(firewalls.to_vec())))
        }),
    );
    report("the same, an idle second", median(RUNS, || bench.tick()));
}

fn measure_events_view(bench: &mut Bench, events: &Page) {
    bench.type_text("5");

    let baseline = bench.stock_table(events.events.iter().map(|event| {
        [
            event.time.to_string(),
            event.source.clone(),
            event.description(),
        ]
    }));

    let report =
        |work: &str, time| compare(work, time, "ratatui's table of all rows", baseline, GOAL);
    report(
        "100,000 events, a page down",
        median(RUNS, || bench.press(KeyCode::PageDown)),
    );

    report(
        "the same, slowest key of a filter",
        median(RUNS, || bench.filter("/tcp/22")),
    );
    report(
        "the same, 1,000 more come",
        median(RUNS, || bench.receive_events()),
    );

    report(
        "the same, the charts are counted anew",
        median(RUNS, || {
            bench.receive_events();
            bench.tick()
        }),
    );
}

fn start(firewalls: &[Firewall], events: &Page) -> Bench {
    let now = Timestamp::now();
    let mut app = App::new(
        Settings {
            read_only: false,
            colour: true,
            zone: TimeZone::UTC,
            organisation: None,
        },
        now,
    );

    let profile = Profile {
        token: Some(String::new()),
        ..Profile::default()
    };

    app.start(
        Profiles {
            current: Some("bench".into()),
            all: [("bench".into(), profile)].into(),
        },
        None,
    );

    app.update(Message::Connected(Ok(Identity {
        attributes: Default::default(),
        containers: Vec::new(),
    })));
    app.update(Message::Firewalls(Ok(firewalls.to_vec())));
    app.update(Message::PastEvents(Ok(events.clone())));

    let options = TerminalOptions {
        viewport: Viewport::Fixed(Rect::new(0, 0, 160, 50)),
    };
    let terminal = Terminal::with_options(CrosstermBackend::new(std::io::sink()), options)
        .expect("a terminal");

    Bench { app, terminal, now }
}

fn firewalls() -> Vec<Firewall> {
    let host = |number: usize| Firewall {
        id: format!("host-{number:05}"),
        online: !number.is_multiple_of(50),
        state: [State::InSync, State::InSync, State::Pending, State::Drifted][fastrand::usize(..4)],
        labels: [("role", ["web", "db", "mail"][number % 3]), ("site", "ams")]
            .map(|(name, value)| (name.into(), value.into()))
            .into(),
        addresses: vec![Ipv4Addr::from(0x0a00_0000 + number as u32).into()],
        revision: Some(fastrand::u64(..100)),
        ..Firewall::default()
    };

    (0..FIREWALLS).map(host).collect()
}

/// Drops from the last four minutes, by 20,000 sources on 1,000 ports.
fn page(count: usize, now: Timestamp) -> Page {
    let event = |_| {
        let source = format!("host-{:05}", fastrand::usize(..FIREWALLS));
        Event {
            from: Some(Ipv4Addr::from(0xc612_0000 + fastrand::u32(..20_000)).into()),
            to: Some(Ipv4Addr::new(10, 0, 0, 1).into()),
            service: Some(format!("tcp/{}", fastrand::u16(1..=1000))),
            rule: Some("default".into()),
            verdict: Some("drop".into()),
            ..Event::new(
                &source,
                Kind::Packet,
                Severity::Info,
                now - SignedDuration::from_secs(fastrand::i64(0..240)),
            )
        }
    };

    Page {
        events: (0..count).map(event).collect(),
        newest: 0,
        older: None,
    }
}

fn idle_percent() -> f64 {
    let mut fleet = Fleet::start();
    let _agents = ["FW24", "FW42"].map(|id| fleet.firewall(id, "X"));
    let terminal = Tmux::start(&fleet.admin("eva", "X"), (160, 50));
    terminal.keys("admin-tui\r").await_text("FW42");

    let status = format!("/proc/{}/stat", terminal.foreground_pid());

    // User and system time, in hundredths of a second.
    let ticks = || -> u64 {
        let status = fs::read_to_string(&status).expect("read its status");
        status
            .split(' ')
            .skip(13)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().expect("a number"))
            .sum()
    };

    let before = ticks();
    thread::sleep(Duration::from_secs(IDLE_SECONDS));
    (ticks() - before) as f64 / IDLE_SECONDS as f64
}
