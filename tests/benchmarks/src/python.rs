//! Installs the baselines that are written in Python.

use std::path::{Path, PathBuf};
use std::process::Command;

use lab::succeed;

/// Installs `package` in a virtual environment, unless its `program` is already there.
/// Returns the folder of the environment's programs.
pub fn install(environment: &Path, package: &str, program: &str) -> PathBuf {
    let programs = environment.join("bin");
    if !programs.join(program).exists() {
        let mut venv = Command::new("python3");
        succeed(venv.args(["-m", "venv"]).arg(environment), "");

        let mut pip = Command::new(programs.join("pip"));
        succeed(pip.args(["install", "--quiet", package]), "");
    }

    programs
}
