//! Reading folders, and the operations behind `push` and `pull`.
#![cfg(test)]

use std::collections::BTreeMap;
use std::fs;

use ruleset::{Config, Folder, Item, ItemKind};

const MAIN: &str = r#"# Our fleet

[addresses]
# The office
office = ["198.51.100.0/24"]  # fibre
secret = { file = "lists/secret.txt" }

# The shop
[firewall.A]

[[firewall.A.rule]]
from   = [
    "office", # all of it
]
action = "accept"

# The vault
[firewall.B]
block = "secret"
# block = "vault-old"
"#;

fn folder(files: &[(&str, &str)]) -> Folder {
    Folder::new(files.iter().copied()).unwrap()
}

fn stored() -> Folder {
    folder(&[("main.toml", MAIN), ("lists/secret.txt", "192.0.2.1\n")])
}

#[test]
fn retaining_everything_changes_nothing() {
    assert_eq!(stored().retain(|_| true).unwrap(), stored());
}

#[test]
fn a_hidden_item_takes_its_comments_and_its_list_along() {
    let seen = stored()
        .retain(|item| !["B", "secret"].contains(&item.name.as_str()))
        .unwrap();
    let expected = MAIN[..MAIN.find("# The vault").unwrap()]
        .replace("secret = { file = \"lists/secret.txt\" }\n\n", "");
    assert_eq!(seen, folder(&[("main.toml", &expected)]));
    assert!(stored().retain(|_| false).unwrap().is_empty());
}

#[test]
fn any_choice_of_items_keeps_their_digests() {
    let other = "services = { a = \"tcp/1\", b = \"tcp/2\" }\nfirewall.C.mode = \"audit\"\n[inventory]\nC.labels.x = \"y\"\nD = {}";
    let whole = stored().overlay(&folder(&[("other.toml", other)])).unwrap();
    let items = whole.items().unwrap();
    assert_eq!(items.len(), 9);

    for choice in 0..1 << items.len() {
        let mut chosen = BTreeMap::new();
        for (bit, (item, digest)) in items.iter().enumerate() {
            if choice >> bit & 1 == 1 {
                chosen.insert(item.clone(), *digest);
            }
        }

        let part = whole.retain(|item| chosen.contains_key(item)).unwrap();
        assert_eq!(part.items().unwrap(), chosen);
        assert_eq!(whole.overlay(&part).unwrap().items().unwrap(), items);
    }
}

#[test]
fn a_digest_covers_the_list_file() {
    let changed = folder(&[("main.toml", MAIN), ("lists/secret.txt", "192.0.2.2\n")])
        .items()
        .unwrap();
    let differing: Vec<Item> = stored()
        .items()
        .unwrap()
        .into_iter()
        .filter(|(item, digest)| changed[item] != *digest)
        .map(|(item, _)| item)
        .collect();

    assert_eq!(differing, [Item::new(ItemKind::Address, "secret")]);
}

#[test]
fn a_push_replaces_only_what_it_names_and_errors_point_into_it() {
    let pushed = "\n[firewall.A]\nblock = \"ofice\"\n";
    let merged = stored().overlay(&folder(&[("main.toml", pushed)])).unwrap();
    assert_eq!(merged.get("main.toml"), Some(pushed));
    assert_eq!(merged.items().unwrap().len(), 4);

    let errors = Config::parse(&merged).unwrap_err();
    let [error] = errors.diagnostics() else {
        panic!("{errors}")
    };

    assert_eq!(
        (error.file(), error.line(), error.help()),
        ("main.toml", 3, Some("did you mean `office`?"))
    );
}

#[test]
fn items_know_which_objects_they_use() {
    let config = Config::parse(&stored()).unwrap();
    let used = config.uses(&Item::new(ItemKind::Firewall, "B"));
    assert_eq!(
        Vec::from_iter(used),
        [Item::new(ItemKind::Address, "secret")]
    );
}

#[test]
fn a_folder_is_read_back_without_what_is_not_ours() {
    let directory = tempfile::tempdir().unwrap();
    stored().write(directory.path()).unwrap();
    fs::create_dir(directory.path().join(".git")).unwrap();
    fs::write(directory.path().join(".git/config.toml"), "x").unwrap();
    fs::write(directory.path().join("README.md"), "x").unwrap();

    fs::write(
        directory.path().join("main.toml"),
        format!("\u{feff}{}", MAIN.replace('\n', "\r\n")),
    )
    .unwrap();
    assert_eq!(Folder::read(directory.path()).unwrap(), stored());
}

#[test]
fn no_path_leaves_the_folder() {
    for path in [
        "../a.toml",
        "/a.toml",
        "a/../../b",
        ".git/config",
        "a//b",
        "",
        "a\nb",
    ] {
        assert!(
            serde_json::from_value::<Folder>(serde_json::json!({path: ""})).is_err(),
            "{path}"
        );
    }

    let outside = tempfile::NamedTempFile::new().unwrap();
    let directory = tempfile::tempdir().unwrap();
    stored().write(directory.path()).unwrap();

    let list = directory.path().join("lists/secret.txt");
    fs::remove_file(&list).unwrap();
    std::os::unix::fs::symlink(outside.path(), list).unwrap();

    let error = Folder::read(directory.path()).unwrap_err();
    assert!(error.to_string().contains("leaves the folder"));
    assert!(stored().write(directory.path()).is_err());
}
