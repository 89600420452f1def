//! The table `[oidc]` of `smc.toml`.

use std::collections::BTreeMap;

use jsonwebtoken::Algorithm;
use serde::{Deserialize, Deserializer, de};
use space::{Error, Result};
use web::Url;

use super::names::{AFFILIATION, ROLE, check_name, check_role};

/// The outside identity provider, and how its claims become attributes.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Oidc {
    #[serde(deserialize_with = "issuer")]
    pub(crate) issuer: Url,
    /// Our id at the provider, which is also the audience that tokens must have.
    pub(crate) client_id: String,
    /// The OAuth scopes that are asked for besides `openid`.
    #[serde(default = "default_scopes")]
    pub(crate) scopes: Vec<String>,
    #[serde(default = "default_algorithms", deserialize_with = "algorithms")]
    pub(crate) algorithms: Vec<Algorithm>,
    /// The claim that holds the user's name.
    #[serde(default = "default_user_claim")]
    pub(crate) user_claim: String,
    #[serde(deserialize_with = "attributes")]
    pub(crate) attributes: BTreeMap<String, Source>,
}

/// Where one attribute's values come from.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Source {
    pub(crate) claim: Option<String>,
    /// Translates the claim's values, and leaves out those that it does not list.
    pub(crate) values: Option<BTreeMap<String, Vec<String>>>,
    /// Given to everyone who signs on.
    #[serde(default)]
    pub(crate) always: Vec<String>,
}

/// Checks a value that the provider would grant for an attribute.
pub(crate) fn check_value(attribute: &str, value: &str) -> Result<()> {
    match attribute {
        ROLE => check_role(value),
        AFFILIATION => check_name("an organisation", value),
        _ => Ok(()),
    }
}

fn issuer<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Url, D::Error> {
    Url::deserialize(deserializer)?
        .confidential()
        .map_err(de::Error::custom)
}

fn algorithms<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Vec<Algorithm>, D::Error> {
    let chosen = Vec::<Algorithm>::deserialize(deserializer)?;
    let known = default_algorithms();
    if chosen.is_empty() || !chosen.iter().all(|algorithm| known.contains(algorithm)) {
        return Err(de::Error::custom(format!(
            "choose among the public-key algorithms {known:?}"
        )));
    }

    Ok(chosen)
}

fn attributes<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<BTreeMap<String, Source>, D::Error> {
    let all = BTreeMap::<String, Source>::deserialize(deserializer)?;
    for (name, source) in &all {
        check_attribute(name, source).map_err(de::Error::custom)?;
    }

    for name in [ROLE, AFFILIATION] {
        if !all.contains_key(name) {
            return Err(de::Error::custom(format!(
                "add {name} = {{ claim = \"NAME\" }}"
            )));
        }
    }

    Ok(all)
}

fn check_attribute(name: &str, source: &Source) -> Result<()> {
    if ["userId", "trustedNode", "localAccess"].contains(&name) || name.starts_with("DA.") {
        return Err(Error::invalid(format!(
            "an identity provider cannot grant `{name}`"
        )));
    }

    if source.claim.is_none() && (source.always.is_empty() || source.values.is_some()) {
        return Err(Error::invalid(format!(
            "`{name}` needs claim = \"NAME\", or always = [...] alone"
        )));
    }

    check_name("an attribute", name)?;

    let translated = source.values.iter().flat_map(BTreeMap::values).flatten();
    for value in translated.chain(&source.always) {
        check_value(name, value)?;
    }

    Ok(())
}

fn default_scopes() -> Vec<String> {
    vec!["profile".to_owned(), "email".to_owned()]
}

fn default_algorithms() -> Vec<Algorithm> {
    use Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
    vec![
        RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA,
    ]
}

fn default_user_claim() -> String {
    "preferred_username".to_owned()
}
