//! Text at the edges: files as people save them, errors that point into them, and strings that
//! are safe to print.
#![warn(missing_docs)]

mod decode;
mod diagnostic;
mod file;
mod printable;
mod settings;

pub use decode::{DecodeError, decode};
pub use diagnostic::{Diagnostic, nearest};
pub use file::{ReadError, read, write_private};
pub use printable::{printable, printable_lines};
pub use settings::from_toml;
