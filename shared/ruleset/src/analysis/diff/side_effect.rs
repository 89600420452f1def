//! What a rule does to a packet besides giving it a verdict.

use text::printable;

use super::ChangeKind;
use crate::model::{Action, Effect, NatOptions, RejectWith, Rule, name_in};

/// One thing that a rule does besides its verdict, in the words of a change. Equal words are taken
/// to be the same effect.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SideEffect {
    pub(super) kind: ChangeKind,
    /// The verb and `detail` stand around the traffic, as in "now `verb`s tcp/22`detail`".
    pub(super) verb: &'static str,
    pub(super) detail: String,
}

/// Lists a rule's logging, translation, reject answer, shared limit and effects.
pub(super) fn side_effects(rule: &Rule) -> Vec<SideEffect> {
    let mut side_effects = Vec::new();
    let mut add = |kind, verb, detail| side_effects.push(SideEffect { kind, verb, detail });
    if rule.log {
        let prefix = rule
            .log_prefix
            .as_ref()
            .map(|prefix| format!(" as \"{}\"", printable(prefix)));
        add(ChangeKind::Logging, "log", prefix.unwrap_or_default());
    }

    if let Action::Translate(how) = rule.action {
        let NatOptions {
            source_ports,
            random,
            persistent,
        } = rule.mapping;

        let mut detail = format!(": {how}");
        detail.extend(source_ports.map(|(first, last)| format!(", source ports {first}-{last}")));
        if random {
            detail += ", random ports";
        }
        if persistent {
            detail += ", persistent";
        }
        add(ChangeKind::Nat, "translate", detail);
    }

    if rule.answer != RejectWith::default() {
        add(
            ChangeKind::Effect,
            "answer",
            format!(" with {}", name_in(&RejectWith::NAMES, &rule.answer)),
        );
    }

    if let Some((bucket, limit)) = rule.bucket.as_ref().zip(rule.limit) {
        add(
            ChangeKind::Limit,
            "count",
            format!(" towards {}: {limit}", printable(bucket)),
        );
    }

    for effect in &rule.effects {
        let affects_later_packets = matches!(
            effect,
            Effect::Remember { .. } | Effect::Forget { .. } | Effect::Helper(_)
        );

        let kind = if affects_later_packets {
            ChangeKind::Limit
        } else {
            ChangeKind::Effect
        };
        add(kind, "handle", format!(" thus: {effect}"));
    }

    side_effects
}
