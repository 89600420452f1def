//! Random ids.

use crate::{Error, ErrorKind, Result};

/// A new id of 128 random bits, as 32 hex digits. It is unique, and fit to be a secret.
pub fn new_id() -> Result<String> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_err(|_| Error::new(ErrorKind::Other, "the system has no random numbers"))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}
