//! Declares each of the SMC's containers, once, in [`CONTAINERS`].
//!
//! Start-up creates the containers from this table. The aspects read it to learn which organisation
//! owns an entry, what is audited, what has a quota and what is sealed.
//!
//! CONTRIBUTING.md has the steps to add a container.

use protocol::container as c;
use space::{ContainerSpec, POLICY};

/// The SMC's own containers, in the order in which they are created. Each has all the built-in
/// coordinators.
#[rustfmt::skip]
static CONTAINERS: &[Container] = &[
    durable(POLICY).audited_as("policy"),
    durable(c::APPROVALS).owned_by(Owner::Caller).audited_as("deployment"),
    durable(c::BANS).owned_by(Owner::Caller).audited_as("ban"),
    durable(c::CONFIGS).owned_by(Owner::Firewall).audited_as("configuration"),
    durable(c::COUNTERS),
    durable(c::DEPLOYED).owned_by(Owner::Firewall).removed_with_firewall(),
    durable(c::DEPLOYMENTS).owned_by(Owner::Caller).audited_as("deployment"),
    durable(c::FACTS).owned_by(Owner::Firewall).removed_with_firewall(),
    durable(c::FIREWALLS).owned_by(Owner::Firewall).audited_as("inventory"),
    durable(c::GROUPS).owned_by(Owner::Caller).audited_as("configuration"),
    durable(c::HITS).owned_by(Owner::Firewall).removed_with_firewall(),
    durable(c::IDS),
    durable(c::JOIN_TOKENS).owned_by(Owner::Caller).audited_as("inventory"),
    durable(c::KEYS).sealed(Sealing::Secret).audited_as("keys"),
    durable(c::LISTS),
    durable(c::OBJECTS).owned_by(Owner::Caller).audited_as("configuration"),
    durable(c::ORGANISATIONS).owned_by(Owner::Caller).audited_as("organisation"),
    durable(c::REVISIONS).owned_by(Owner::Caller).audited_as("configuration"),
    durable(c::RULE_SETS),
    durable(c::SERVER).audited_as("node"),
    durable(c::SOURCES),
    durable(c::STATUS).owned_by(Owner::Firewall).removed_with_firewall(),
    durable(c::USERS).sealed(Sealing::Secret).audited_as("user"),
    durable(c::WORKERS).sealed(Sealing::Secret).audited_as("worker"),
    packed(c::AUDIT).sealed(Sealing::ReadOnly),
    packed(c::EVENTS).limited_by(Quota::Events),
    volatile(c::PROGRESS),
    volatile(c::QUEUE).owned_by(Owner::Caller),
    volatile(c::REPORTS).limited_by(Quota::Reports),
];

/// One row of [`CONTAINERS`].
#[derive(Clone, Copy)]
pub(crate) struct Container {
    pub(crate) name: &'static str,
    storage: Storage,
    /// How the organisation of a written entry is decided. With `None`, it is not stamped here.
    pub(crate) owner: Option<Owner>,
    /// The kind of audit record that a change makes. With `None`, changes are not audited.
    pub(crate) audit_kind: Option<&'static str>,
    /// The quota that a firewall's writes count against.
    pub(crate) quota: Option<Quota>,
    /// What only the SMC itself may do, whatever the policy says.
    pub(crate) sealing: Option<Sealing>,
    /// Whether removing a firewall also removes the entry that has its id as the key.
    is_removed_with_firewall: bool,
}

/// Where a container's entries are kept.
#[derive(Clone, Copy)]
enum Storage {
    /// In the database, and in memory.
    Durable,
    /// As `Durable`, but held in memory as text. For very many small entries.
    Packed,
    /// In memory only.
    Volatile,
}

/// Which organisation an entry belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Owner {
    /// One of the writer's organisations.
    Caller,
    /// That of the firewall whose id is the entry's key. If there is none, as for `Caller`.
    Firewall,
}

/// A limit on how fast one firewall may write.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quota {
    /// `events.per_second` in `smc.toml`. Each entry must be an event, and gets its organisation.
    Events,
    /// A fixed rate, for status reports and facts.
    Reports,
}

/// How far a container is closed to everyone but the SMC itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sealing {
    /// The policy may let others read it, but never write or take.
    ReadOnly,
    /// Others cannot write to it, and to them it looks empty.
    Secret,
}

/// The row of the container with this name. `None` for one that is not in the table.
pub(crate) fn find(name: &str) -> Option<&'static Container> {
    CONTAINERS.iter().find(|container| container.name == name)
}

/// Every container that an SMC needs: its own, then those for requests and responses.
pub(crate) fn specs() -> Vec<ContainerSpec> {
    let own = CONTAINERS.iter().map(Container::spec);
    own.chain(space::service::containers()).collect()
}

/// The names of the containers whose entry for a firewall goes when the firewall is removed.
pub(crate) fn removed_with_firewall() -> Vec<&'static str> {
    CONTAINERS
        .iter()
        .filter(|container| container.is_removed_with_firewall)
        .map(|container| container.name)
        .collect()
}

const fn durable(name: &'static str) -> Container {
    Container::new(name, Storage::Durable)
}

const fn packed(name: &'static str) -> Container {
    Container::new(name, Storage::Packed)
}

const fn volatile(name: &'static str) -> Container {
    Container::new(name, Storage::Volatile)
}

impl Container {
    const fn new(name: &'static str, storage: Storage) -> Self {
        Self {
            name,
            storage,
            owner: None,
            audit_kind: None,
            quota: None,
            sealing: None,
            is_removed_with_firewall: false,
        }
    }

    const fn owned_by(mut self, owner: Owner) -> Self {
        self.owner = Some(owner);
        self
    }

    const fn audited_as(mut self, kind: &'static str) -> Self {
        self.audit_kind = Some(kind);
        self
    }

    const fn limited_by(mut self, quota: Quota) -> Self {
        self.quota = Some(quota);
        self
    }

    const fn sealed(mut self, sealing: Sealing) -> Self {
        self.sealing = Some(sealing);
        self
    }

    const fn removed_with_firewall(mut self) -> Self {
        self.is_removed_with_firewall = true;
        self
    }

    fn spec(&self) -> ContainerSpec {
        let spec = ContainerSpec::standard(self.name);

        match self.storage {
            Storage::Durable => spec,
            Storage::Packed => spec.packed(),
            Storage::Volatile => spec.volatile(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_container_is_declared_twice() {
        let mut names = BTreeSet::new();
        for spec in specs() {
            assert!(names.insert(spec.name.clone()), "{}", spec.name);
        }
    }

    #[test]
    fn what_goes_with_a_firewall_has_its_id_as_the_key() {
        for name in removed_with_firewall() {
            assert!(find(name).unwrap().owner == Some(Owner::Firewall), "{name}");
        }
    }
}
