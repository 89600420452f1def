//! The configuration as it was pulled, with the edits that are not saved yet.
//!
//! Edits are kept as operations, not as text. So the last can be undone, and all can be made again
//! on top of what someone else has pushed in the meantime.

mod edit;
mod fields;
mod source;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use protocol::configure::Pulled;
use ruleset::analysis::{self, Finding};
use ruleset::{
    Config, Errors, Folder, Inventory, Item, ItemKind, Origin, Packet, Resolved, Row, Trace,
};

pub(super) use self::edit::{Edit, Position};
pub(super) use self::fields::FieldValues;
pub(super) use self::source::{Owner, SourceRule};
use super::Message;

pub(super) struct Draft {
    pub(super) pulled: Arc<Pulled>,
    pub(super) edits: Vec<Edit>,
    pub(super) folder: Folder,
    config: Config,
    pub(super) resolved: Resolved,
    written: HashMap<Owner, Vec<Arc<SourceRule>>>,
    /// What was pulled and is gone from the folder.
    pub(super) removed: Vec<Item>,
    pub(super) addresses: Arc<[String]>,
    pub(super) services: Arc<[String]>,
}

/// One firewall's effective rules.
pub(super) struct Listing {
    pub(super) firewall: String,
    pub(super) lines: Vec<ListedRule>,
    pub(super) groups: Vec<String>,
    pub(super) is_audit: bool,
    /// Where the firewall's own table is, or would be: a file and a line.
    pub(super) home: (String, usize),
}

pub(super) struct ListedRule {
    pub(super) row: Row,
    /// None for a built-in step.
    pub(super) written: Option<Arc<SourceRule>>,
    pub(super) is_unsaved: bool,
}

/// What is wrong with an edit, and with which of its fields.
#[derive(Clone, Debug)]
pub(super) struct EditError {
    pub(super) key: Option<String>,
    pub(super) brief: String,
    /// With the place in the file underlined.
    pub(super) full: String,
    pub(super) line: usize,
}

/// Work that is too slow for the thread that draws.
pub struct Job(pub(super) Task);

pub(super) enum Task {
    Build {
        pulled: Arc<Pulled>,
        edits: Vec<Edit>,
        firewall: String,
    },
    List {
        draft: Arc<Draft>,
        firewall: String,
    },
    Analyse {
        draft: Arc<Draft>,
        now: Timestamp,
    },
    Preview {
        draft: Arc<Draft>,
        edit: Edit,
        firewall: String,
        values: FieldValues,
    },
    Trace {
        draft: Arc<Draft>,
        firewall: String,
        packet: Box<Packet>,
        values: FieldValues,
    },
}

pub struct Computed(pub(super) Outcome);

pub(super) enum Outcome {
    Built(Result<(Arc<Draft>, Listing), EditError>),
    Listed(Arc<Draft>, Listing),
    Analysed(Arc<Draft>, Vec<Finding>),
    /// With the form's values that it is about.
    Previewed(FieldValues, Result<Option<Row>, EditError>),
    Traced(FieldValues, Result<Trace, String>),
}

impl Job {
    pub fn run(self) -> Message {
        Message::Computed(Computed(match self.0 {
            Task::Build {
                pulled,
                edits,
                firewall,
            } => Outcome::Built(Draft::build(pulled, edits).map(|draft| {
                let listing = draft.listing(firewall);
                (Arc::new(draft), listing)
            })),
            Task::List { draft, firewall } => {
                Outcome::Listed(draft.clone(), draft.listing(firewall))
            }
            Task::Analyse { draft, now } => {
                let findings = analysis::check(&draft.config, &draft.resolved, now);
                Outcome::Analysed(draft, findings)
            }
            Task::Preview {
                draft,
                edit,
                firewall,
                values,
            } => Outcome::Previewed(values, draft.preview(&edit, &firewall)),
            Task::Trace {
                draft,
                firewall,
                packet,
                values,
            } => Outcome::Traced(values, draft.trace(&firewall, &packet)),
        }))
    }
}

impl Draft {
    fn build(pulled: Arc<Pulled>, edits: Vec<Edit>) -> Result<Self, EditError> {
        let folder = edits
            .iter()
            .try_fold(pulled.folder.clone(), |folder, edit| edit.apply(&folder))?;
        let (config, resolved, inventory) = resolve(&folder, &pulled.inventory)?;
        let items = folder
            .items()
            .map_err(|errors| EditError::of(&errors, &folder))?;

        let named = |kind: ItemKind| {
            items
                .keys()
                .filter(move |item| item.kind == kind)
                .map(|item| item.name.clone())
        };

        let labels = inventory.values().flat_map(|host| &host.labels);
        let labels: BTreeSet<String> = labels
            .map(|(name, value)| format!("label:{name}={value}"))
            .collect();
        let hosts = inventory.keys().map(|id| format!("host:{id}"));

        let protocols = [
            "tcp",
            "udp",
            "icmp",
            "icmp/echo-request",
            "icmpv6",
            "gre",
            "esp",
        ]
        .map(String::from);

        let pulled_items = pulled.folder.items().unwrap_or_default().into_keys();
        Ok(Self {
            addresses: named(ItemKind::Address)
                .chain(["any".to_owned()])
                .chain(labels)
                .chain(hosts)
                .collect(),
            services: named(ItemKind::Service).chain(protocols).collect(),
            removed: pulled_items
                .filter(|item| !items.contains_key(item))
                .collect(),
            written: source::rules(&folder),
            pulled,
            edits,
            folder,
            config,
            resolved,
        })
    }

    fn listing(&self, firewall: String) -> Listing {
        let resolved = self.resolved.firewalls.get(&firewall);
        let groups = resolved
            .map(|resolved| resolved.groups.clone())
            .unwrap_or_default();

        let owners = groups
            .iter()
            .cloned()
            .map(Owner::Group)
            .chain([Owner::Firewall(firewall.clone())]);

        let written = owners
            .filter_map(|owner| self.written.get(&owner))
            .flatten();
        let written: HashMap<(Origin, &str), &Arc<SourceRule>> = written
            .map(|rule| ((rule.owner.origin(), rule.name.as_str()), rule))
            .collect();
        let touched: Vec<(&Owner, &str)> =
            self.edits.iter().filter_map(Edit::resulting_rule).collect();

        let line = |row: Row| {
            let written = written
                .get(&(row.origin.clone(), row.name.as_str()))
                .map(|&rule| rule.clone());
            let is_unsaved = written
                .as_ref()
                .is_some_and(|rule| touched.contains(&(&rule.owner, &rule.name)));

            ListedRule {
                row,
                written,
                is_unsaved,
            }
        };

        Listing {
            lines: resolved
                .iter()
                .flat_map(|resolved| resolved.rules.rows())
                .map(line)
                .collect(),
            groups,
            is_audit: resolved.is_some_and(|resolved| resolved.rules.is_audit()),
            home: source::home(&self.folder, &Owner::Firewall(firewall.clone())),
            firewall,
        }
    }

    /// The rule as the edit would leave it.
    fn preview(&self, edit: &Edit, firewall: &str) -> Result<Option<Row>, EditError> {
        let (_, resolved, _) = resolve(&edit.apply(&self.folder)?, &self.pulled.inventory)?;
        let rows = resolved
            .firewalls
            .get(firewall)
            .map(|firewall| firewall.rules.rows());

        let is_it = |row: &Row| {
            edit.resulting_rule()
                .is_some_and(|(owner, name)| row.origin == owner.origin() && row.name == name)
        };

        Ok(rows.into_iter().flatten().find(is_it))
    }

    fn trace(&self, firewall: &str, packet: &Packet) -> Result<Trace, String> {
        let firewall = self
            .resolved
            .firewalls
            .get(firewall)
            .ok_or("this firewall has no rules")?;
        ruleset::trace(&firewall.rules, &self.resolved.lists, packet)
            .map_err(|flaw| flaw.to_string())
    }
}

fn resolve(
    folder: &Folder,
    registered: &Inventory,
) -> Result<(Config, Resolved, Inventory), EditError> {
    let config = Config::parse(folder).map_err(|errors| EditError::of(&errors, folder))?;
    let mut inventory = registered.clone();
    inventory.extend(config.inventory().clone());
    let resolved = config
        .resolve(&inventory)
        .map_err(|errors| EditError::of(&errors, folder))?;
    Ok((config, resolved, inventory))
}

impl EditError {
    pub(super) fn new(text: impl ToString) -> Self {
        Self {
            key: None,
            brief: text.to_string(),
            full: text.to_string(),
            line: 1,
        }
    }

    fn of(errors: &Errors, folder: &Folder) -> Self {
        let Some(first) = errors.diagnostics().first() else {
            return Self::new(errors);
        };

        let line = folder
            .get(first.file())
            .and_then(|text| text.lines().nth(first.line() - 1));

        let help = first
            .help()
            .map(|help| format!("; {help}"))
            .unwrap_or_default();

        Self {
            key: line
                .and_then(|line| line.split_once('='))
                .map(|(key, _)| key.trim().to_owned()),
            brief: format!("{}{help}", first.message()),
            full: errors.to_string(),
            line: first.line(),
        }
    }
}
