//! The certificate authority, and the key that signs tokens.
//!
//! They are in the database, so that a backup and every node have them.

use std::time::{Duration, UNIX_EPOCH};

use jiff::Timestamp;
use protocol::container::KEYS;
use protocol::gate::CLOCK_GRACE;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
    SubjectPublicKeyInfo,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use space::net::{Certified, SERVER_NAME};
use space::{Error, Result, Space};

use super::keyring::Keyring;
use crate::model::ids::PrincipalId;
use crate::model::store::{self, record};

const CA_LIFETIME: Duration = Duration::from_secs(30 * 365 * 86_400);

/// The SMC's private keys, with its CA's certificate.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keys {
    pub(crate) ca_pem: String,
    ca_key_pem: String,
    server_key_pem: String,
    #[serde(flatten)]
    pub(super) tokens: Keyring,
}
record!(Keys: KEYS, "keys", key &'static str = |_this| Self::KEY);

/// Whom a certificate is for: a firewall or a worker.
pub(super) struct CertificateHolder {
    pub(super) name: String,
    /// The SHA-256 of the public key.
    pub(super) key_hash: String,
    key_info: Vec<u8>,
}

/// A machine's request for a certificate, with all that is needed to grant it.
pub(super) struct SigningRequest {
    pub(super) keys: Keys,
    pub(super) pem: String,
    pub(super) lifetime: Duration,
}

/// A certificate that has just been signed.
pub(super) struct Issued {
    pub(super) certificate_pem: String,
    /// The SHA-256 of its public key.
    pub(super) key_hash: String,
}

impl Keys {
    pub(super) const KEY: &str = "keys";

    pub(crate) fn generate() -> Result<Self> {
        let new_key =
            || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(Error::invalid);

        let ca_key = new_key()?;
        let mut ca = parameters("Spacewall CA", CA_LIFETIME);
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];

        Ok(Self {
            ca_pem: ca.self_signed(&ca_key).map_err(Error::invalid)?.pem(),
            ca_key_pem: ca_key.serialize_pem(),
            server_key_pem: new_key()?.serialize_pem(),
            tokens: Keyring::generate(Timestamp::now())?,
        })
    }

    pub(crate) fn load(space: &Space) -> Result<Self> {
        store::committed(space, &Self::KEY)?
            .ok_or_else(|| Error::invalid("the database holds no keys; restore it from a backup"))
    }

    /// Signs a new certificate for the server's own key.
    pub(crate) fn server_certificate(&self, lifetime: Duration) -> Result<Certified> {
        let name = SERVER_NAME.try_into().map_err(Error::invalid)?;
        let mut server = parameters(protocol::SMC, lifetime);
        server.subject_alt_names = vec![rcgen::SanType::DnsName(name)];
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];

        let key = KeyPair::from_pem(&self.server_key_pem).map_err(Error::invalid)?;
        Certified::from_pem(&self.sign(&server, &key)?, &self.server_key_pem)
    }

    /// A new certificate for the same name and key.
    pub(super) fn recertify(
        &self,
        holder: &CertificateHolder,
        lifetime: Duration,
    ) -> Result<String> {
        let key = SubjectPublicKeyInfo::from_der(&holder.key_info).map_err(Error::invalid)?;
        self.sign_client(&holder.name, &key, lifetime)
    }

    fn sign_client(
        &self,
        name: &str,
        key: &impl PublicKeyData,
        lifetime: Duration,
    ) -> Result<String> {
        let mut client = parameters(name, lifetime);
        client.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        self.sign(&client, key)
    }

    fn sign(&self, parameters: &CertificateParams, key: &impl PublicKeyData) -> Result<String> {
        let ca_key = KeyPair::from_pem(&self.ca_key_pem).map_err(Error::invalid)?;
        let issuer = Issuer::from_ca_cert_pem(&self.ca_pem, ca_key).map_err(Error::invalid)?;
        let certificate = parameters.signed_by(key, &issuer).map_err(Error::invalid)?;

        Ok(certificate.pem())
    }
}

impl SigningRequest {
    /// Signs a certificate in the name of `id`. Of the request, only the key is used.
    pub(super) fn grant(&self, id: &impl PrincipalId) -> Result<Issued> {
        let request =
            CertificateSigningRequestParams::from_pem(&self.pem).map_err(Error::invalid)?;
        let key = &request.public_key;

        Ok(Issued {
            certificate_pem: self.keys.sign_client(&id.to_string(), key, self.lifetime)?,
            key_hash: sha256_hex(key.der_bytes()),
        })
    }
}

impl CertificateHolder {
    /// Reads a certificate that TLS has already checked.
    pub(super) fn of(der: &[u8]) -> Result<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).map_err(Error::invalid)?;
        let name = certificate
            .subject()
            .iter_common_name()
            .find_map(|name| name.as_str().ok());

        Ok(Self {
            name: name.unwrap_or_default().to_owned(),
            key_hash: sha256_hex(&certificate.public_key().subject_public_key.data),
            key_info: certificate.public_key().raw.to_vec(),
        })
    }
}

pub(super) fn sha256_hex(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

fn parameters(name: &str, lifetime: Duration) -> CertificateParams {
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut parameters = CertificateParams::default();
    parameters.not_before = now - CLOCK_GRACE;
    parameters.not_after = now + lifetime;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];

    parameters
}
