//! The statements that the import itself writes into a script for nft.
//!
//! They carry the user's own words in nft's syntax, with its variables, which the JSON types of the
//! `nftables` crate cannot hold.

use std::fmt::{self, Display, Formatter};

pub(super) enum Command<'a> {
    /// A rule, with the index of its line in the script as its comment.
    Rule { words: &'a [String], index: usize },
    /// A rule that does nothing, in the place of one that nft refused.
    Placeholder {
        /// The words that name its chain, if it stands at the top of a file.
        head: &'a str,
        index: usize,
    },
    /// Adds `members` to a set.
    AddElements {
        set: &'a ElementTarget,
        members: &'a [String],
    },
}

/// How an `element` command refers to its set.
#[derive(Clone)]
pub(super) enum ElementTarget {
    /// By the words of the user's own command, up to its elements.
    Written(Vec<String>),
    /// By the family, table and name of a set that is declared with its elements.
    Declared(Vec<String>),
}

impl Display for Command<'_> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rule { words, index } => {
                write!(formatter, "{} comment \"{index}\"", words.join(" "))
            }
            Self::Placeholder { head, index } => {
                write!(formatter, "{head} continue comment \"{index}\"")
            }
            Self::AddElements { set, members } => {
                match set {
                    ElementTarget::Written(words) => formatter.write_str(&words.join(" "))?,
                    ElementTarget::Declared(path) => {
                        write!(formatter, "add element {}", path.join(" "))?
                    }
                }
                write!(formatter, " {{ {} }}", members.join(", "))
            }
        }
    }
}
