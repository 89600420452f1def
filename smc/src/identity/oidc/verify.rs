//! Checks an ID token against the provider's keys.

use jsonwebtoken::errors::ErrorKind as JwtError;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde_json::Value;
use space::{Error, Result};

use crate::settings::Oidc;

/// How far the provider's clock may differ from ours.
const LEEWAY_SECONDS: u64 = 60;

/// Verifies a token, and returns its claims. `None` if none of these keys has signed it, in which
/// case the provider may have a newer one.
pub(super) fn claims(token: &str, keys: &[Jwk], settings: &Oidc) -> Result<Option<Value>> {
    let header = jsonwebtoken::decode_header(token)
        .map_err(|_| Error::invalid("this is not a signed ID token"))?;
    if !settings.algorithms.contains(&header.alg) {
        return Err(Error::invalid(format!(
            "the algorithm {:?} is not allowed",
            header.alg
        )));
    }

    let mut validation = Validation::new(header.alg);
    validation.set_issuer(&[settings.issuer.as_str()]);
    validation.set_audience(&[&settings.client_id]);
    validation.set_required_spec_claims(&["iss", "aud", "sub", "exp"]);
    validation.validate_nbf = true;
    validation.leeway = LEEWAY_SECONDS;

    let candidates = keys.iter().filter(|key| could_have_signed(key, &header));
    for key in candidates.filter_map(|key| DecodingKey::from_jwk(key).ok()) {
        let reason = match jsonwebtoken::decode::<Value>(token, &key, &validation) {
            Ok(token) if is_for_us(&token.claims, settings) => {
                return Ok(Some(token.claims));
            }
            Ok(_) => "was issued to another client".to_owned(),
            Err(error) => match error.kind() {
                JwtError::InvalidAudience => "is for another audience".to_owned(),
                JwtError::InvalidIssuer => "is from another issuer".to_owned(),
                JwtError::ExpiredSignature => "has expired".to_owned(),
                JwtError::ImmatureSignature => "is not valid yet; check the clocks".to_owned(),
                JwtError::MissingRequiredClaim(name) => format!("lacks the claim `{name}`"),
                _ => continue,
            },
        };

        return Err(Error::invalid(format!("the token {reason}")));
    }

    Ok(None)
}

/// Whether a key's id, purpose and algorithm fit a token's header, as far as they are given.
fn could_have_signed(key: &Jwk, header: &Header) -> bool {
    let key = &key.common;
    let has_id = header.kid.is_none() || header.kid == key.key_id;
    let is_for_signing = matches!(key.public_key_use, None | Some(PublicKeyUse::Signature));

    // Keys and headers have different types for an algorithm, with the same names.
    let algorithm = format!("{:?}", header.alg);
    let has_algorithm = key
        .key_algorithm
        .as_ref()
        .is_none_or(|own| format!("{own:?}") == algorithm);

    has_id && is_for_signing && has_algorithm
}

/// Whether the token's authorised party, if it names one, is our client.
fn is_for_us(claims: &Value, settings: &Oidc) -> bool {
    claims
        .get("azp")
        .is_none_or(|party| *party == *settings.client_id)
}

#[cfg(test)]
mod tests {
    use jsonwebtoken::{Algorithm, EncodingKey};
    use serde_json::json;

    use super::*;
    use crate::identity::oidc::claims::tests::settings;

    #[test]
    fn issuer_audience_time_algorithm_and_key_must_all_be_right() {
        let generate = || {
            EncodingKey::from_ec_der(
                &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                    .unwrap()
                    .serialize_der(),
            )
        };

        let key = generate();
        let now = jsonwebtoken::get_current_timestamp();
        let metadata = [Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()];
        let check = |more: &str, key: &EncodingKey, claim: &str, value: Value| {
            let mut all = json!({"iss": "https://id.example", "aud": "spacewall", "sub": "1", "exp": now + 600});
            all[claim] = value;
            all.as_object_mut()
                .unwrap()
                .retain(|_, value| !value.is_null());

            let token = jsonwebtoken::encode(&Header::new(Algorithm::ES256), &all, key).unwrap();
            let oidc = settings(&format!("attributes.role.claim = 'r'\n{more}")).unwrap();
            claims(&token, &metadata, &oidc)
                .map(|claims| claims.is_some())
                .map_err(|error| error.to_string())
        };

        assert_eq!(check("", &key, "azp", json!("spacewall")), Ok(true));
        assert_eq!(check("", &generate(), "azp", json!("spacewall")), Ok(false));
        assert!(
            check("algorithms = ['RS256']", &key, "a", json!(1))
                .unwrap_err()
                .contains("ES256 is not allowed")
        );

        for (claim, value, expected) in [
            ("iss", json!("https://id.example/other"), "another issuer"),
            ("aud", json!(["wiki"]), "another audience"),
            ("azp", json!("wiki"), "another client"),
            ("exp", json!(now - 600), "expired"),
            ("nbf", json!(now + 600), "not valid yet"),
            ("aud", Value::Null, "lacks the claim `aud`"),
            ("iss", Value::Null, "lacks the claim `iss`"),
            ("exp", Value::Null, "lacks the claim `exp`"),
        ] {
            assert!(
                check("", &key, claim, value)
                    .unwrap_err()
                    .contains(expected),
                "{expected}"
            );
        }
    }
}
