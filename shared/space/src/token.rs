//! Single sign-on tokens: JWTs signed with Ed25519.

use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use jsonwebtoken::errors::ErrorKind as JwtError;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use crate::session::unauthenticated;
use crate::time::since_1970;
use crate::{Aspect, Attributes, Credential, Error, Identity, Result, Space};

const AUDIENCE: &str = "space";

/// Signs tokens and checks them. As an aspect, it admits whoever holds one of its tokens.
#[derive(Clone)]
pub struct TokenKey {
    signing: EncodingKey,
    checking: DecodingKey,
}

/// A token whose signature and expiry have been checked.
#[derive(Debug)]
#[non_exhaustive]
pub struct Token {
    /// The attributes and expiry that the token was issued with, and the default limits.
    pub identity: Identity,
    /// The issuer's own note, by which it can tell a token that it has since revoked.
    pub stamp: String,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    aud: String,
    exp: u64,
    attributes: Attributes,
    stamp: String,
}

impl TokenKey {
    /// A new private key in PKCS#8 DER, to be kept secret.
    pub fn generate() -> Result<Vec<u8>> {
        let key = Ed25519KeyPair::generate()
            .and_then(|pair| pair.to_pkcs8v1())
            .map_err(|_| Error::invalid("cannot generate a key"))?;
        Ok(key.as_ref().to_vec())
    }

    /// Loads a key that [`TokenKey::generate`] made.
    pub fn new(pkcs8: &[u8]) -> Result<Self> {
        let pair = Ed25519KeyPair::from_pkcs8(pkcs8)
            .map_err(|error| Error::invalid(format!("bad token key: {error}")))?;
        Ok(Self {
            signing: EncodingKey::from_ed_der(pkcs8),
            checking: DecodingKey::from_ed_der(pair.public_key().as_ref()),
        })
    }

    /// Signs a token that grants `attributes` for `lifetime`. `stamp` comes back as
    /// [`Token::stamp`].
    pub fn issue(
        &self,
        attributes: &Attributes,
        stamp: &str,
        lifetime: Duration,
    ) -> Result<String> {
        let exp = since_1970().saturating_add(lifetime).as_secs();
        let claims = Claims {
            aud: AUDIENCE.to_owned(),
            exp,
            attributes: attributes.clone(),
            stamp: stamp.to_owned(),
        };

        jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims, &self.signing)
            .map_err(Error::invalid)
    }

    /// Checks a token's signature and expiry. Fails with
    /// [`ErrorKind::Unauthenticated`](crate::ErrorKind::Unauthenticated).
    pub fn verify(&self, token: &str) -> Result<Token> {
        let mut validation = Validation::new(Algorithm::EdDSA);
        validation.set_audience(&[AUDIENCE]);
        validation.leeway = 0;

        let claims = jsonwebtoken::decode::<Claims>(token, &self.checking, &validation)
            .map_err(|error| match error.kind() {
                JwtError::ExpiredSignature => unauthenticated("your login has expired"),
                _ => unauthenticated("the token is not valid"),
            })?
            .claims;

        let mut identity = Identity::new(claims.attributes);
        identity.expires = UNIX_EPOCH.checked_add(Duration::from_secs(claims.exp));
        Ok(Token {
            identity,
            stamp: claims.stamp,
        })
    }
}

impl Aspect for TokenKey {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let Credential::Token(token) = credential else {
            return None;
        };
        Some(self.verify(token).map(|token| token.identity))
    }
}
