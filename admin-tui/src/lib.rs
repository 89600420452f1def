//! Spacewall's terminal client. This library is the program's inside, not an interface to build on.
#![doc(hidden)]

mod cli;
mod import;
mod offline;

pub use cli::run;
