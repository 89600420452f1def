//! The terminal UI.

#[derive(clap::Args)]
pub(crate) struct Arguments {}

impl Arguments {
    pub(crate) fn run(
        self,
        _profile: Option<&str>,
        _organisation: Option<String>,
    ) -> anyhow::Result<()> {
        anyhow::bail!("this build has no terminal UI")
    }
}
