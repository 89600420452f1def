//! The terminal, and the loop that joins it to the app and the worker.

use std::io::{self, Stdout};
use std::sync::{Once, mpsc as blocking};
use std::time::Duration;
use std::{panic, thread};

use anyhow::Context;
use jiff::Timestamp;
use nix::sys::signal::{Signal, raise};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{
    self, DisableBracketedPaste, DisableMouseCapture, EnableBracketedPaste, Event,
};
use ratatui::crossterm::style::Print;
use ratatui::crossterm::terminal::{
    self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen,
};
use ratatui::crossterm::{cursor, execute};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use super::worker::Worker;
use super::{App, Effect, Message, editor};

/// Turns on reports of buttons and the wheel.
/// crossterm's own command also reports every movement, which wakes us.
const REPORT_MOUSE: &str = "\x1b[?1000h\x1b[?1006h";
const MAX_INPUT_BATCH: usize = 256;

/// The terminal in full-screen mode. It is restored when this is dropped, and on any panic.
pub struct Terminal(ratatui::Terminal<CrosstermBackend<Stdout>>);

impl Terminal {
    pub fn enter() -> io::Result<Self> {
        static HOOK: Once = Once::new();

        HOOK.call_once(|| {
            let report = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                restore();
                report(panic);
                // Whichever thread it was, the others must not draw on the restored screen.
                std::process::exit(101);
            }));
        });

        let entered = Self(ratatui::Terminal::new(CrosstermBackend::new(io::stdout()))?);
        terminal::enable_raw_mode()?;
        let clear = Clear(ClearType::All);
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            clear,
            EnableBracketedPaste,
            Print(REPORT_MOUSE)
        )?;

        Ok(entered)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        restore();
    }
}

fn restore() {
    terminal::disable_raw_mode().ok();

    execute!(
        io::stdout(),
        DisableMouseCapture,
        DisableBracketedPaste,
        LeaveAlternateScreen,
        cursor::Show
    )
    .ok();
}

pub(super) fn run(app: App, effects: Vec<Effect>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;

    let mut worker = Worker::new(runtime.handle().clone());

    // This thread only draws: the network's tasks run on the runtime's own.
    let outcome = runtime.block_on(async {
        let outcome = event_loop(app, effects, &mut worker).await;
        worker.close().await;
        outcome
    });

    runtime.shutdown_background();
    outcome
}

async fn event_loop(
    mut app: App,
    mut effects: Vec<Effect>,
    worker: &mut Worker,
) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut clock = tokio::time::interval(Duration::from_secs(1));
    clock.set_missed_tick_behavior(MissedTickBehavior::Skip);

    let mut screen = Terminal::enter().context("cannot set up the terminal")?;
    let mut input = InputThread::spawn();
    let mut is_input_handled = true;
    loop {
        for effect in std::mem::take(&mut effects) {
            match effect {
                Effect::Quit => return Ok(()),
                Effect::Suspend => {
                    drop(screen);
                    raise(Signal::SIGTSTP)?;
                    screen = Terminal::enter()?;
                }
                Effect::Edit { name, text, line } => {
                    drop(screen);
                    let edited = editor::edit(&name, &text, line);
                    screen = Terminal::enter()?;

                    // A Ctrl-C in the editor was not meant for us.
                    interrupt = signal(SignalKind::interrupt())?;
                    let edited =
                        edited.map_err(|error| space::Error::invalid(format!("{error:#}")));
                    effects.extend(app.update(Message::Edited(edited)));
                }
                other => worker.start(other),
            }
        }

        if !effects.is_empty() {
            continue;
        }

        screen.0.draw(|frame| app.draw(frame))?;

        if std::mem::take(&mut is_input_handled) {
            input.request_batch();
        }

        tokio::select! {
            batch = input.batches.recv() => {
                for event in batch.context("the terminal is gone")?? {
                    effects.extend(app.update(Message::Input(event)));
                }
                is_input_handled = true;
            }
            message = worker.next() => effects = app.update(message),
            _ = clock.tick() => effects = app.update(Message::Tick(Timestamp::now())),
            _ = terminate.recv() => return Ok(()),
            _ = hang_up.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        }
    }
}

/// Reads one batch of input for each request. In between, an editor can have the terminal.
struct InputThread {
    requests: blocking::SyncSender<()>,
    batches: mpsc::Receiver<io::Result<Vec<Event>>>,
}

impl InputThread {
    fn spawn() -> Self {
        let (requests, request_receiver) = blocking::sync_channel(1);
        let (batch_sender, batches) = mpsc::channel(1);

        thread::spawn(move || {
            while request_receiver.recv().is_ok() {
                if batch_sender.blocking_send(read_batch()).is_err() {
                    break;
                }
            }
        });

        Self { requests, batches }
    }

    fn request_batch(&self) {
        self.requests.send(()).ok();
    }
}

/// Waits for input, and takes all that has come by then.
fn read_batch() -> io::Result<Vec<Event>> {
    let mut batch = vec![event::read()?];
    while batch.len() < MAX_INPUT_BATCH && event::poll(Duration::ZERO)? {
        batch.push(event::read()?);
    }
    Ok(batch)
}
