//! The fields of a packet, their order in a diagram, and their values.

use std::net::IpAddr;

use crate::address::{Family, number};
use crate::model::Property;

/// A position in the order in which diagrams split.
///
/// Each field has 32 levels. A mark uses one for each bit, because its matches have masks, and any
/// other field uses the first. After the fields come the *unknowns*: one level, 0 or 1, for each
/// question that only run-time state can answer.
pub(crate) type Level = u32;

const LEVELS_EACH: Level = 32;
const PROPERTIES: usize = Property::NAMES.len();

/// Something about a packet that a rule can match on.
///
/// The variants are in the order of their levels. `From` is late so that a long list of sources is
/// one node, which all sets share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    State,
    Property(Property),
    In,
    Out,
    /// `protocol << 16 | port`
    Service,
    Sport,
    To,
    From,
    /// Nanoseconds from now.
    Time,
}

/// A set of fields, with one bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FieldSet(u64);

/// The value of a field: a number, or an address. All of IPv6 comes after all of IPv4, so one level
/// holds both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, packed(4))]
pub(crate) struct Value {
    is_ipv6: bool,
    number: u128,
}

impl Field {
    const AFTER_PROPERTIES: [Self; 7] = [
        Self::In,
        Self::Out,
        Self::Service,
        Self::Sport,
        Self::To,
        Self::From,
        Self::Time,
    ];
    pub(crate) const COUNT: usize = 1 + PROPERTIES + Self::AFTER_PROPERTIES.len();
    pub(crate) const FIRST_UNKNOWN: Level = Self::COUNT as Level * LEVELS_EACH;

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).filter_map(|index| Self::at(index as Level * LEVELS_EACH))
    }

    /// The field that a level belongs to, or `None` for an unknown.
    pub(crate) fn at(level: Level) -> Option<Self> {
        match (level / LEVELS_EACH) as usize {
            0 => Some(Self::State),
            index @ ..=PROPERTIES => Some(Self::Property(Property::NAMES[index - 1].1)),
            index => Self::AFTER_PROPERTIES.get(index - 1 - PROPERTIES).copied(),
        }
    }

    pub(crate) fn index(self) -> usize {
        match self {
            Self::State => 0,
            Self::Property(property) => 1 + property as usize,
            Self::In => PROPERTIES + 1,
            Self::Out => PROPERTIES + 2,
            Self::Service => PROPERTIES + 3,
            Self::Sport => PROPERTIES + 4,
            Self::To => PROPERTIES + 5,
            Self::From => PROPERTIES + 6,
            Self::Time => PROPERTIES + 7,
        }
    }

    pub(crate) fn level(self) -> Level {
        self.index() as Level * LEVELS_EACH
    }

    pub(crate) fn is_mark(self) -> bool {
        matches!(
            self,
            Self::Property(Property::Mark | Property::ConnectionMark)
        )
    }

    /// The bit of a mark that a level stands for.
    pub(crate) fn bit(level: Level) -> u32 {
        level % LEVELS_EACH
    }
}

impl FieldSet {
    pub(crate) const NONE: Self = Self(0);

    /// Every field, but no unknown.
    pub(crate) const PACKET: Self = Self((1 << Field::COUNT) - 1);

    pub(crate) fn of(fields: &[Field]) -> Self {
        fields
            .iter()
            .fold(Self::NONE, |levels, field| levels.with(*field))
    }

    pub(crate) fn with(self, field: Field) -> Self {
        Self(self.0 | 1 << field.index())
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether it holds the field that `level` belongs to.
    pub(crate) fn has(self, level: Level) -> bool {
        self.onward(level) & 1 == 1
    }

    /// Whether it holds that field or a later one.
    pub(super) fn has_any_from(self, level: Level) -> bool {
        self.onward(level) != 0
    }

    fn onward(self, level: Level) -> u64 {
        self.0.checked_shr(level / LEVELS_EACH).unwrap_or(0)
    }
}

impl Value {
    pub(crate) const ZERO: Self = Self::of(0);
    pub(crate) const FIRST_IPV6: Self = Self::in_family(Family::Ipv6, 0);
    pub(crate) const LAST: Self = Self::in_family(Family::Ipv6, u128::MAX);

    pub(crate) const fn of(number: u128) -> Self {
        Self {
            is_ipv6: false,
            number,
        }
    }

    pub(crate) const fn in_family(family: Family, number: u128) -> Self {
        Self {
            is_ipv6: matches!(family, Family::Ipv6),
            number,
        }
    }

    pub(crate) const fn number(self) -> u128 {
        self.number
    }

    pub(crate) fn family(self) -> Family {
        if self.is_ipv6 {
            Family::Ipv6
        } else {
            Family::Ipv4
        }
    }

    pub(crate) fn address(self) -> IpAddr {
        self.family().address(self.number)
    }

    /// The value before this one, which must not be zero.
    pub(crate) fn previous(self) -> Self {
        match self.number.checked_sub(1) {
            Some(number) => Self { number, ..self },
            None => Self::of(u32::MAX.into()),
        }
    }

    /// The address after this one, if there is one.
    pub(crate) fn next_address(self) -> Option<Self> {
        match (self.is_ipv6, self.number) {
            (false, 0xffff_ffff..) => Some(Self::FIRST_IPV6),
            (is_ipv6, number) => Some(Self {
                is_ipv6,
                number: number.checked_add(1)?,
            }),
        }
    }
}

impl From<IpAddr> for Value {
    fn from(address: IpAddr) -> Self {
        Self::in_family(Family::of(address), number(address))
    }
}

/// The value that stands for "the packet has no such property", for the properties that any packet
/// may lack.
pub(crate) fn absent(property: Property) -> Option<u64> {
    property.can_be_absent().then(|| property.max_value() + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_field_has_its_own_level() {
        let indexes: Vec<usize> = Field::all().map(Field::index).collect();
        assert_eq!(indexes, (0..Field::COUNT).collect::<Vec<_>>());
        assert_eq!(Field::at(Field::FIRST_UNKNOWN), None);
    }
}
