//! The commands that need no server.

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

impl Command {
    pub(crate) fn run(self, _output: console::Output) -> anyhow::Result<()> {
        match self {}
    }
}
