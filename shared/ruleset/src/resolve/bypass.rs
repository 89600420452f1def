//! Finds the settings by which a firewall can overrule a group that is placed before it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::owner::{FirewallSettings, ResolvedGroup, all_rules};

use crate::model::{Action, Effect, Match, Mode, NewMark, Property, Role, Rule, Translation};

/// A setting that takes effect ahead of a group's rules.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bypass {
    /// The name of the group that can be overruled.
    pub group: String,
    /// The firewall's setting that can do it.
    pub setting: Setting,
}

/// A kind of firewall setting that can overrule a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Setting {
    /// Audit mode lets through what the group drops.
    Audit,
    /// DNAT or a redirect changes a packet before the group sees it.
    Nat,
    /// A block list drops what the group accepts.
    Block,
    /// Another chain on a hook drops what the group accepts.
    Chain,
    /// Without a built-in step, the replies to what the group accepts can be dropped.
    Builtin,
    /// `notrack` changes the state that the group sees, and keeps a packet from its translations.
    Notrack,
    /// A helper makes connections `related`, which the built-in step accepts first.
    Helper,
    /// A rule changes a mark or a header field that the group matches, or by which routing can pick
    /// the interface that it matches.
    Rewrite,
}

impl Setting {
    /// Whether it can let in what the group refuses. The others can only refuse more.
    pub fn can_open(self) -> bool {
        matches!(
            self,
            Self::Audit | Self::Nat | Self::Notrack | Self::Helper | Self::Rewrite
        )
    }
}

impl fmt::Display for Bypass {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let setting = match self.setting {
            Setting::Audit => "audit mode",
            Setting::Nat => "a dnat or redirect rule",
            Setting::Block => "a block list",
            Setting::Chain => "a chain with its own hook",
            Setting::Builtin => "leaving out a built-in step",
            Setting::Notrack => "a notrack rule",
            Setting::Helper => "a connection helper",
            Setting::Rewrite => "a rule that changes marks or headers",
        };

        write!(
            formatter,
            "{setting} can overrule the group {}",
            text::printable(&self.group)
        )
    }
}

/// The ways in which the firewall can overrule the group.
pub(super) fn bypasses(firewall: &FirewallSettings, group: &ResolvedGroup<'_>) -> Vec<Bypass> {
    if !group.written.is_before {
        return Vec::new();
    }

    let ResolvedGroup {
        accepts, refuses, ..
    } = *group;
    let effects = || all_rules(&firewall.chains).flat_map(|rule| &rule.effects);
    let untracks = effects().any(|effect| *effect == Effect::Untrack);
    let has_helper = effects().any(|effect| matches!(effect, Effect::Helper(_)));
    let rewrites = effects().any(|effect| is_affected_by(group, effect));
    let redirects = all_rules(&firewall.chains).any(changes_destination);
    let has_hooks = firewall
        .chains
        .values()
        .any(|(role, _)| matches!(role, Role::Extra { .. }));

    let settings = [
        (
            Setting::Notrack,
            !group.written.body.rules.is_empty() && untracks,
        ),
        (Setting::Helper, refuses && has_helper),
        (Setting::Rewrite, rewrites),
        (Setting::Audit, refuses && firewall.mode == Mode::Audit),
        (Setting::Nat, (refuses || accepts) && redirects),
        (Setting::Block, accepts && !firewall.block.is_empty()),
        (Setting::Chain, accepts && has_hooks),
        (Setting::Builtin, accepts && firewall.builtin.len() < 3),
    ];

    settings
        .into_iter()
        .filter(|(_, applies)| *applies)
        .map(|(setting, _)| Bypass {
            group: group.name.into(),
            setting,
        })
        .collect()
}

fn changes_destination(rule: &Rule) -> bool {
    matches!(
        rule.action,
        Action::Translate(Translation::Dnat { .. } | Translation::Redirect { .. })
    )
}

/// Whether a change to a packet can make one of the group's rules match otherwise.
fn is_affected_by(group: &ResolvedGroup<'_>, effect: &Effect) -> bool {
    let changed = effect.changed_properties();

    // A connection's mark can be copied to its packets, so it counts as theirs.
    let is_mark = changed.contains(&Property::Mark);
    let changes_routing = is_mark || effect.changes_routing();
    let sees_change = |rule_match: &Match| match rule_match {
        Match::Property(property_match) => changed.contains(&property_match.property),
        Match::Out(_) => changes_routing,
        Match::Not(inner) => changes_routing && matches!(**inner, Match::Out(_)),
        _ => false,
    };

    all_rules(&group.chains).any(|rule| {
        rule.matches.iter().any(sees_change) || (is_mark && rule.effects.iter().any(copies_a_mark))
    })
}

fn copies_a_mark(effect: &Effect) -> bool {
    match effect {
        Effect::Mark { to, .. } | Effect::ConnectionMark { to, .. } => *to == NewMark::Other,
        _ => false,
    }
}
