//! The configuration as it was pulled, with the edits that are not saved yet.
//!
//! Edits are kept as operations, not as text. So the last can be undone, and all can be made again
//! on top of what someone else has pushed in the meantime.

mod edit;
mod error;
mod fields;
mod source;
mod task;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use protocol::configure::Pulled;
use ruleset::{Config, Folder, Inventory, Item, ItemKind, Origin, Packet, Resolved, Row, Trace};

pub(crate) use self::edit::{Direction, Edit, Position};
pub(crate) use self::error::EditError;
pub(crate) use self::fields::FieldValues;
pub(crate) use self::source::{Location, Owner, RuleList, SourceRule};
pub(crate) use self::task::{Task, TaskOutput};
use super::ids::FirewallId;

/// What a rule's `service` may name besides the configuration's own services.
const PROTOCOLS: [&str; 7] = [
    "tcp",
    "udp",
    "icmp",
    "icmp/echo-request",
    "icmpv6",
    "gre",
    "esp",
];

/// A valid configuration. It never changes: each edit builds a new one.
pub(crate) struct Draft {
    pub(crate) pulled: Arc<Pulled>,
    pub(crate) edits: Vec<Edit>,
    /// The pulled folder with the edits made.
    pub(crate) folder: Folder,
    config: Config,
    pub(crate) resolved: Resolved,
    source_rules: HashMap<Owner, Vec<Arc<SourceRule>>>,
    /// What was pulled and is gone from the folder.
    pub(crate) removed: Vec<Item>,
    /// The names that a form completes in `from` and `to`.
    pub(crate) address_names: Arc<[String]>,
    /// The names that a form completes in `service`.
    pub(crate) service_names: Arc<[String]>,
}

/// One firewall's effective rules, in the order in which a packet meets them.
pub(crate) struct Listing {
    pub(crate) firewall: FirewallId,
    pub(crate) rules: Vec<ListedRule>,
    /// The groups that the firewall is in.
    pub(crate) groups: Vec<String>,
    pub(crate) is_audit: bool,
    /// Where the firewall's own table is, or would be.
    pub(crate) table_location: Location,
}

pub(crate) struct ListedRule {
    pub(crate) row: Row,
    /// None for a built-in step.
    pub(crate) source: Option<Arc<SourceRule>>,
    pub(crate) is_unsaved: bool,
}

/// A file of the draft that is opened in the user's editor.
pub(crate) struct EditorFile {
    pub(crate) location: Location,
    /// Its text in the draft. None for a new file.
    pub(crate) before: Option<String>,
    /// The text that the editor starts with.
    pub(crate) text: String,
}

impl Draft {
    /// Whether it was built on the same configuration and hosts as this pull has.
    pub(crate) fn is_based_on(&self, pulled: &Pulled) -> bool {
        self.pulled.revision == pulled.revision
            && self.pulled.inventory == pulled.inventory
            && self.pulled.folder == pulled.folder
    }

    fn build(pulled: Arc<Pulled>, edits: Vec<Edit>) -> Result<Self, EditError> {
        let mut folder = pulled.folder.clone();
        for edit in &edits {
            folder = edit.apply(&folder)?;
        }

        let Parsed {
            config,
            resolved,
            inventory,
        } = parse(&folder, &pulled.inventory)?;
        let items = folder
            .items()
            .map_err(|errors| EditError::from_diagnostics(&errors, &folder))?;

        let names_of = |kind: ItemKind| {
            let items = items.keys().filter(move |item| item.kind == kind);
            items.map(|item| item.name.clone())
        };
        let address_names = names_of(ItemKind::Address).chain(implicit_addresses(&inventory));
        let service_names = names_of(ItemKind::Service).chain(PROTOCOLS.map(String::from));

        let pulled_items = pulled.folder.items().unwrap_or_default().into_keys();
        let removed = pulled_items.filter(|item| !items.contains_key(item));

        Ok(Self {
            address_names: address_names.collect(),
            service_names: service_names.collect(),
            removed: removed.collect(),
            source_rules: source::rules(&folder),
            pulled,
            edits,
            folder,
            config,
            resolved,
        })
    }

    fn listing(&self, firewall: FirewallId) -> Listing {
        let resolved = self.resolved.firewalls.get(firewall.as_str());
        let groups = resolved.map_or_else(Vec::new, |resolved| resolved.groups.clone());
        let rows = resolved.map_or_else(Vec::new, |resolved| resolved.rules.rows());

        let own = Owner::Firewall(firewall.clone());
        let mut sources: HashMap<(Origin, &str), &Arc<SourceRule>> = HashMap::new();
        for owner in groups
            .iter()
            .cloned()
            .map(Owner::Group)
            .chain([own.clone()])
        {
            for rule in self.source_rules.get(&owner).into_iter().flatten() {
                sources.insert((owner.origin(), &rule.name), rule);
            }
        }

        let edited: Vec<_> = self.edits.iter().filter_map(Edit::resulting_rule).collect();
        let mut rules = Vec::new();
        for row in rows {
            let source = sources.get(&(row.origin.clone(), row.name.as_str()));
            let source = source.map(|&rule| rule.clone());
            let is_unsaved = source
                .as_ref()
                .is_some_and(|rule| edited.contains(&(&rule.owner, &rule.name)));
            rules.push(ListedRule {
                row,
                source,
                is_unsaved,
            });
        }

        Listing {
            firewall,
            rules,
            groups,
            is_audit: resolved.is_some_and(|resolved| resolved.rules.is_audit()),
            table_location: source::table_location(&self.folder, &own),
        }
    }

    /// The rule as the edit would leave it on this firewall.
    fn preview(&self, edit: &Edit, firewall: &FirewallId) -> Result<Option<Row>, EditError> {
        let folder = edit.apply(&self.folder)?;
        let resolved = parse(&folder, &self.pulled.inventory)?.resolved;

        let firewall = resolved.firewalls.get(firewall.as_str());
        let (Some(firewall), Some((owner, name))) = (firewall, edit.resulting_rule()) else {
            return Ok(None);
        };

        let mut rows = firewall.rules.rows().into_iter();
        Ok(rows.find(|row| row.origin == owner.origin() && row.name == name))
    }

    fn trace(&self, firewall: &FirewallId, packet: &Packet) -> Result<Trace, String> {
        let firewall = self.resolved.firewalls.get(firewall.as_str());
        let firewall = firewall.ok_or("this firewall has no rules")?;
        ruleset::trace(&firewall.rules, &self.resolved.lists, packet)
            .map_err(|flaw| flaw.to_string())
    }
}

struct Parsed {
    config: Config,
    resolved: Resolved,
    /// The registered hosts and the folder's own.
    inventory: Inventory,
}

fn parse(folder: &Folder, registered: &Inventory) -> Result<Parsed, EditError> {
    let to_edit_error = |errors| EditError::from_diagnostics(&errors, folder);
    let config = Config::parse(folder).map_err(to_edit_error)?;

    let mut inventory = registered.clone();
    inventory.extend(config.inventory().clone());
    let resolved = config.resolve(&inventory).map_err(to_edit_error)?;

    Ok(Parsed {
        config,
        resolved,
        inventory,
    })
}

/// The addresses that need no definition: `any`, each label and each host.
fn implicit_addresses(inventory: &Inventory) -> Vec<String> {
    let labels: BTreeSet<String> = inventory
        .values()
        .flat_map(|host| &host.labels)
        .map(|(name, value)| format!("label:{name}={value}"))
        .collect();

    let mut names = vec!["any".to_owned()];
    names.extend(labels);
    names.extend(inventory.keys().map(|id| format!("host:{id}")));
    names
}
