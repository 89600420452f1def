//! The names that a program's objects have in the kernel.

use std::collections::HashMap;

use super::ir::Objects;

/// Maps a program's name for an object to the kernel's. The two differ where the object was built
/// beside an older one that had its name.
#[derive(Clone, Debug, Default)]
pub(super) struct KernelNames(HashMap<String, String>);

impl KernelNames {
    pub(super) fn of<'a>(&'a self, name: &'a str) -> &'a str {
        self.0.get(name).map_or(name, String::as_str)
    }

    pub(super) fn set(&mut self, name: &str, in_kernel: &str) {
        if name == in_kernel {
            self.0.remove(name);
        } else {
            self.0.insert(name.into(), in_kernel.into());
        }
    }

    /// The names of these objects only.
    pub(super) fn restricted_to(&self, objects: &Objects) -> Self {
        let mut names = self.clone();
        names.0.retain(|name, _| objects.contains_key(name));
        names
    }
}
