//! What a valid name is.

use protocol::{FIREWALL, SMC};
use space::{Error, Result};

/// Names of users, firewalls, roles and organisations are plain, so that they are safe in any key.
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

pub(crate) const ROLE: &str = "role";

pub(crate) const AFFILIATION: &str = "affiliation";

pub(crate) fn check_role(role: &str) -> Result<()> {
    if role.eq_ignore_ascii_case(FIREWALL) || role.eq_ignore_ascii_case(SMC) {
        return Err(Error::invalid(format!("the role `{role}` is for machines")));
    }

    check_name("a role", role)
}
