//! Man pages and shell completions, made from a program's own command line.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

/// Write the man pages and shell completions, for a package
#[derive(Debug, clap::Args)]
pub struct Manuals {
    /// The folder to write under, such as /usr/local/share
    share: PathBuf,
}

impl Manuals {
    /// Writes the man pages of `program`, and its completions for bash, zsh and fish.
    pub fn write(&self, mut program: clap::Command) -> anyhow::Result<()> {
        let name = program.get_name().to_owned();
        let completions = [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (
                Shell::Fish,
                "fish/vendor_completions.d",
                format!("{name}.fish"),
            ),
        ];

        let write = || -> std::io::Result<()> {
            clap_mangen::generate_to(program.clone(), self.folder("man/man1")?)?;
            for (shell, folder, file) in completions {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut program, &name, &mut script);
                fs::write(self.folder(folder)?.join(file), script)?;
            }
            Ok(())
        };

        write().with_context(|| format!("cannot write under {}", self.share.display()))
    }

    fn folder(&self, name: &str) -> std::io::Result<PathBuf> {
        let folder = self.share.join(name);
        fs::create_dir_all(&folder)?;
        Ok(folder)
    }
}
