//! Combination algorithms: from the rules that apply to one entry to the decision on it.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Effect, Rule};

/// A custom combination algorithm, added with [`Builder::combiner`](crate::Builder::combiner).
///
/// It runs while the space is locked: it must be quick and must not call the space.
pub trait Combiner: Send + Sync {
    /// Decides on one entry from the rules that apply to it, in the policy's order. There is at
    /// least one, and an entry that no rule permits is denied without asking.
    fn combine(&self, applicable: &[&Rule]) -> Effect;
}

pub(crate) type Combiners = HashMap<String, Arc<dyn Combiner>>;

#[derive(Clone)]
pub(crate) enum Algorithm {
    PermitOverrides,
    DenyOverrides,
    FirstApplicable,
    Custom(Arc<dyn Combiner>),
    /// The stored policy names an algorithm that this program lacks.
    DenyAll,
}

/// The keyword that picks an algorithm, and the key of its entry in `policyC`.
pub(super) const COMBINE: &str = "COMBINE";

pub(super) const DEFAULT_ALGORITHM: &str = "DENY-OVERRIDES";

pub(super) const STANDARD_ALGORITHMS: [(&str, Algorithm); 3] = [
    ("PERMIT-OVERRIDES", Algorithm::PermitOverrides),
    (DEFAULT_ALGORITHM, Algorithm::DenyOverrides),
    ("FIRST-APPLICABLE", Algorithm::FirstApplicable),
];

impl Algorithm {
    pub(super) fn named(name: &str, custom: &Combiners) -> Self {
        Self::standard(name)
            .or_else(|| custom.get(name).cloned().map(Self::Custom))
            .unwrap_or(Self::DenyAll)
    }

    /// The built-in algorithm of that name.
    pub(super) fn standard(name: &str) -> Option<Self> {
        let found = STANDARD_ALGORITHMS
            .into_iter()
            .find(|(known, _)| *known == name);
        found.map(|(_, algorithm)| algorithm)
    }

    /// Decides on one entry, from the rules that apply to it in the policy's order.
    pub(crate) fn permits<'a>(&self, mut applicable: impl Iterator<Item = &'a Rule>) -> bool {
        let permit = |rule: &Rule| rule.effect == Effect::Permit;
        match self {
            Self::PermitOverrides => applicable.any(permit),
            Self::DenyOverrides => applicable.next().is_some_and(permit) && applicable.all(permit),
            Self::FirstApplicable => applicable.next().is_some_and(permit),
            Self::Custom(combiner) => {
                let rules: Vec<_> = applicable.collect();
                rules.iter().copied().any(permit) && combiner.combine(&rules) == Effect::Permit
            }
            Self::DenyAll => false,
        }
    }
}
