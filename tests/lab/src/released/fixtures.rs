//! Copies files between the lab's folder and a release's folder in `tests/released/`.
//!
//! Git keeps neither modes nor empty folders, so an index beside the files lists both.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::Fleet;

/// Each line is an octal mode and a path. A folder's path ends in `/` and precedes its contents.
const INDEX: &str = "index.txt";

/// Copies these files and folders from the lab's folder to `fixtures`.
pub fn save(names: &[&str], fixtures: &Path) {
    fs::create_dir_all(fixtures).expect("make the fixtures' folder");

    let mut index = String::new();
    for name in names {
        save_entry(name, fixtures, &mut index);
    }

    fs::write(fixtures.join(INDEX), index).expect("write the index");
}

/// Copies all that [`save`] saved into the lab's folder, in place of anything of the same name.
pub fn unpack(fixtures: &Path) {
    let index = fs::read_to_string(fixtures.join(INDEX)).expect("read the index");

    for line in index.lines() {
        let (mode, name) = line.split_once(' ').expect("a mode and a path");
        let mode = u32::from_str_radix(mode, 8).expect("an octal mode");
        let copy = Fleet::path(name);

        if name.ends_with('/') {
            if copy.exists() {
                fs::remove_dir_all(&copy).expect("remove the lab's own folder");
            }
            fs::create_dir(&copy).expect("make a folder");
        } else {
            fs::copy(fixtures.join(name), &copy).unwrap_or_else(|error| panic!("{name}: {error}"));
        }

        fs::set_permissions(&copy, Permissions::from_mode(mode)).expect("set a mode");
    }
}

fn save_entry(name: &str, fixtures: &Path, index: &mut String) {
    let source = Fleet::path(name);
    let metadata = fs::metadata(&source).unwrap_or_else(|error| panic!("{name}: {error}"));
    let mode = metadata.permissions().mode() & 0o777;

    if metadata.is_dir() {
        index.push_str(&format!("{mode:o} {name}/\n"));
        fs::create_dir(fixtures.join(name)).expect("make a folder");

        for child in children(&source) {
            save_entry(&format!("{name}/{child}"), fixtures, index);
        }
    } else if metadata.is_file() && !name.ends_with("-shm") {
        // SQLite's `-wal` file holds data and is kept. Its `-shm` file is rebuilt from that.
        index.push_str(&format!("{mode:o} {name}\n"));
        fs::copy(&source, fixtures.join(name)).expect("copy a file");
    }
}

fn children(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).expect("list a folder");
    let mut names: Vec<String> = entries
        .map(|entry| {
            entry
                .expect("read a folder")
                .file_name()
                .to_string_lossy()
                .into_owned()
        })
        .collect();

    names.sort();
    names
}
