//! Decides which firewalls a deployment would move to which rules.
//!
//! The configuration service shows these moves in a plan. The deployment service works them out
//! again when the plan is deployed, and refuses it unless they come out the same.

use std::collections::{BTreeMap, BTreeSet};

use protocol::configure::{Goal, Revision, Selection};
use protocol::deploy::Move;
use ruleset::Digest;
use space::{Error, Result};

use super::counters::Counter;
use super::errors::{denied, not_found};
use super::ids::{DeploymentNumber, FirewallId, RevisionNumber};
use super::records::{Configured, Deployed, Hosts, Presence, Registration};
use super::rule_sets::{NO_RULES, no_longer_stored};
use super::store;
use super::view::OrganisationView;

/// A rule set's digest, and the revision that made it.
type RulesAt = (Digest, RevisionNumber);

type Configs = BTreeMap<FirewallId, Configured>;

/// The moves that bring the selected firewalls to the selection's goal.
pub(crate) async fn moves(view: &OrganisationView, selection: &Selection) -> Result<Vec<Move>> {
    let records = &view.as_service;
    let organisation = &view.organisation;
    let visible = view.visible_firewalls().await?;
    let hosts = Registration::of(records, organisation).await?;

    if let Goal::Deployment(number) = selection.goal {
        return stored_moves(view, DeploymentNumber::new(number), &visible).await;
    }

    let selected = select(selection, &visible, &hosts)?;
    let deployed = store::map_owned_by::<Deployed>(records, organisation).await?;
    let presences = store::map_owned_by::<Presence>(records, organisation).await?;
    let revisions = match selection.goal {
        Goal::Revision(number) => load_revisions(view, RevisionNumber::new(number)).await?,
        _ => Vec::new(),
    };

    let mut moves = Vec::new();
    for config in selected {
        let deployed = deployed.get(&config.id);
        let (to, revision) = destination(selection.goal, config, deployed, &revisions)?;

        let recorded = deployed.map(|host| host.version);
        let from = recorded.map(|version| version.rules);
        let runs_other_rules = presences.get(&config.id).is_some_and(|host| {
            host.online && !host.deploying && host.status.standing.confirmed != recorded
        });

        if from != Some(to) || runs_other_rules {
            moves.push(Move {
                firewall: config.id.to_string(),
                from,
                to,
                revision: revision.get(),
            });
        }
    }

    Ok(moves)
}

/// The moves of an earlier deployment, if the caller may see all of its targets.
async fn stored_moves(
    view: &OrganisationView,
    number: DeploymentNumber,
    visible: &Configs,
) -> Result<Vec<Move>> {
    let stored = view.deployment(number).await?;
    for id in stored.firewalls() {
        visible_config(visible, &id)?;
    }

    let targets = stored.deployment.targets.into_iter();
    Ok(targets.map(|target| target.planned).collect())
}

/// The firewalls that the selection names, or else all the managed ones.
fn select<'a>(
    selection: &Selection,
    visible: &'a Configs,
    hosts: &Hosts,
) -> Result<Vec<&'a Configured>> {
    if !selection.firewalls.is_empty() {
        let named: BTreeSet<FirewallId> = selection.firewalls.iter().map(FirewallId::new).collect();
        return named.iter().map(|id| visible_config(visible, id)).collect();
    }

    if selection.goal != Goal::Latest {
        return Err(Error::invalid("name the firewalls to roll back"));
    }

    let is_managed = |config: &&Configured| hosts.get(&config.id).is_some_and(|host| host.managed);
    Ok(visible.values().filter(is_managed).collect())
}

fn visible_config<'a>(visible: &'a Configs, id: &FirewallId) -> Result<&'a Configured> {
    visible.get(id).ok_or_else(|| {
        denied(format!(
            "`{id}` has no rules that you may deploy; push some, or check the id"
        ))
    })
}

/// The organisation's revisions, oldest first. Fails if `wanted` has not been made yet.
async fn load_revisions(view: &OrganisationView, wanted: RevisionNumber) -> Result<Vec<Revision>> {
    let latest: RevisionNumber = Counter::read(&view.as_service, &view.organisation).await?;
    if wanted > latest {
        return Err(not_found(format!(
            "there is no revision {wanted}; `history` lists them"
        )));
    }

    store::owned_by(&view.as_service, &view.organisation).await
}

/// The rules that `goal` means for one firewall.
fn destination(
    goal: Goal,
    config: &Configured,
    deployed: Option<&Deployed>,
    revisions: &[Revision],
) -> Result<RulesAt> {
    let id = &config.id;
    let latest = (config.rules, config.revision);

    match goal {
        Goal::Previous => match deployed {
            Some(host) => Ok(host.previous.unwrap_or((*NO_RULES, RevisionNumber::new(0)))),
            None => Err(not_found(format!("{id} has no earlier deployment"))),
        },
        // The revision that made these rules may have been pruned.
        Goal::Revision(number) if config.revision.get() <= number => Ok(latest),
        Goal::Revision(number) => rules_at(revisions, id, RevisionNumber::new(number)),
        _ if config.failing => Err(Error::invalid(format!(
            "a change of inventory has made a test of {id} fail; mend it and push"
        ))),
        _ => Ok(latest),
    }
}

/// The rules that a firewall had at revision `number`. `revisions` has the oldest first.
fn rules_at(revisions: &[Revision], id: &FirewallId, number: RevisionNumber) -> Result<RulesAt> {
    for revision in revisions.iter().rev() {
        let made_in = RevisionNumber::new(revision.revision);
        if made_in <= number
            && let Some(&rules) = revision.firewalls.get(id.as_str())
        {
            return Ok((rules, made_in));
        }
    }

    match revisions.first() {
        Some(oldest) if oldest.revision > 1 => Err(no_longer_stored()),
        _ => Err(not_found(format!("{id} had no rules at revision {number}"))),
    }
}
