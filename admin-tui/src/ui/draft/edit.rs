//! Edits to a folder. Each leaves all other text as it is, comments included.

use std::fmt::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use ruleset::Folder;
use toml_edit::{DocumentMut, Item};

use super::source::{self, Owner, RuleList, SourceRule};
use super::{EditError, FieldValues, fields};

#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Add {
        owner: Owner,
        position: Position,
        values: FieldValues,
    },
    /// `values` holds only what changes.
    Change {
        rule: Arc<SourceRule>,
        values: FieldValues,
    },
    /// Swaps it with the owner's rule before or after it in the same chain.
    Move {
        rule: Arc<SourceRule>,
        direction: Direction,
    },
    Delete {
        rule: Arc<SourceRule>,
    },
    /// `before` is None for a new file.
    File {
        path: String,
        before: Option<String>,
        after: String,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    Up,
    Down,
}

/// Where a new rule goes among its owner's.
#[derive(Clone, Debug)]
pub(crate) enum Position {
    First,
    Last,
    Before(String),
    After(String),
}

impl Edit {
    /// The owner and name of the rule that it adds, changes or moves.
    pub(crate) fn resulting_rule(&self) -> Option<(&Owner, &str)> {
        match self {
            Self::Add { owner, values, .. } => Some((owner, name_in(values)?)),
            Self::Change { rule, values } => {
                Some((&rule.owner, name_in(values).unwrap_or(&rule.name)))
            }
            Self::Move { rule, .. } => Some((&rule.owner, &rule.name)),
            Self::Delete { .. } | Self::File { .. } => None,
        }
    }

    pub(super) fn apply(&self, folder: &Folder) -> Result<Folder, EditError> {
        let rules_of = |owner: &Owner| source::rules(folder).remove(owner).unwrap_or_default();
        match self {
            Self::Add {
                owner,
                position,
                values,
            } => add(folder, owner, &rules_of(owner), position, values),
            Self::Change { rule, values } => {
                let rules = rules_of(&rule.owner);
                change(folder, &rules[find(&rules, rule)?], values)
            }
            Self::Move { rule, direction } => {
                let rules = rules_of(&rule.owner);
                move_rule(folder, &rules, find(&rules, rule)?, *direction)
            }
            Self::Delete { rule } => {
                let rules = rules_of(&rule.owner);
                delete(folder, &rules[find(&rules, rule)?])
            }
            Self::File {
                path,
                before,
                after,
            } if folder.get(path) == before.as_deref() => with_file(folder, path, after),
            Self::File { path, .. } => {
                Err(EditError::new(format!("someone else has changed {path}")))
            }
        }
    }
}

impl fmt::Display for Edit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Add { owner, values, .. } => {
                write!(
                    formatter,
                    "add {} to {owner}",
                    name_in(values).unwrap_or("a rule")
                )
            }
            Self::Change { rule, .. } => {
                write!(formatter, "change {} of {}", rule.name, rule.owner)
            }
            Self::Move { rule, .. } => write!(formatter, "move {} of {}", rule.name, rule.owner),
            Self::Delete { rule } => write!(formatter, "delete {} of {}", rule.name, rule.owner),
            Self::File { path, .. } => write!(formatter, "edit {path}"),
        }
    }
}

fn name_in(values: &FieldValues) -> Option<&str> {
    values
        .iter()
        .find(|(key, _)| *key == "name")
        .map(|(_, name)| name.as_str())
}

/// The rule's present index, provided that it still says what it did when it was edited.
fn find(rules: &[Arc<SourceRule>], wanted: &SourceRule) -> Result<usize, EditError> {
    let position = rules
        .iter()
        .position(|rule| rule.name == wanted.name && rule.fields == wanted.fields);
    position.ok_or_else(|| {
        EditError::new(format!(
            "someone else has changed or deleted the rule {} of {}",
            wanted.name, wanted.owner
        ))
    })
}

fn add(
    folder: &Folder,
    owner: &Owner,
    rules: &[Arc<SourceRule>],
    position: &Position,
    values: &FieldValues,
) -> Result<Folder, EditError> {
    let table = rule_table(owner, values);

    let mut filters = rules.iter().filter(|rule| rule.list == RuleList::Filter);
    let neighbour = match position {
        Position::First => filters.next(),
        Position::Last => filters.next_back(),
        Position::Before(name) | Position::After(name) => {
            let missing = || EditError {
                key: Some("place".into()),
                ..EditError::new(format!("{owner} has no rule `{name}`"))
            };
            Some(
                filters
                    .find(|rule| rule.name == *name)
                    .ok_or_else(missing)?,
            )
        }
    };

    let Some(neighbour) = neighbour else {
        // At the file's end, no other table's keys can end up under the new header.
        let file = source::table_location(folder, owner).file;
        let end = folder.get(&file).map_or(0, str::len);
        let gap = if end == 0 { "" } else { "\n" };
        return splice(folder, &file, end..end, &format!("{gap}{table}"));
    };

    let file = &neighbour.location.file;
    let Range { start, end } = block(folder, neighbour)?;
    match position {
        Position::First | Position::Before(_) => {
            splice(folder, file, start..start, &format!("{table}\n"))
        }
        Position::Last | Position::After(_) => {
            splice(folder, file, end..end, &format!("\n{table}"))
        }
    }
}

/// A new rule's TOML, with its `=` signs aligned.
fn rule_table(owner: &Owner, values: &FieldValues) -> String {
    let given = values.iter().filter(|(_, text)| !text.is_empty());
    let width = given.clone().map(|(key, _)| key.len()).max().unwrap_or(0);

    let mut table = format!("[[{}.rule]]\n", owner.table_header());
    for (key, text) in given {
        let _ = writeln!(table, "{key:width$} = {}", fields::from_text(key, text));
    }
    table
}

fn change(folder: &Folder, rule: &SourceRule, values: &FieldValues) -> Result<Folder, EditError> {
    let text = folder.get(&rule.location.file).unwrap_or_default();
    let mut document: DocumentMut = text.parse().map_err(EditError::new)?;
    let [section, name] = rule.owner.path();
    let table = document[section][name][rule.list.key()][rule.index].as_table_like_mut();
    let table = table.ok_or_else(|| inline_rule_error(rule))?;

    for (key, text) in values {
        let mut value = fields::from_text(key, text);
        match table.get_mut(key) {
            _ if text.is_empty() => {
                table.remove(key);
            }
            Some(Item::Value(old)) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            _ => {
                table.insert(key, value.into());
            }
        }
    }

    with_file(
        folder,
        &rule.location.file,
        &with_line_ends_of(text, &document.to_string()),
    )
}

fn move_rule(
    folder: &Folder,
    rules: &[Arc<SourceRule>],
    index: usize,
    direction: Direction,
) -> Result<Folder, EditError> {
    let rule = &rules[index];
    let is_peer = |other: &&Arc<SourceRule>| other.shares_chain_with(rule);
    let (earlier, later) = match direction {
        Direction::Up => (rules[..index].iter().rfind(is_peer), Some(rule)),
        Direction::Down => (Some(rule), rules[index + 1..].iter().find(is_peer)),
    };

    let (Some(earlier), Some(later)) = (earlier, later) else {
        let end = match direction {
            Direction::Up => "first",
            Direction::Down => "last",
        };
        return Err(EditError::new(format!(
            "{} is already the {end} rule of {} in its chain.",
            rule.name, rule.owner
        )));
    };

    let first = block(folder, earlier)?;
    let second = block(folder, later)?;
    let text_of = |rule: &SourceRule, span: Range<usize>| {
        format!(
            "{}\n",
            folder.get(&rule.location.file).unwrap_or_default()[span].trim_end()
        )
    };

    // The later one first, which leaves the earlier one where it was found.
    let halfway = splice(
        folder,
        &later.location.file,
        second.clone(),
        &text_of(earlier, first.clone()),
    )?;

    splice(
        &halfway,
        &earlier.location.file,
        first,
        &text_of(later, second),
    )
}

fn delete(folder: &Folder, rule: &SourceRule) -> Result<Folder, EditError> {
    let span = block(folder, rule)?;
    let above = &folder.get(&rule.location.file).unwrap_or_default()[..span.start];
    let blank = above
        .split_inclusive('\n')
        .next_back()
        .filter(|line| line.trim().is_empty());

    let without = splice(
        folder,
        &rule.location.file,
        span.start - blank.map_or(0, str::len)..span.end,
        "",
    )?;

    if source::extent(&without, &rule.owner).is_some() {
        return Ok(without);
    }

    // Without any table the firewall would be unmanaged, and would keep the rule.
    splice(
        folder,
        &rule.location.file,
        span,
        &format!("[{}]\n", rule.owner.table_header()),
    )
}

/// The lines that hold this rule and nothing else.
fn block(folder: &Folder, rule: &SourceRule) -> Result<Range<usize>, EditError> {
    let holds_one_rule = |span: &Range<usize>| {
        let Ok(document) = folder.get(&rule.location.file).unwrap_or_default()[span.clone()]
            .parse::<DocumentMut>()
        else {
            return false;
        };

        let [section, name] = rule.owner.path();
        let levels = [
            Some(document.as_item()),
            document.get(section),
            document.get(section).and_then(|owners| owners.get(name)),
        ];

        levels.iter().all(|level| {
            level
                .and_then(Item::as_table)
                .is_some_and(|table| table.len() == 1)
        })
    };

    rule.block
        .clone()
        .filter(holds_one_rule)
        .ok_or_else(|| inline_rule_error(rule))
}

fn inline_rule_error(rule: &SourceRule) -> EditError {
    EditError::new(format!(
        "the rules of {} are not written as a [[table]] each; E opens {} in your editor",
        rule.owner, rule.location.file
    ))
}

/// Replaces a span of a file by whole lines.
fn splice(folder: &Folder, path: &str, span: Range<usize>, new: &str) -> Result<Folder, EditError> {
    let text = folder.get(path).unwrap_or_default();
    let before = &text[..span.start];
    let after = &text[span.end..];

    let ending = if before.is_empty() || before.ends_with('\n') {
        ""
    } else {
        "\n"
    };

    let new = with_line_ends_of(text, &format!("{ending}{new}"));
    with_file(folder, path, &format!("{before}{new}{after}"))
}

/// Gives `text` Windows line ends if `model` has them.
fn with_line_ends_of(model: &str, text: &str) -> String {
    if model.contains("\r\n") {
        text.replace("\r\n", "\n").replace('\n', "\r\n")
    } else {
        text.to_owned()
    }
}

fn with_file(folder: &Folder, path: &str, text: &str) -> Result<Folder, EditError> {
    Folder::new(folder.files().chain([(path, text)])).map_err(EditError::new)
}
