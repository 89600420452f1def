//! Rules that can never match, and rules that make no difference.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::report::{Note, Report, Subject, all_named, named};
use super::{Class, FindingKind};
use crate::Origin;
use crate::analysis::route::{Entry, Place, Route, Search};
use crate::analysis::sets::{Budgeted, Point, Set, Space};
use crate::model::Rule;

/// A rule, by its identity. The hosts of a group share its rules.
type Id = *const Rule;

/// A group's rule is reported only if it is of no use on any of its hosts.
#[derive(Default)]
pub(super) struct Fates<'a> {
    needed: FxHashSet<Id>,
    useless: BTreeMap<(Origin, String), (Note, Vec<&'a str>)>,
}

/// One of the places of a rule.
#[derive(Clone, Copy)]
struct Site<'r> {
    route: &'r Route,
    place: Place,
    /// The ordinary new connections of that route, which make the best examples.
    usual: Set,
}

enum Reach<'r> {
    Reached(Site<'r>, Box<Point>),
    Never(Box<Note>),
}

impl<'a> Fates<'a> {
    pub(super) fn judge(
        &mut self,
        space: &mut Space<'_>,
        class: &Class<'a>,
        routes: &[Route],
        report: &mut Report<'_>,
    ) -> Budgeted<()> {
        let mut sites: FxHashMap<Id, Vec<Site<'_>>> = FxHashMap::default();
        for route in routes {
            let usual = [space.connections()?, space.plain(route.hook, route.tested)?];
            let usual = space.sets.and_all(usual)?;
            for (place, entry) in route
                .entries()
                .filter(|(_, entry)| !self.needed.contains(&id(&entry.rule)))
            {
                sites.entry(id(&entry.rule)).or_default().push(Site {
                    route,
                    place,
                    usual,
                });
            }
        }

        let mark = space.sets.mark();
        let mut reached = Vec::new();
        let mut reported = FxHashSet::default();
        for rule in class.rules.rules() {
            // Nobody could remove one of the rules that `containers` stands for.
            if rule.for_containers || self.needed.contains(&id(rule)) {
                continue;
            }

            let sites = sites.get(&id(rule)).map_or(&[][..], Vec::as_slice);
            match reach(space, rule, sites)? {
                Reach::Reached(site, point) => reached.push((rule, sites, site, point)),
                Reach::Never(note) => {
                    reported.insert(id(rule));
                    self.note(rule, *note, class, report);
                }
            }

            space.tidy(mark);
        }

        // Of two rules that stand in for each other, the later is the one to go.
        for (rule, sites, site, point) in reached.into_iter().rev() {
            match (Removal {
                rule,
                reported: &reported,
            })
            .judge(space, sites, site, &point)?
            {
                Some(note) => {
                    reported.insert(id(rule));
                    self.note(rule, note, class, report);
                }
                None if rule.origin == Origin::Firewall => {}
                None => drop(self.needed.insert(id(rule))),
            }

            space.tidy(mark);
        }

        Ok(())
    }

    pub(super) fn report_shared(self, report: &mut Report<'_>) {
        let mut hosts: FxHashMap<&str, usize> = FxHashMap::default();
        for group in report
            .resolved
            .firewalls
            .values()
            .flat_map(|firewall| &firewall.groups)
        {
            *hosts.entry(group).or_default() += 1;
        }

        for ((origin, _), (note, ids)) in self.useless {
            if matches!(origin, Origin::Group(group) if hosts.get(&*group) == Some(&ids.len())) {
                report.add(&ids, &note);
            }
        }
    }

    fn note(&mut self, rule: &Rule, note: Note, class: &Class<'a>, report: &mut Report<'_>) {
        if rule.origin == Origin::Firewall {
            return report.add(&class.ids, &note);
        }

        let key = (rule.origin.clone(), rule.name.clone());
        let (kept, ids) = self
            .useless
            .entry(key)
            .or_insert_with(|| (note.clone(), Vec::new()));

        // "Redundant" is true of a rule that is shadowed elsewhere, and not the reverse.
        if note.kind == FindingKind::Redundant && kept.kind != FindingKind::Redundant {
            *kept = note;
            ids.splice(..0, class.ids.iter().copied());
        } else {
            ids.extend(&class.ids);
        }
    }
}

fn id(rule: &Arc<Rule>) -> Id {
    Arc::as_ptr(rule)
}

fn reach<'r>(space: &mut Space<'_>, rule: &Arc<Rule>, sites: &[Site<'r>]) -> Budgeted<Reach<'r>> {
    let note = |kind, message| Note::new(kind, Subject::Rule(rule.clone()), message);
    if let Some(expiry) = rule.expires.filter(|&expiry| expiry <= space.now) {
        let message = format!("{} expired at {expiry}", named(rule));
        return Ok(Reach::Never(note(FindingKind::Expired, message).into()));
    }

    let mut takers: Vec<&Entry> = Vec::new();
    for is_usual in [true, false] {
        for &site @ Site {
            route,
            place,
            usual,
        } in sites
        {
            let region = if is_usual {
                usual
            } else {
                space.sets.minus(space.packets, usual)?
            };

            match route.reach(space, place, region)? {
                Search::Found(point) => return Ok(Reach::Reached(site, point)),
                Search::Taken(places) => {
                    takers.extend(places.into_iter().map(|at| route.entry(at)))
                }
            }
        }
    }

    let mut example = None;
    for &Site {
        route,
        place,
        usual,
    } in sites
    {
        let described = space.sets.and(route.entry(place).entering, space.packets)?;
        if example.is_none() {
            let best = space.narrowed(described, &[usual])?;
            example = space.pick(best).map(|point| (route, place, point));
        }

        if route.entry(place).entering != route.entry(place).set {
            let earlier = &route.stages[place.stage].entries[..place.entry];
            space.sets.spend(earlier.len())?;

            for entry in earlier
                .iter()
                .filter(|entry| entry.resumes_at > place.entry)
            {
                takers.extend(space.sets.meet(entry.set, described)?.then_some(entry));
            }
        }
    }

    let Some((route, place, point)) = example else {
        let message = format!(
            "{} can never match: no packet in its chain fits it",
            named(rule)
        );
        return Ok(Reach::Never(note(FindingKind::Unmatchable, message).into()));
    };

    // Whichever takes the example is named first.
    takers.retain(|entry| !entry.is_housekeeping());
    takers.splice(..0, route.taker(space, place, &point)?);
    let example = Some(space.packet(&point, route.hook, route.tested));
    let related = distinct(takers);

    let take = if related.len() == 1 {
        "takes"
    } else {
        "together take"
    };

    let message = format!(
        "{} can never match: {} {take} its packets first",
        named(rule),
        all_named(&related)
    );

    Ok(Reach::Never(
        Note {
            related,
            example,
            ..note(FindingKind::Shadowed, message)
        }
        .into(),
    ))
}

fn distinct(entries: Vec<&Entry>) -> Vec<Arc<Rule>> {
    let mut seen = FxHashSet::default();
    let first = entries
        .into_iter()
        .filter(|entry| seen.insert((&entry.rule.origin, &entry.rule.name)));
    first.map(|entry| entry.rule.clone()).collect()
}

/// What would happen without one rule. The rules that are `reported` may stay or go, so none is
/// relied on: any of the reported rules can be removed, together or alone.
struct Removal<'a> {
    rule: &'a Arc<Rule>,
    reported: &'a FxHashSet<Id>,
}

impl Removal<'_> {
    /// A note if nothing would change. `point` reaches the rule at `site`.
    fn judge(
        &self,
        space: &mut Space<'_>,
        sites: &[Site<'_>],
        site: Site<'_>,
        point: &Point,
    ) -> Budgeted<Option<Note>> {
        let rule = self.rule;
        let stage = &site.route.stages[site.place.stage];

        if !site.route.entry(site.place).is_final()
            || rule.log
            || !rule.effects.is_empty()
            || rule.bucket.is_some()
        {
            return Ok(None);
        }

        let later = site.place.entry + 1..stage.entries.len();
        let next = stage.first(space, point, later, |_, entry| {
            self.differs(entry) || self.stands_in(entry)
        })?;

        let Some(next) = next
            .map(|at| &stage.entries[at])
            .filter(|entry| self.stands_in(entry))
        else {
            return Ok(None);
        };

        let mut successors = vec![next];
        for site in sites {
            if self.is_overruling(space, site)? || !self.is_covered(space, site, &mut successors)? {
                return Ok(None);
            }
        }

        let related = distinct(successors);
        let gives = if related.len() == 1 { "does" } else { "do" };
        let message = format!(
            "{} is redundant: without it, {} {gives} the same",
            named(rule),
            all_named(&related)
        );

        let example = Some(space.packet(point, site.route.hook, site.route.tested));
        let note = Note::new(FindingKind::Redundant, Subject::Rule(rule.clone()), message);
        Ok(Some(Note {
            related,
            example,
            ..note
        }))
    }

    /// Whether it keeps a packet from a later rule that would do something else.
    fn is_overruling(
        &self,
        space: &mut Space<'_>,
        &Site { route, place, .. }: &Site<'_>,
    ) -> Budgeted<bool> {
        let stage = &route.stages[place.stage];
        let region = space.sets.and(route.entry(place).set, space.packets)?;
        for at in stage.near(space, region, place.entry + 1..stage.entries.len())? {
            let takes = |at, entry: &Entry| self.takes(place, at, entry);
            if self.differs(&stage.entries[at]) {
                let later = Place { entry: at, ..place };
                if route
                    .search(space, later, region, place.stage + 1, takes)?
                    .found()
                    .is_some()
                {
                    return Ok(true);
                }
            }
        }

        Ok(false)
    }

    /// Whether other rules would take all its packets. Adds the later ones to `successors`.
    fn is_covered<'r>(
        &self,
        space: &mut Space<'_>,
        site: &Site<'r>,
        successors: &mut Vec<&'r Entry>,
    ) -> Budgeted<bool> {
        let place = site.place;
        let stage = &site.route.stages[site.place.stage];
        let mut rest = space
            .sets
            .and(stage.entries[place.entry].set, space.packets)?;

        while let Some(point) = space.pick(rest) {
            let takes = |at, entry: &Entry| self.takes(place, at, entry);
            let Some(at) = stage.first(space, &point, 0..stage.entries.len(), takes)? else {
                return Ok(false);
            };
            successors.extend((at > place.entry).then_some(&stage.entries[at]));
            rest = space.sets.minus(rest, stage.entries[at].set)?;
        }

        Ok(true)
    }

    fn takes(&self, place: Place, at: usize, entry: &Entry) -> bool {
        if at < place.entry {
            entry.is_final() && !self.reported.contains(&id(&entry.rule))
        } else {
            self.stands_in(entry)
        }
    }

    fn differs(&self, entry: &Entry) -> bool {
        let own = self.rule;
        let other = &entry.rule;
        let is_same =
            (&own.action, own.answer, own.mapping) == (&other.action, other.answer, other.mapping);
        let leaves_a_trace = other.log || !other.effects.is_empty() || other.depends_on_history();
        !Arc::ptr_eq(own, other) && (leaves_a_trace || entry.is_final() && !is_same)
    }

    /// A group does not rely on what each host may change.
    fn stands_in(&self, entry: &Entry) -> bool {
        let is_reliable =
            self.rule.origin == Origin::Firewall || matches!(entry.rule.origin, Origin::Group(_));
        entry.is_final()
            && is_reliable
            && !Arc::ptr_eq(self.rule, &entry.rule)
            && !self.differs(entry)
            && !self.reported.contains(&id(&entry.rule))
    }
}
