//! Finds the product's binaries.

use std::env;
use std::path::PathBuf;

/// The path of `smc`, `firewall-agent` or `admin-tui`, as built beside the running test or tool.
pub fn program(name: &str) -> PathBuf {
    let own = env::current_exe().expect("find this program");
    let built =
        own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    built.unwrap_or_else(|| panic!("{name} is not built; run `cargo build --workspace` first"))
}
