//! A short name for several hosts.

use text::printable;

use crate::Inventory;

/// Up to this many hosts are simply listed.
const MAX_LISTED: usize = 3;

/// Returns a short title for the hosts `ids`, safe to print.
///
/// Hosts that are exactly the holders of a label are named by its value, as in "web (40 hosts)".
/// Otherwise up to three are listed by id, and more become "web (4 of 40 hosts)" if they share a
/// label, or "a, b, c and 1 more" if they do not.
pub fn group_title(ids: &[String], inventory: &Inventory) -> String {
    let title = match shared_label(ids, inventory) {
        Some((value, holders)) if ids.len() > 1 && holders == ids.len() => {
            format!("{value} ({holders} hosts)")
        }
        _ if ids.len() <= MAX_LISTED => ids.join(", "),
        Some((value, holders)) => format!("{value} ({} of {holders} hosts)", ids.len()),
        None => format!(
            "{} and {} more",
            ids[..MAX_LISTED].join(", "),
            ids.len() - MAX_LISTED
        ),
    };

    printable(&title).into_owned()
}

/// The value of the rarest label that all the hosts have, and how many hosts have it.
fn shared_label<'a>(ids: &[String], inventory: &'a Inventory) -> Option<(&'a str, usize)> {
    let hosts: Vec<_> = ids
        .iter()
        .map(|id| inventory.get(id))
        .collect::<Option<_>>()?;

    // One host needs no count, and a plan may hold a thousand of them.
    let [first, _, ..] = hosts[..] else {
        return None;
    };

    first
        .labels
        .iter()
        .filter(|(label, value)| {
            hosts
                .iter()
                .all(|host| host.labels.get(*label) == Some(value))
        })
        .map(|(label, value)| {
            let holders = inventory
                .values()
                .filter(|host| host.labels.get(label) == Some(value));
            (value.as_str(), holders.count())
        })
        .min_by_key(|(_, holders)| *holders)
}
