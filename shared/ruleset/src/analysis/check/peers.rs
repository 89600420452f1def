//! Finds traffic that one managed host is told to allow, and that the host at the other end
//! refuses.
//!
//! It first computes all the connections between managed hosts that the receivers accept. Each
//! accepting output rule of each sender is then compared with that set. The same is done the other
//! way round, for input rules against what the senders let out.
//!
//! Only a written rule that names its peers counts: a default, or a rule for the whole world, says
//! nothing about any one host.

use super::report::{DraftFinding, Report, Topic, name_rule};
use super::{FindingKind, HostClass};
use crate::address::AddressSet;
use crate::analysis::describe::is_most_of_internet;
use crate::analysis::pipeline::{ExpandedRules, Pipeline, Position};
use crate::analysis::sets::{Budgeted, Field, FieldSet, PacketSets, Point, Set};
use crate::model::{Action, Match};
use crate::ranges::Ranges;
use crate::service::Services;
use crate::{Hook, Origin};

/// The fields that both ends see alike. Interfaces differ, so each end may use any.
const ON_THE_WIRE: [Field; 5] = [
    Field::Service,
    Field::Sport,
    Field::To,
    Field::From,
    Field::Time,
];

/// The hosts that enforce their rules and have an address.
struct Fleet<'a> {
    /// Each class, with the addresses of its hosts.
    classes: Vec<(&'a HostClass<'a>, AddressSet)>,
    /// The addresses of every host in the inventory.
    known: AddressSet,
    /// New connections between managed hosts.
    between: Set,
}

/// One end of a connection.
#[derive(Clone, Copy)]
struct End {
    hook: Hook,
    own: Field,
    peer: Field,
}

/// One host's rules at one end, and what the hosts at the other end allow.
#[derive(Clone, Copy)]
struct Comparison<'a> {
    end: End,
    pipeline: &'a Pipeline,
    /// The connections that pass `pipeline`.
    region: Set,
    /// The connections that the other end lets through.
    allowed: Set,
}

const SENDER: End = End {
    hook: Hook::Output,
    own: Field::From,
    peer: Field::To,
};
const RECEIVER: End = End {
    hook: Hook::Input,
    own: Field::To,
    peer: Field::From,
};

/// Reports the mismatches between all the hosts of `classes`.
pub(super) fn compare(
    sets: &mut PacketSets<'_>,
    classes: &[HostClass<'_>],
    report: &mut Report<'_>,
) -> Budgeted<()> {
    let inventory = &report.resolved.inventory;
    let addresses = |id: &&str| {
        inventory
            .get(*id)
            .into_iter()
            .flat_map(|host| host.addresses.clone())
    };

    let enforcing = classes.iter().filter(|class| !class.rules.is_audit());
    let classes: Vec<(&HostClass<'_>, AddressSet)> = enforcing
        .map(|class| {
            (
                class,
                class.ids.iter().flat_map(addresses).collect::<AddressSet>(),
            )
        })
        .filter(|(_, addresses)| !addresses.is_empty())
        .collect();

    let hosts: usize = classes.iter().map(|(class, _)| class.ids.len()).sum();
    if hosts < 2 {
        return Ok(());
    }

    let managed = classes
        .iter()
        .flat_map(|(_, addresses)| addresses.ranges())
        .collect();

    let between = [
        sets.address_set(Field::From, &managed)?,
        sets.address_set(Field::To, &managed)?,
        sets.services(&Services::constant(&["icmpv6/130-143"]).complement())?,
        sets.ephemeral_source_port()?,
        sets.new_connections()?,
        sets.at_present()?,
    ];

    let known = inventory
        .values()
        .flat_map(|host| host.addresses.iter().copied())
        .collect();

    let fleet = Fleet {
        between: sets.diagrams.and_all(between)?,
        classes,
        known,
    };
    fleet.compare(sets, SENDER, RECEIVER, report)?;

    fleet.compare(sets, RECEIVER, SENDER, report)
}

impl Fleet<'_> {
    /// Compares each host's rules at `end` with what all hosts allow at the `other` end.
    fn compare(
        &self,
        sets: &mut PacketSets<'_>,
        end: End,
        other: End,
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let with_rules = self.classes.iter().filter(|(class, _)| {
            let mut chains = class.rules.chains.iter();
            chains.any(|chain| {
                chain.role.hook_and_priority() == Some((end.hook, 0)) && !chain.rules.is_empty()
            })
        });

        if with_rules.clone().next().is_none() {
            return Ok(());
        }

        let mut allowed = Vec::new();
        for (class, addresses) in &self.classes {
            let (pipeline, region) = self.pipeline(sets, class, addresses, other)?;
            let accepted = pipeline.verdicts(sets, region)?.accepted;
            allowed.push(on_the_wire(sets, accepted)?);
        }

        let allowed = sets.diagrams.or_all(&allowed)?;
        if allowed == on_the_wire(sets, self.between)? {
            return Ok(());
        }

        let checkpoint = sets.diagrams.checkpoint();
        for (class, addresses) in with_rules {
            let (pipeline, mut region) = self.pipeline(sets, class, addresses, end)?;

            // What the sender translates, the other end sees as something else.
            for (_, entry) in pipeline.entries() {
                if end.hook == Hook::Output && matches!(entry.rule.action, Action::Translate(_)) {
                    let translated = on_the_wire(sets, entry.set)?;
                    region = sets.diagrams.minus(region, translated)?;
                }
            }

            let comparison = Comparison {
                end,
                pipeline: &pipeline,
                region,
                allowed,
            };
            for (position, entry) in pipeline.accepting_entries() {
                if entry.rule.origin == Origin::Builtin {
                    continue;
                }

                if let Some(point) = self.disagreement(sets, comparison, position, report)? {
                    report_mismatch(sets, &pipeline, position, &point, end, class, report);
                }
            }

            sets.free_since(checkpoint);
        }

        Ok(())
    }

    /// The pipeline at one end, and the connections that pass it.
    fn pipeline(
        &self,
        sets: &mut PacketSets<'_>,
        class: &HostClass<'_>,
        addresses: &AddressSet,
        end: End,
    ) -> Budgeted<(Pipeline, Set)> {
        let pipeline = ExpandedRules::new(class.rules).pipeline(sets, end.hook)?;
        let region = [
            sets.address_set(end.own, addresses)?,
            self.between,
            sets.typical_properties(end.hook, pipeline.used_fields)?,
        ];
        Ok((pipeline, sets.diagrams.and_all(region)?))
    }

    /// A packet that the entry lets through and the other end does not, if that looks like a
    /// mistake.
    fn disagreement(
        &self,
        sets: &mut PacketSets<'_>,
        comparison: Comparison<'_>,
        position: Position,
        report: &Report<'_>,
    ) -> Budgeted<Option<Point>> {
        let Comparison {
            end,
            pipeline,
            region,
            allowed,
        } = comparison;
        let entry = pipeline.entry(position);
        let matched = sets.diagrams.and(region, entry.set)?;
        let mut refused = sets.diagrams.minus(matched, allowed)?;
        if refused.is_empty() {
            return Ok(None);
        }

        // The peers that the rule names, in the families in which it matches some managed host.
        let mut peers = sets.addresses_in(entry.set, end.peer)?;
        let managed = sets.addresses_in(matched, end.peer)?;
        if managed.v4.is_empty() {
            peers.v4 = Ranges::default();
        }
        if managed.v6.is_empty() {
            peers.v6 = Ranges::default();
        }

        if is_most_of_internet(&peers) {
            return Ok(None);
        }

        // A rule that names a network is fine if at least one host in it allows the traffic.
        let agreed = sets.diagrams.and(matched, allowed)?;
        let is_for_hosts = peers.without(&self.known).is_empty();
        if !is_for_hosts
            && find_between_hosts(sets, agreed, report, |sets, set| Ok(sets.pick(set)))?.is_some()
        {
            return Ok(None);
        }

        // A rule that names no service is fine for two hosts that agree on at least one.
        let mut matches = entry.rule.matches.iter();
        if !matches.any(|each| matches!(each, Match::Service(_))) {
            let pairs =
                sets.diagrams
                    .project(agreed, Set::ALL, FieldSet::of(&[Field::To, Field::From]))?;
            refused = sets.diagrams.minus(refused, pairs)?;
        }

        find_between_hosts(sets, refused, report, |sets, set| {
            Ok(pipeline.pass(sets, position, set)?.found())
        })
    }
}

/// `set` with every field but those of `ON_THE_WIRE` left free.
fn on_the_wire(sets: &mut PacketSets<'_>, set: Set) -> Budgeted<Set> {
    sets.diagrams
        .project(set, Set::ALL, FieldSet::of(&ON_THE_WIRE))
}

/// A packet that `find` finds in `set`, and that no host sends to itself. Such pairs are removed as
/// they turn up: to remove them all beforehand would cost the square of the number of hosts.
fn find_between_hosts(
    sets: &mut PacketSets<'_>,
    mut set: Set,
    report: &Report<'_>,
    find: impl Fn(&mut PacketSets<'_>, Set) -> Budgeted<Option<Point>>,
) -> Budgeted<Option<Point>> {
    while let Some(point) = find(sets, set)? {
        let [from, to] = [Field::From, Field::To].map(|side| point.get(side).address());
        let receivers = report.owners(to);
        if !report.owners(from).iter().any(|id| receivers.contains(id)) {
            return Ok(Some(point));
        }

        let from = sets.address_set(Field::From, &[from].into_iter().collect())?;
        let to = sets.address_set(Field::To, &[to].into_iter().collect())?;
        let pair = sets.diagrams.and(from, to)?;
        set = sets.diagrams.minus(set, pair)?;
    }

    Ok(None)
}

fn report_mismatch(
    sets: &PacketSets<'_>,
    pipeline: &Pipeline,
    position: Position,
    point: &Point,
    end: End,
    class: &HostClass<'_>,
    report: &mut Report<'_>,
) {
    let owners = |side| report.owners(point.get(side).address()).iter().copied();
    let own = owners(end.own).find(|id| class.ids.contains(id));
    let peer = owners(end.peer).find(|id| report.resolved.firewalls.contains_key(*id));
    let (Some(own), Some(peer)) = (own, peer) else {
        return;
    };

    // With its source port, the example holds at the other end too.
    let example = sets.packet(point, end.hook, pipeline.used_fields.with(Field::Sport));
    let rule = &pipeline.entry(position).rule;
    let service = crate::service_name(example.protocol, example.port);
    let message = match end.hook {
        Hook::Output => {
            format!(
                "{} lets it send {service} to {peer}, which refuses that",
                name_rule(rule)
            )
        }
        _ => format!(
            "{} accepts {service} from {peer}, which may not send that",
            name_rule(rule)
        ),
    };

    let note = DraftFinding::new(FindingKind::Mismatch, Topic::Rule(rule.clone()), message);
    report.add(
        &[own],
        &DraftFinding {
            example: Some(example),
            peer: Some(peer.into()),
            ..note
        },
    );
}
