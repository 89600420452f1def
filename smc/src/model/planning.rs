//! Which firewalls would move to which rules.

use std::collections::BTreeSet;

use protocol::configure::{Goal, Revision, Selection};
use protocol::deploy::Move;
use ruleset::Digest;
use space::{Error, Result};

use super::counters::{Counter, REVISION};
use super::errors::{denied, not_found};
use super::records::{Configured, Deployed, Presence, Registration, StoredDeployment, by_id};
use super::rule_sets::{NO_RULES, no_longer_stored};
use super::store::{self, key_in};
use super::view::OrganisationView;

/// The frozen part of a plan. It is made again when the plan is deployed, and must come out the same.
pub(crate) async fn moves(view: &OrganisationView, selection: &Selection) -> Result<Vec<Move>> {
    let OrganisationView {
        as_service: records,
        organisation,
        ..
    } = view;

    let configs = view.visible_firewalls().await?;
    let hosts = Registration::of(records, organisation).await?;
    let visible = |id: &String| {
        configs.get(id).ok_or_else(|| {
            denied(format!(
                "`{id}` has no rules that you may deploy; push some, or check the id"
            ))
        })
    };

    if let Goal::Deployment(id) = selection.goal {
        let stored: Option<StoredDeployment> =
            store::get(&view.as_caller, &key_in(organisation, id)).await?;
        let targets = stored
            .ok_or_else(|| not_found(format!("there is no deployment {id}")))?
            .deployment
            .targets;

        return targets
            .into_iter()
            .map(|target| visible(&target.planned.firewall).map(|_| target.planned))
            .collect();
    }

    let selected: Vec<&Configured> = match &selection.firewalls[..] {
        [] if selection.goal != Goal::Latest => {
            return Err(Error::invalid("name the firewalls to roll back"));
        }
        [] => configs
            .values()
            .filter(|config| hosts.get(&config.id).is_some_and(|host| host.managed))
            .collect(),
        named => named
            .iter()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(visible)
            .collect::<Result<_>>()?,
    };

    let deployed = by_id(
        store::owned_by(records, organisation).await?,
        |host: &Deployed| &host.id,
    );

    let presences = by_id(
        store::owned_by(records, organisation).await?,
        |host: &Presence| &host.id,
    );

    let revisions = match selection.goal {
        Goal::Revision(number)
            if number > Counter::read(records, organisation, REVISION).await? =>
        {
            return Err(not_found(format!(
                "there is no revision {number}; `history` lists them"
            )));
        }
        Goal::Revision(_) => store::owned_by::<Revision>(records, organisation).await?,
        _ => Vec::new(),
    };

    let mut moves = Vec::new();
    for Configured {
        id,
        rules,
        revision,
        failing,
        ..
    } in selected
    {
        let (to, revision) = match selection.goal {
            Goal::Previous => deployed
                .get(id)
                .map(|host| host.previous.unwrap_or((*NO_RULES, 0)))
                .ok_or_else(|| not_found(format!("{id} has no earlier deployment")))?,
            // The revision that made these rules may have been removed.
            Goal::Revision(number) if *revision <= number => (*rules, *revision),
            Goal::Revision(number) => rules_at(&revisions, id, number)?,
            _ if *failing => {
                return Err(Error::invalid(format!(
                    "a change of inventory has made a test of {id} fail; mend it and push"
                )));
            }
            _ => (*rules, *revision),
        };

        let recorded = deployed.get(id).map(|host| host.version);
        let strays = presences.get(id).is_some_and(|host| {
            host.online && !host.deploying && host.status.standing.confirmed != recorded
        });
        let from = recorded.map(|version| version.rules);

        if from != Some(to) || strays {
            moves.push(Move {
                firewall: id.clone(),
                from,
                to,
                revision,
            });
        }
    }

    Ok(moves)
}

/// A firewall's rules at a revision, and the revision that made them. The oldest come first.
fn rules_at(revisions: &[Revision], id: &str, number: u64) -> Result<(Digest, u64)> {
    let mut earlier = revisions
        .iter()
        .rev()
        .filter(|revision| revision.revision <= number);

    let found =
        earlier.find_map(|revision| Some((*revision.firewalls.get(id)?, revision.revision)));
    found.ok_or_else(|| match revisions.first() {
        Some(oldest) if oldest.revision > 1 => no_longer_stored(),
        _ => not_found(format!("{id} had no rules at revision {number}")),
    })
}
