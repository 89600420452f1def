//! The SMC's containers.

use protocol::container as c;
use space::{ContainerSpec, POLICY};

/// Every container of an SMC.
pub(crate) fn containers() -> Vec<ContainerSpec> {
    #[rustfmt::skip]
    let durable = [
        POLICY, c::APPROVALS, c::BANS, c::CONFIGS, c::COUNTERS, c::DEPLOYED, c::DEPLOYMENTS,
        c::FACTS, c::FIREWALLS, c::GROUPS, c::HITS, c::IDS, c::JOIN_TOKENS, c::KEYS, c::LISTS,
        c::OBJECTS, c::ORGANISATIONS, c::REVISIONS, c::RULE_SETS, c::SERVER, c::SOURCES, c::STATUS,
        c::USERS, c::WORKERS,
    ];

    let volatile =
        [c::PROGRESS, c::QUEUE, c::REPORTS].map(|name| ContainerSpec::standard(name).volatile());
    durable
        .map(ContainerSpec::standard)
        .into_iter()
        .chain([c::AUDIT, c::EVENTS].map(|name| ContainerSpec::standard(name).packed()))
        .chain(volatile)
        .chain(space::service::containers())
        .collect()
}
