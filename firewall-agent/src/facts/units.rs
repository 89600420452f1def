//! Finds the systemd unit that a control group belongs to.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::netlink::sockets::CgroupId;

/// Where the unified hierarchy is: beside the old ones, or alone.
const ROOTS: [&str; 2] = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"];
const MAX_GROUPS: usize = 20_000;

/// The outermost unit around each of these groups. So a user's own services count as
/// `user@ID.service`, and cannot pose as the system's.
pub(super) fn of_groups(wanted: &[CgroupId]) -> HashMap<CgroupId, String> {
    let is_unified = |root: &&Path| root.join("cgroup.controllers").exists();
    let root = ROOTS.iter().map(Path::new).find(is_unified);

    let mut units = HashMap::new();
    let mut waiting: Vec<(PathBuf, Option<String>)> = root
        .into_iter()
        .map(|root| (root.to_owned(), None))
        .collect();

    for _ in 0..MAX_GROUPS {
        let Some((folder, outer)) = waiting.pop() else {
            break;
        };

        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                continue;
            }

            let unit = outer.clone().or_else(|| unit_name(&entry));
            if let Some(unit) = &unit
                && let Ok(metadata) = entry.metadata()
                && wanted.contains(&CgroupId(metadata.ino()))
            {
                units.insert(CgroupId(metadata.ino()), unit.clone());
            }

            waiting.push((entry.path(), unit));
        }
    }

    units
}

fn unit_name(group: &fs::DirEntry) -> Option<String> {
    let name = group.file_name().into_string().ok()?;

    [".service", ".socket", ".scope"]
        .iter()
        .any(|kind| name.ends_with(kind))
        .then_some(name)
}
