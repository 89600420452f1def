//! Traffic that one managed host is told to allow, and that the host at the other end refuses.
//!
//! Only a written rule that names its peers counts as being told: a default, or a rule for the
//! whole world, says nothing about any one host.

use super::report::{DraftFinding, Report, Topic, name_rule};
use super::{FindingKind, HostClass};
use crate::address::AddressSet;
use crate::analysis::describe::is_most_of_internet;
use crate::analysis::pipeline::{ExpandedRules, Pipeline, Position};
use crate::analysis::sets::{Budgeted, Field, FieldSet, PacketSets, Point, Set};
use crate::model::{Action, Match};
use crate::service::Services;
use crate::{Hook, Origin};

/// What both ends see alike. Interfaces differ, so each end may use any.
const ON_THE_WIRE: [Field; 5] = [
    Field::Service,
    Field::Sport,
    Field::To,
    Field::From,
    Field::Time,
];

struct Fleet<'a> {
    /// With the addresses of their hosts.
    classes: Vec<(&'a HostClass<'a>, AddressSet)>,
    /// Those of every host in the inventory.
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

    if classes
        .iter()
        .map(|(class, _)| class.ids.len())
        .sum::<usize>()
        < 2
    {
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
    fn compare(
        &self,
        sets: &mut PacketSets<'_>,
        end: End,
        other: End,
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let with_rules = self.classes.iter().filter(|(class, _)| {
            let mut chains = class.rules.chains.iter();
            chains.any(|chain| chain.role.place() == Some((end.hook, 0)) && !chain.rules.is_empty())
        });

        if with_rules.clone().next().is_none() {
            return Ok(());
        }

        let mut allowed = Vec::new();
        for (class, addresses) in &self.classes {
            let (pipeline, region) = self.pipeline(sets, class, addresses, other)?;
            let (accepted, _) = pipeline.verdicts(sets, region)?;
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
            for (_, entry) in pipeline.entries().filter(|_| end.hook == Hook::Output) {
                if matches!(entry.rule.action, Action::Translate(_)) {
                    let translated = on_the_wire(sets, entry.set)?;
                    region = sets.diagrams.minus(region, translated)?;
                }
            }

            for (position, _) in pipeline
                .accepting_entries()
                .filter(|(_, entry)| entry.rule.origin != Origin::Builtin)
            {
                if let Some(point) =
                    self.disagreement(sets, &pipeline, position, region, allowed, end, report)?
                {
                    report_mismatch(sets, &pipeline, position, &point, end, class, report);
                }
            }

            sets.free_since(checkpoint);
        }

        Ok(())
    }

    /// The route at one end, and the connections that take it.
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

    /// A packet that the entry lets through and the other end does not, if that looks like a mistake.
    #[expect(clippy::too_many_arguments, reason = "each is of another type")]
    fn disagreement(
        &self,
        sets: &mut PacketSets<'_>,
        pipeline: &Pipeline,
        position: Position,
        region: Set,
        allowed: Set,
        end: End,
        report: &Report<'_>,
    ) -> Budgeted<Option<Point>> {
        let entry = pipeline.entry(position);
        let matched = sets.diagrams.and(region, entry.set)?;
        let mut refused = sets.diagrams.minus(matched, allowed)?;
        if refused.is_empty() {
            return Ok(None);
        }

        let peers = sets.addresses_in(entry.set, end.peer)?;
        let family = sets.addresses_in(matched, end.peer)?;
        let peers = AddressSet {
            v4: if family.v4.is_empty() {
                family.v4
            } else {
                peers.v4
            },
            v6: if family.v6.is_empty() {
                family.v6
            } else {
                peers.v6
            },
        };

        if is_most_of_internet(&peers) {
            return Ok(None);
        }

        // A rule for a network is content with one host in it that agrees.
        let agreed = sets.diagrams.and(matched, allowed)?;
        let is_for_hosts = peers.without(&self.known).is_empty();
        if !is_for_hosts
            && find_between_hosts(sets, agreed, report, |sets, set| Ok(sets.pick(set)))?.is_some()
        {
            return Ok(None);
        }

        // A rule for every service is content with one of them.
        if !entry
            .rule
            .matches
            .iter()
            .any(|each| matches!(each, Match::Service(_)))
        {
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

fn on_the_wire(sets: &mut PacketSets<'_>, set: Set) -> Budgeted<Set> {
    sets.diagrams
        .project(set, Set::ALL, FieldSet::of(&ON_THE_WIRE))
}

/// A packet that `find` finds in `set`, and that no host sends to itself. To take out all such
/// pairs beforehand would cost the square of the number of hosts.
fn find_between_hosts(
    sets: &mut PacketSets<'_>,
    mut set: Set,
    report: &Report<'_>,
    find: impl Fn(&mut PacketSets<'_>, Set) -> Budgeted<Option<Point>>,
) -> Budgeted<Option<Point>> {
    while let Some(point) = find(sets, set)? {
        let [from, to] = [Field::From, Field::To].map(|side| point.get(side).address());
        if !report
            .owners(from)
            .iter()
            .any(|id| report.owners(to).contains(id))
        {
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
