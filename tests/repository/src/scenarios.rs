//! Checks that every file of scenarios is listed in its Cargo.toml. Cargo ignores one that is not.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use crate::root;

#[test]
fn every_scenario_file_and_folder_is_a_test_binary() {
    let folder = root().join("tests/scenarios");

    let manifest = fs::read_to_string(folder.join("Cargo.toml")).unwrap();
    let manifest: toml::Table = manifest.parse().unwrap();
    let listed: BTreeSet<PathBuf> = manifest["test"]
        .as_array()
        .unwrap()
        .iter()
        .map(|test| folder.join(test["path"].as_str().unwrap()))
        .collect();

    let mut found = BTreeSet::new();
    for entry in fs::read_dir(&folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.insert(path.join("main.rs"));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.insert(path);
        }
    }

    assert_eq!(found, listed);
}
