//! Makes root work in the SMC's folder as the folder's owner.
//!
//! That way it leaves no file that the service cannot open, and the service's user cannot lead it
//! to another file by a link.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Context;
use nix::errno::Errno;
use nix::unistd::{Gid, Uid, getegid, geteuid, setegid, seteuid};

/// For as long as this is kept, the whole process acts as the owner.
#[must_use]
pub(crate) struct AsFolderOwner {
    /// The group to go back to. `None` if nothing was changed.
    roots_group: Option<Gid>,
}

impl AsFolderOwner {
    /// Becomes the folder's owner. It changes nothing for anyone but root, or where there is no
    /// folder yet.
    pub(crate) fn of(directory: &Path) -> anyhow::Result<Self> {
        let folder = match directory.metadata() {
            Ok(folder) if geteuid().is_root() && folder.uid() != 0 => folder,
            _ => return Ok(Self { roots_group: None }),
        };

        let acting = Self {
            roots_group: Some(getegid()),
        };
        let user = Uid::from_raw(folder.uid());
        let group = Gid::from_raw(folder.gid());

        match setegid(group).and_then(|()| seteuid(user)) {
            // In a user namespace, the owner may be nobody that we could become.
            Ok(()) | Err(Errno::EINVAL) => Ok(acting),
            Err(error) => Err(error)
                .with_context(|| format!("cannot act as the owner of {}", directory.display())),
        }
    }
}

impl Drop for AsFolderOwner {
    fn drop(&mut self) {
        if let Some(group) = self.roots_group {
            // Failing leaves us with fewer rights, and whatever needs them says so.
            seteuid(Uid::from_raw(0)).and_then(|()| setegid(group)).ok();
        }
    }
}
