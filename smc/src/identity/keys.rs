//! The certificate authority, and the key that signs tokens.
//!
//! They are in the database, so that a backup and every node have them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use protocol::container::KEYS;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use space::net::{Certified, SERVER_NAME};
use space::{Error, Result, Space, TokenKey};

use crate::store::{self, record};

const DAY: Duration = Duration::from_secs(86_400);
const CA_LIFETIME: Duration = DAY.saturating_mul(30 * 365);
const LIFETIME: Duration = DAY.saturating_mul(365);
const KEY: &str = "keys";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keys {
    pub(crate) ca_pem: String,
    ca_key_pem: String,
    server_key_pem: String,
    token_key: Vec<u8>,
}
record!(Keys: KEYS, "keys", |_this| KEY);

/// Whom a certificate is for.
pub(super) struct Holder {
    pub(super) name: String,
    /// The SHA-256 of the public key.
    pub(super) key: String,
    pub(super) expires: SystemTime,
}

impl Keys {
    pub(crate) fn generate() -> Result<Self> {
        let ca_key = KeyPair::generate().map_err(Error::invalid)?;
        let mut ca = parameters("Spacewall CA", CA_LIFETIME);
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self {
            ca_pem: ca.self_signed(&ca_key).map_err(Error::invalid)?.pem(),
            ca_key_pem: ca_key.serialize_pem(),
            server_key_pem: KeyPair::generate().map_err(Error::invalid)?.serialize_pem(),
            token_key: TokenKey::generate()?,
        })
    }

    pub(crate) fn load(space: &Space) -> Result<Self> {
        store::committed(space, KEY)?
            .ok_or_else(|| Error::invalid("the database holds no keys; restore it from a backup"))
    }

    pub(super) fn token_key(&self) -> Result<TokenKey> {
        TokenKey::new(&self.token_key)
    }

    pub(crate) fn server_certificate(&self) -> Result<Certified> {
        let mut server = parameters(protocol::SMC, LIFETIME);
        server.subject_alt_names =
            vec![rcgen::SanType::DnsName(SERVER_NAME.try_into().map_err(Error::invalid)?)];
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::from_pem(&self.server_key_pem).map_err(Error::invalid)?;
        Certified::from_pem(&self.sign(&server, &key)?, &self.server_key_pem)
    }

    /// Returns the certificate and its key's hash. Of the request, only the key is used.
    pub(super) fn certify(&self, name: &str, request_pem: &str) -> Result<(String, String)> {
        let request =
            CertificateSigningRequestParams::from_pem(request_pem).map_err(Error::invalid)?;
        let mut client = parameters(name, LIFETIME);
        client.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        Ok((self.sign(&client, &request.public_key)?, hash(request.public_key.der_bytes())))
    }

    fn sign(&self, parameters: &CertificateParams, key: &impl PublicKeyData) -> Result<String> {
        let sign = || {
            parameters.signed_by(
                key,
                &Issuer::from_ca_cert_pem(&self.ca_pem, KeyPair::from_pem(&self.ca_key_pem)?)?,
            )
        };
        Ok(sign().map_err(Error::invalid)?.pem())
    }
}

impl Holder {
    /// TLS has already checked the certificate.
    pub(super) fn of(der: &[u8]) -> Result<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).map_err(Error::invalid)?;
        let name = certificate.subject().iter_common_name().find_map(|name| name.as_str().ok());
        let seconds = u64::try_from(certificate.validity().not_after.timestamp()).unwrap_or(0);
        Ok(Self {
            name: name.unwrap_or_default().to_owned(),
            key: hash(&certificate.public_key().subject_public_key.data),
            expires: UNIX_EPOCH + Duration::from_secs(seconds),
        })
    }
}

pub(super) fn hash(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

fn parameters(name: &str, lifetime: Duration) -> CertificateParams {
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut parameters = CertificateParams::default();
    // A day's grace for a peer whose clock is behind.
    (parameters.not_before, parameters.not_after) = (now - DAY, now + lifetime);
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters
}
