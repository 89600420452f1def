//! What the kernel holds, which is where the steps start from.

use std::sync::Arc;

use serde_json::Value as Json;

use crate::compile::TABLE;
use crate::compile::ir::{Elements, Object, Objects};
use crate::compile::json;
use crate::compile::keywords::ObjectKind;
use crate::compile::names::KernelNames;

/// What the kernel's table holds: a program that we loaded, or objects of unknown contents.
#[derive(Clone, Debug)]
pub struct Installed(pub(super) State);

#[derive(Clone, Debug)]
pub(super) enum State {
    Known {
        objects: Arc<Objects>,
        names: KernelNames,
    },
    Unknown(Vec<KernelObject>),
}

/// An object in the kernel's table, as far as it takes to remove it.
#[derive(Clone, Debug)]
pub(super) struct KernelObject {
    pub(super) kind: ObjectKind,
    pub(super) name: String,
    pub(super) has_hook: bool,
    /// A set as nft lists it, without its elements. Null for anything else.
    listed: Json,
}

impl Installed {
    /// The state in which there is no table of ours.
    pub fn nothing() -> Self {
        Self(State::Known {
            objects: Arc::default(),
            names: KernelNames::default(),
        })
    }

    /// The state of a table that someone may have changed.
    ///
    /// `listing` is the output of `nft -j -t list table inet spacewall`. If it is null, a program
    /// that fits in one batch replaces whatever is there, which may misjudge the packets of that
    /// instant. A larger one then needs the table to be absent.
    pub fn unknown(listing: &Json) -> Self {
        let entries = listing["nftables"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Json::as_object)
            .flatten();

        let found = entries.filter_map(|(kind, fields)| KernelObject::from_listing(kind, fields));

        Self(State::Unknown(found.collect()))
    }
}

impl KernelObject {
    /// `None` for an entry that has no name, such as a rule, or that is not in our table.
    fn from_listing(kind: &str, fields: &Json) -> Option<Self> {
        if fields["family"] != "inet" || fields["table"] != TABLE {
            return None;
        }

        let kind = ObjectKind::from_keyword(kind);
        let listed = match kind {
            ObjectKind::Set => fields.clone(),
            _ => Json::Null,
        };

        Some(Self {
            name: fields["name"].as_str()?.to_owned(),
            has_hook: kind == ObjectKind::Chain && !fields["hook"].is_null(),
            kind,
            listed,
        })
    }

    pub(super) fn known(name: &str, object: &Object) -> Self {
        Self {
            kind: object.kind(),
            name: name.into(),
            has_hook: object.has_hook(),
            listed: Json::Null,
        }
    }

    /// Whether it is a set that packets fill, and is declared as `objects` want it. Such a set is
    /// kept, since its elements cannot be made again.
    pub(super) fn holds_state_for(&self, objects: &Objects) -> bool {
        let Some(Object::Set(set)) = objects.get(&self.name) else {
            return false;
        };

        matches!(set.elements, Elements::Dynamic { .. } | Elements::Counts)
            && json::is_declared_as(&self.listed, set)
    }

    /// Whether it is a map, which must not be deleted in the switch. A map is empty from that
    /// moment, whereas a set or a chain stays as it was for the packets that are on their way.
    pub(super) fn is_map(&self) -> bool {
        self.kind == ObjectKind::Map
    }
}
