//! Checks the names of users, firewalls, roles and organisations.
//!
//! The rules are in the lowest row because `[oidc]` is checked against them as it is read.

use protocol::{FIREWALL, SMC};
use space::{Error, Result};

/// Checks that a name is plain, and so safe in any key. `what` says what it names, as in "a user".
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    let is_plain =
        |character: char| character.is_ascii_alphanumeric() || "_-.@".contains(character);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if name.len() > 64 || !starts_well || !name.chars().all(is_plain) {
        return Err(Error::invalid(format!(
            "`{}` cannot name {what}; use up to 64 letters, digits, `_`, `-`, `.` and `@`, starting with a letter or digit",
            text::printable(name)
        )));
    }

    Ok(())
}

/// The attribute that holds a person's roles.
pub(crate) const ROLE: &str = "role";

/// The attribute that holds a person's organisations.
pub(crate) const AFFILIATION: &str = "affiliation";

/// Checks that a role is one that a person may have.
pub(crate) fn check_role(role: &str) -> Result<()> {
    if role.eq_ignore_ascii_case(FIREWALL) || role.eq_ignore_ascii_case(SMC) {
        return Err(Error::invalid(format!("the role `{role}` is for machines")));
    }

    check_name("a role", role)
}
