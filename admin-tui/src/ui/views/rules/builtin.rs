//! The built-in steps that every firewall has, which the list folds into one row.

use ruleset::Origin;

use crate::ui::draft::ListedRule;

/// The steps at the start of `rules` that fold into one row. Empty if the first is not such a step.
///
/// A chain's default and the blocklists differ between firewalls, so they are never folded.
pub(super) fn foldable_steps(rules: &[ListedRule]) -> &[ListedRule] {
    let is_foldable = |ListedRule { row, .. }: &&ListedRule| {
        row.origin == Origin::Builtin
            && row.chain == rules[0].row.chain
            && row.name != "default"
            && !row.name.starts_with("block:")
    };

    &rules[..rules.iter().take_while(is_foldable).count()]
}

pub(super) fn step_names(steps: &[ListedRule]) -> String {
    let mut names: Vec<&str> = steps.iter().map(|step| step.row.name.as_str()).collect();
    names.dedup();
    names.join(", ")
}
