//! What QUIC and the PostgreSQL client share of TLS: certificates and the crypto provider.

use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::{Error, Result};

pub(crate) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<std::result::Result<Vec<_>, _>>();
    found
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| Error::invalid("expected a certificate in PEM form"))
}

pub(crate) fn roots(ca_pem: &str) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    certificates(ca_pem)?
        .into_iter()
        .try_for_each(|certificate| roots.add(certificate))
        .map_err(Error::invalid)?;
    Ok(Arc::new(roots))
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
