//! Large address lists, which rule sets name by digest so that each is stored and sent once.

pub(crate) mod file;
mod packed;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::address::{AddressSet, Family};
use crate::{Digest, Flaw};
use packed::Packed;

/// The most prefixes that one list may come to in the kernel.
const MAX_PREFIXES: usize = 10_000_000;

/// Lists by their digests.
pub type Lists = BTreeMap<Digest, Arc<AddressList>>;

/// The first addresses of a list's prefixes, sorted, by family and prefix length.
pub(crate) type ByLength = BTreeMap<(Family, u8), Arc<[u128]>>;

/// A merged set of addresses. Its serialised form is one string of about four bytes an entry.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Packed")]
pub struct AddressList {
    set: AddressSet,
    digest: Digest,
    by_length: OnceLock<Option<ByLength>>,
}

/// What turns one list into another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListDelta {
    base: Digest,
    result: Digest,
    added: Packed,
    removed: Packed,
}

impl AddressList {
    pub(crate) fn new(set: AddressSet) -> Self {
        Self {
            digest: Digest::of([packed::pack(&set)]),
            set,
            by_length: OnceLock::new(),
        }
    }

    /// A digest that depends only on which addresses are in the list. It is computed here, never
    /// taken from a peer.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The number of ranges, after merging.
    pub fn len(&self) -> usize {
        self.set.len()
    }

    /// Whether it has no addresses.
    pub fn is_empty(&self) -> bool {
        self.set.is_empty()
    }

    /// Whether the address is in one of its ranges.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.set.contains(address)
    }

    /// The delta that turns this list into `newer`.
    pub fn difference(&self, newer: &Self) -> ListDelta {
        ListDelta {
            base: self.digest,
            result: newer.digest,
            added: Packed(newer.set.without(&self.set)),
            removed: Packed(self.set.without(&newer.set)),
        }
    }

    /// The list after the change. Fails unless that is the very list that the delta was made for.
    pub fn apply(&self, delta: &ListDelta) -> Result<Self, Flaw> {
        let list = Self::new(self.set.without(&delta.removed.0).union(&delta.added.0));
        if list.digest != delta.result {
            return Err(Flaw::new(format!(
                "the change does not fit list {}",
                self.digest.short()
            )));
        }

        Ok(list)
    }

    pub(crate) fn set(&self) -> &AddressSet {
        &self.set
    }

    /// The list as prefixes. They are cached, so that compiling again for a new ban costs nothing
    /// for each address.
    pub(crate) fn by_length(&self) -> Result<&ByLength, Flaw> {
        let too_many = || Flaw::new(format!("a list comes to more than {MAX_PREFIXES} prefixes"));
        self.by_length
            .get_or_init(|| split_by_length(&self.set))
            .as_ref()
            .ok_or_else(too_many)
    }
}

/// `None` if the set comes to more than [`MAX_PREFIXES`].
fn split_by_length(set: &AddressSet) -> Option<ByLength> {
    let v4 = set.v4.prefixes().map(|prefix| (Family::Ipv4, prefix));
    let v6 = set.v6.prefixes().map(|prefix| (Family::Ipv6, prefix));

    // Indexed by family and length, which is faster than a map for each of a million prefixes.
    let mut groups = Family::BOTH.map(|family| vec![Vec::new(); family.bits() as usize + 1]);
    for (count, (family, (first, length))) in v4.chain(v6).enumerate() {
        if count == MAX_PREFIXES {
            return None;
        }
        groups[family.pick(0, 1)][usize::from(length)].push(first);
    }

    let mut by_length = ByLength::new();
    for (family, groups) in Family::BOTH.into_iter().zip(groups) {
        for (length, firsts) in (0..=128).zip(groups) {
            if !firsts.is_empty() {
                by_length.insert((family, length), firsts.into());
            }
        }
    }

    Some(by_length)
}

impl ListDelta {
    /// The digest of the list that this applies to.
    pub fn base(&self) -> Digest {
        self.base
    }

    /// The digest of the list that it gives.
    pub fn result(&self) -> Digest {
        self.result
    }

    /// The number of ranges that it adds and removes.
    pub fn size(&self) -> usize {
        self.added.0.len() + self.removed.0.len()
    }
}

impl PartialEq for AddressList {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for AddressList {}

impl From<Packed> for AddressList {
    fn from(packed: Packed) -> Self {
        Self::new(packed.0)
    }
}

impl Serialize for AddressList {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        packed::serialize(&self.set, serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(ranges: &[&str]) -> AddressList {
        AddressList::new(AddressSet::constant(ranges))
    }

    #[test]
    fn a_list_travels_whole_or_as_a_delta() {
        let old = list(&["0.0.0.0", "10.0.0.0/8", "255.255.255.255", "::/0"]);
        let new = list(&["10.0.0.0/9", "192.0.2.1", "255.255.255.255", "::/0"]);
        let sent = serde_json::to_string(&old).unwrap();
        assert_eq!(
            serde_json::from_str::<AddressList>(&sent).unwrap().set,
            old.set
        );

        let sent = serde_json::to_string(&old.difference(&new)).unwrap();
        let delta: ListDelta = serde_json::from_str(&sent).unwrap();
        assert_eq!(delta.size(), 3);
        assert_eq!(old.apply(&delta).unwrap().set, new.set);
        assert!(list(&["172.16.0.1"]).apply(&delta).is_err());
    }

    #[test]
    fn the_stored_form_is_stable() {
        let list = list(&["0.0.0.1", "0.0.0.4/31", "::2"]);
        assert_eq!(serde_json::to_string(&list).unwrap(), r#""AgEAAwEBAgA=""#);
    }
}
