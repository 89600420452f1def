//! Finds the built programs.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;
use std::sync::Mutex;

/// Programs that run in place of the built ones. Each scenario is a process, so none sees
/// another's.
static SUBSTITUTES: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());

/// The path of one of the workspace's programs, such as `smc`, as built beside the running test or
/// tool. `cargo test` does not rebuild it: `make test` does.
pub fn program(name: &str) -> PathBuf {
    if let Some(path) = SUBSTITUTES.lock().expect("lock the substitutes").get(name) {
        return path.clone();
    }

    let own = env::current_exe().expect("find this program");
    let built = own
        .ancestors()
        .skip(1)
        .take(2)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file());

    built.unwrap_or_else(|| panic!("{name} is not built; run `cargo build --workspace` first"))
}

/// Makes [`program`] return `path` for this name, or with `None` the built program again.
pub(crate) fn substitute(name: &str, path: Option<PathBuf>) {
    assert!(
        crate::sandbox::is_inside(),
        "outside a sandbox, this would affect other tests"
    );

    let mut substitutes = SUBSTITUTES.lock().expect("lock the substitutes");
    match path {
        Some(path) => substitutes.insert(name.to_owned(), path),
        None => substitutes.remove(name),
    };
}
