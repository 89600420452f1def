//! How a daemon stops and restarts.

/// Waits for SIGTERM or SIGINT. The signals are caught from the call on.
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Replaces this process with a new run of the same command. It returns only if that fails.
pub fn start_again() -> anyhow::Error {
    use std::os::unix::process::CommandExt;

    // An upgrade removes the file that this process came from, so the name counts too.
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    let program = std::env::current_exe().ok().filter(|path| path.exists());
    let error = std::process::Command::new(program.unwrap_or(name.into()))
        .args(arguments)
        .exec();

    anyhow::Error::new(error).context("cannot start again")
}
