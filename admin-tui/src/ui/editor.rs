//! Runs the user's editor on a text.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::Context;

/// The editors that are known to take `+LINE`.
const TAKE_A_LINE: [&str; 6] = ["vi", "vim", "nvim", "nano", "emacs", "micro"];

/// Opens the text in a private temporary file of this name, and returns what is saved there.
pub(super) fn edit(name: &str, text: &str, line: usize) -> anyhow::Result<String> {
    let folder = tempfile::Builder::new()
        .prefix("spacewall-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir()?;
    let name = Path::new(name)
        .file_name()
        .context("the file has no name")?;
    let path = folder.path().join(name);
    fs::write(&path, text)?;

    // The editor may come with arguments. The file's name is never read by the shell.
    let editor = editor_command();
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{editor} \"$@\""), "sh"]);
    if takes_a_line(&editor) {
        command.arg(format!("+{line}"));
    }

    let status = command.arg(&path).status()?;
    anyhow::ensure!(
        status.success(),
        "`{editor}` failed ({status}); set $EDITOR to choose another"
    );

    Ok(text::read(&path)?)
}

fn editor_command() -> String {
    ["VISUAL", "EDITOR"]
        .into_iter()
        .filter_map(|name| env::var(name).ok())
        .find(|editor| !editor.trim().is_empty())
        .unwrap_or("vi".into())
}

fn takes_a_line(editor: &str) -> bool {
    let path = editor.split_whitespace().next().unwrap_or_default();
    let program = path.rsplit('/').next().unwrap_or_default();
    TAKE_A_LINE.contains(&program)
}
