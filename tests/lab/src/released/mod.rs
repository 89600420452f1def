//! Earlier releases in the lab: their programs, and the files that they wrote.

pub mod answers;
pub mod fixtures;
pub mod site;

use std::path::Path;

use crate::program::substitute;

/// Where `make released-programs` puts the released programs.
const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/released/bin");

/// From now on, this scenario starts the last release's build of these programs.
pub fn use_released(names: &[&str]) {
    for name in names {
        let path = Path::new(PROGRAMS).join(name);
        assert!(
            path.is_file(),
            "the released {name} is not built; run `make released-programs`"
        );

        substitute(name, Some(path));
    }
}

/// From now on, this scenario starts the current build of this program, as after a package upgrade.
pub fn use_current(name: &str) {
    substitute(name, None);
}
