//! Checks the links in the project's Markdown files: each must lead to a file that exists, and to a
//! heading in it if it has an anchor. Links to other sites are not followed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::root;

#[test]
fn every_link_and_anchor_in_the_project_leads_somewhere() {
    let root = root();
    assert!(pages_under(&root).contains(&root.join("docs/architecture.md")));

    let broken = broken_links(&root);
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn the_readme_links_every_page_of_the_manual() {
    let root = root();
    let links = links_in(&fs::read_to_string(root.join("README.md")).unwrap());
    let linked: Vec<PathBuf> = links.iter().map(|link| root.join(link)).collect();

    for page in pages_under(&root.join("docs")) {
        assert!(linked.contains(&page), "{} is not linked", page.display());
    }
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let page = "\
# The `push` command: what's new?

## Again

## Again

[good](#the-push-command-whats-new) [good](a.md#again-1) [good](.) [good](https://example.com/x)
`[code](none.md)`

| [no file](b.md) | ![no picture](c.svg) |
|---|---|
| [no heading](#again-2) | [outside](..) |

```sh
# comment
```

[no heading](a.md#comment)
";
    fs::write(folder.path().join("a.md"), page).unwrap();

    assert_eq!(
        broken_links(folder.path()),
        [
            "a.md: b.md",
            "a.md: c.svg",
            "a.md: #again-2",
            "a.md: ..",
            "a.md: a.md#comment"
        ]
    );
}

/// Each broken link under `root`, as `PAGE: LINK`.
fn broken_links(root: &Path) -> Vec<String> {
    let mut broken = Vec::new();

    for page in pages_under(root) {
        for link in links_in(&fs::read_to_string(&page).unwrap()) {
            if !link.contains("://") && !leads_somewhere(&link, &page, root) {
                let name = page.strip_prefix(root).unwrap();
                broken.push(format!("{}: {link}", name.display()));
            }
        }
    }

    broken
}

fn leads_somewhere(link: &str, page: &Path, root: &Path) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.to_owned(),
        _ => page.parent().unwrap().join(file),
    };

    let Ok(target) = target.canonicalize() else {
        return false;
    };
    if !target.starts_with(root.canonicalize().unwrap()) {
        return false;
    }

    anchor.is_empty()
        || fs::read_to_string(target).is_ok_and(|text| anchors_in(&text).contains(anchor))
}

/// The Markdown files, without those in hidden folders and build output.
fn pages_under(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();

    for entry in fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with('.') || name == "target" {
            continue;
        }

        if entry.file_type().unwrap().is_dir() {
            pages.extend(pages_under(&entry.path()));
        } else if name.ends_with(".md") {
            pages.push(entry.path());
        }
    }

    pages
}

fn parse(markdown: &str) -> Parser<'_> {
    Parser::new_ext(markdown, Options::ENABLE_TABLES)
}

fn links_in(markdown: &str) -> Vec<String> {
    let mut links = Vec::new();

    for event in parse(markdown) {
        if let Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) = event {
            links.push(dest_url.into_string());
        }
    }

    links
}

/// The anchors that GitHub gives the headings. A repeated one gets `-1`, `-2` and so on.
fn anchors_in(markdown: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    let mut repeats = BTreeMap::<String, usize>::new();
    let mut heading = String::new();

    for event in parse(markdown) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading.push_str(&text),
            Event::End(TagEnd::Heading(_)) => {
                let anchor = slug(&heading);
                let earlier = repeats.entry(anchor.clone()).or_default();
                anchors.insert(match *earlier {
                    0 => anchor,
                    count => format!("{anchor}-{count}"),
                });
                *earlier += 1;
            }
            _ => {}
        }
    }

    anchors
}

fn slug(heading: &str) -> String {
    heading
        .to_lowercase()
        .replace(' ', "-")
        .chars()
        .filter(|&letter| letter.is_alphanumeric() || matches!(letter, '-' | '_'))
        .collect()
}
