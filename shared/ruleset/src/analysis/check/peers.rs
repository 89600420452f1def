//! Traffic that one managed host is told to allow, and that the host at the other end refuses.
//!
//! Only a written rule that names its peers counts as being told: a default, or a rule for the
//! whole world, says nothing about any one host.

use super::report::{Note, Report, Subject, named};
use super::{Class, FindingKind};
use crate::address::AddressSet;
use crate::analysis::route::{Layout, Place, Route};
use crate::analysis::sets::{Budgeted, Field, Levels, Point, Set, Space};
use crate::analysis::words::is_the_world;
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
    classes: Vec<(&'a Class<'a>, AddressSet)>,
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
    space: &mut Space<'_>,
    classes: &[Class<'_>],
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
    let classes: Vec<(&Class<'_>, AddressSet)> = enforcing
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
        space.address_set(Field::From, &managed)?,
        space.address_set(Field::To, &managed)?,
        space.services(&Services::constant(&["icmpv6/130-143"]).complement())?,
        space.ephemeral()?,
        space.connections()?,
        space.at_present()?,
    ];

    let known = inventory
        .values()
        .flat_map(|host| host.addresses.iter().copied())
        .collect();

    let fleet = Fleet {
        between: space.sets.and_all(between)?,
        classes,
        known,
    };
    fleet.compare(space, SENDER, RECEIVER, report)?;

    fleet.compare(space, RECEIVER, SENDER, report)
}

impl Fleet<'_> {
    fn compare(
        &self,
        space: &mut Space<'_>,
        end: End,
        other: End,
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let told = self.classes.iter().filter(|(class, _)| {
            let mut chains = class.rules.chains.iter();
            chains.any(|chain| chain.role.place() == Some((end.hook, 0)) && !chain.rules.is_empty())
        });

        if told.clone().next().is_none() {
            return Ok(());
        }

        let mut allowed = Vec::new();
        for (class, addresses) in &self.classes {
            let (route, region) = self.route(space, class, addresses, other)?;
            let (accepted, _) = route.verdicts(space, region)?;
            allowed.push(on_the_wire(space, accepted)?);
        }

        let allowed = space.sets.or_all(&allowed)?;
        if allowed == on_the_wire(space, self.between)? {
            return Ok(());
        }

        let mark = space.sets.mark();
        for (class, addresses) in told {
            let (route, mut region) = self.route(space, class, addresses, end)?;

            // What the sender translates, the other end sees as something else.
            for (_, entry) in route.entries().filter(|_| end.hook == Hook::Output) {
                if matches!(entry.rule.action, Action::Translate(_)) {
                    let translated = on_the_wire(space, entry.set)?;
                    region = space.sets.minus(region, translated)?;
                }
            }

            for (place, _) in route
                .accepting()
                .filter(|(_, entry)| entry.rule.origin != Origin::Builtin)
            {
                if let Some(point) =
                    self.disagreement(space, &route, place, region, allowed, end, report)?
                {
                    tell(space, &route, place, &point, end, class, report);
                }
            }

            space.tidy(mark);
        }

        Ok(())
    }

    /// The route at one end, and the connections that take it.
    fn route(
        &self,
        space: &mut Space<'_>,
        class: &Class<'_>,
        addresses: &AddressSet,
        end: End,
    ) -> Budgeted<(Route, Set)> {
        let route = Layout::new(class.rules).route(space, end.hook)?;
        let region = [
            space.address_set(end.own, addresses)?,
            self.between,
            space.plain(end.hook, route.tested)?,
        ];
        Ok((route, space.sets.and_all(region)?))
    }

    /// A packet that the entry lets through and the other end does not, if that looks like a mistake.
    #[expect(clippy::too_many_arguments, reason = "each is of another type")]
    fn disagreement(
        &self,
        space: &mut Space<'_>,
        route: &Route,
        place: Place,
        region: Set,
        allowed: Set,
        end: End,
        report: &Report<'_>,
    ) -> Budgeted<Option<Point>> {
        let entry = route.entry(place);
        let meant = space.sets.and(region, entry.set)?;
        let mut refused = space.sets.minus(meant, allowed)?;
        if refused.is_empty() {
            return Ok(None);
        }

        let peers = space.side(entry.set, end.peer)?;
        let family = space.side(meant, end.peer)?;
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

        if is_the_world(&peers) {
            return Ok(None);
        }

        // A rule for a network is content with one host in it that agrees.
        let agreed = space.sets.and(meant, allowed)?;
        let is_for_hosts = peers.without(&self.known).is_empty();
        if !is_for_hosts
            && between_two(space, agreed, report, |space, set| Ok(space.pick(set)))?.is_some()
        {
            return Ok(None);
        }

        // A rule for every service is content with one of them.
        if !entry
            .rule
            .matches
            .iter()
            .any(|condition| matches!(condition, Match::Service(_)))
        {
            let pairs =
                space
                    .sets
                    .project(agreed, Set::ALL, Levels::of(&[Field::To, Field::From]))?;
            refused = space.sets.minus(refused, pairs)?;
        }

        between_two(space, refused, report, |space, set| {
            Ok(route.pass(space, place, set)?.found())
        })
    }
}

fn on_the_wire(space: &mut Space<'_>, set: Set) -> Budgeted<Set> {
    space.sets.project(set, Set::ALL, Levels::of(&ON_THE_WIRE))
}

/// A packet that `find` finds in `set`, and that no host sends to itself. To take out all such
/// pairs beforehand would cost the square of the number of hosts.
fn between_two(
    space: &mut Space<'_>,
    mut set: Set,
    report: &Report<'_>,
    find: impl Fn(&mut Space<'_>, Set) -> Budgeted<Option<Point>>,
) -> Budgeted<Option<Point>> {
    while let Some(point) = find(space, set)? {
        let [from, to] = [Field::From, Field::To].map(|side| point.get(side).address());
        if !report
            .owners(from)
            .iter()
            .any(|id| report.owners(to).contains(id))
        {
            return Ok(Some(point));
        }

        let from = space.address_set(Field::From, &[from].into_iter().collect())?;
        let to = space.address_set(Field::To, &[to].into_iter().collect())?;
        let pair = space.sets.and(from, to)?;
        set = space.sets.minus(set, pair)?;
    }

    Ok(None)
}

fn tell(
    space: &Space<'_>,
    route: &Route,
    place: Place,
    point: &Point,
    end: End,
    class: &Class<'_>,
    report: &mut Report<'_>,
) {
    let owners = |side| report.owners(point.get(side).address()).iter().copied();
    let own = owners(end.own).find(|id| class.ids.contains(id));
    let peer = owners(end.peer).find(|id| report.resolved.firewalls.contains_key(*id));
    let (Some(own), Some(peer)) = (own, peer) else {
        return;
    };

    // With its source port, the example holds at the other end too.
    let example = space.packet(point, end.hook, route.tested.with(Field::Sport));
    let rule = &route.entry(place).rule;
    let service = crate::service_name(example.protocol, example.port);
    let message = match end.hook {
        Hook::Output => {
            format!(
                "{} lets it send {service} to {peer}, which refuses that",
                named(rule)
            )
        }
        _ => format!(
            "{} accepts {service} from {peer}, which may not send that",
            named(rule)
        ),
    };

    let note = Note::new(FindingKind::Mismatch, Subject::Rule(rule.clone()), message);
    report.add(
        &[own],
        &Note {
            example: Some(example),
            peer: Some(peer.into()),
            ..note
        },
    );
}
