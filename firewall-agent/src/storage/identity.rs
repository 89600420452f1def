//! The host's key and certificate.

use std::path::Path;

use anyhow::Context;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::net::{Certified, Dialer};

use crate::storage::state;

const FILE: &str = "identity.json";

/// What enrolment gives a host. It is one file, so that a crash cannot leave a key with another's
/// certificate.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) firewall: String,
    pub(crate) organisation: String,
    pub(crate) key_pem: String,
    pub(crate) certificate_pem: String,
    pub(crate) ca_pem: String,
}

impl Identity {
    pub(crate) fn read(directory: &Path) -> anyhow::Result<Self> {
        state::read(&directory.join(FILE))?.with_context(|| {
            format!(
                "{} is not enrolled; run `firewall-agent enroll`",
                directory.display()
            )
        })
    }

    pub(crate) fn write(&self, directory: &Path) -> anyhow::Result<()> {
        state::write(&directory.join(FILE), self)
    }

    pub(crate) fn dialer(&self) -> space::Result<Dialer> {
        let certified = Certified::from_pem(&self.certificate_pem, &self.key_pem)?;
        Dialer::new(&self.ca_pem, Some(certified))
    }

    /// What to do, if the certificate has expired.
    pub(crate) fn expiry_advice(&self) -> Option<String> {
        let (_, until) = self.validity().ok()?;
        if until >= Timestamp::now() {
            return None;
        }

        Some(format!(
            "the certificate expired at {until}, or else the clock is wrong; the rules stay in force. \
             Get a token with `smc firewall add {} --affiliation ORG` and run `firewall-agent enroll` again",
            self.firewall
        ))
    }

    /// From when until when the certificate is valid.
    pub(crate) fn validity(&self) -> anyhow::Result<(Timestamp, Timestamp)> {
        let (_, pem) = x509_parser::pem::parse_x509_pem(self.certificate_pem.as_bytes())?;
        let validity = pem.parse_x509()?.validity().clone();
        Ok((
            Timestamp::from_second(validity.not_before.timestamp())?,
            Timestamp::from_second(validity.not_after.timestamp())?,
        ))
    }
}
