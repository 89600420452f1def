//! `admin-tui import`.

#[derive(clap::Args)]
pub(crate) struct Arguments {}

impl Arguments {
    pub(crate) fn run(self, _output: console::Output) -> anyhow::Result<()> {
        anyhow::bail!("this build cannot import")
    }
}
