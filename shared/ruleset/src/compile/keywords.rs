//! nft's keywords for the kinds of things in a table. Its own syntax and its JSON share them.

use std::fmt::{self, Display, Formatter};

use serde::{Serialize, Serializer};

use crate::address::Family;

/// Declares an enum whose variants are displayed and serialised as keywords.
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $keyword:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(super) enum $name {
            $($variant,)*
        }

        impl Display for $name {
            fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
                formatter.write_str(match self {
                    $(Self::$variant => $keyword,)*
                })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

keywords! {
    /// The type of a base chain.
    ChainType {
        Filter = "filter",
        Nat = "nat",
        Route = "route",
    }
}

keywords! {
    /// What a rule does to an element of a dynamic set. Only `update` restarts its timeout.
    SetOp {
        Add = "add",
        Update = "update",
        Delete = "delete",
    }
}

keywords! {
    /// The data type of a set's key, or of one part of it.
    KeyType {
        Ipv4Address = "ipv4_addr",
        Ipv6Address = "ipv6_addr",
        Protocol = "inet_proto",
        Port = "inet_service",
        IcmpType = "icmp_type",
        Icmpv6Type = "icmpv6_type",
        Interface = "ifname",
        Mark = "mark",
    }
}

impl KeyType {
    pub(super) fn address(family: Family) -> Self {
        family.pick(Self::Ipv4Address, Self::Ipv6Address)
    }
}

/// The kinds of objects in a table, in the order in which they can be deleted: each comes after
/// all that can refer to it, once chains and maps are flushed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ObjectKind {
    Map,
    Set,
    Chain,
    Counter,
    Helper,
    Limit,
    /// One that we never create, such as a quota, which someone has added to our table.
    Other(String),
}

impl ObjectKind {
    pub(super) fn from_keyword(keyword: &str) -> Self {
        let ours = [
            Self::Map,
            Self::Set,
            Self::Chain,
            Self::Counter,
            Self::Helper,
            Self::Limit,
        ];

        ours.into_iter()
            .find(|kind| kind.keyword() == keyword)
            .unwrap_or_else(|| Self::Other(keyword.into()))
    }

    pub(super) fn keyword(&self) -> &str {
        match self {
            Self::Map => "map",
            Self::Set => "set",
            Self::Chain => "chain",
            Self::Counter => "counter",
            Self::Helper => "ct helper",
            Self::Limit => "limit",
            Self::Other(keyword) => keyword,
        }
    }
}
