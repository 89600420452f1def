//! The table `[oidc]` of `smc.toml`, and what it makes of a token's claims.

use std::collections::{BTreeMap, BTreeSet};

use jsonwebtoken::Algorithm;
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use space::{Error, Result};
use web::Url;

use crate::identity::check_name;
use crate::identity::users::{AFFILIATION, ROLE, User, check_role};

/// All of a person's attributes go into each of their logins and requests.
const MAX_ATTRIBUTE_BYTES: usize = 4096;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Oidc {
    #[serde(deserialize_with = "issuer")]
    pub(in crate::identity) issuer: Url,
    /// Also the audience that tokens must have.
    pub(super) client_id: String,
    /// Asked for besides `openid`.
    #[serde(default = "default_scopes")]
    pub(super) scopes: Vec<String>,
    #[serde(default = "default_algorithms", deserialize_with = "algorithms")]
    pub(super) algorithms: Vec<Algorithm>,
    #[serde(default = "default_user_claim")]
    user_claim: String,
    #[serde(deserialize_with = "attributes")]
    pub(in crate::identity) attributes: BTreeMap<String, Source>,
}

/// Where one attribute's values come from.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::identity) struct Source {
    claim: Option<String>,
    /// Translates the claim's values, and leaves out those that it does not list.
    values: Option<BTreeMap<String, Vec<String>>>,
    /// Given to everyone who signs on.
    #[serde(default)]
    always: Vec<String>,
}

impl Oidc {
    /// The person whom these verified claims describe.
    pub(super) fn person(&self, claims: &Value) -> Result<User> {
        let one = |name: &str| match values_of(claims, name).as_slice() {
            [value] if !value.is_empty() => Ok(value.clone()),
            _ => Err(Error::invalid(format!(
                "the token lacks the claim `{name}`"
            ))),
        };

        let name = one(&self.user_claim)?;
        let subject = Some(one("sub")?);
        check_name("a user", &name)?;

        if self.user_claim == "email" && values_of(claims, "email_verified") == ["false"] {
            return Err(Error::invalid(
                "the provider has not verified your email address",
            ));
        }

        let issuer = Some(self.issuer.as_str().to_owned());
        let mut user = User {
            name,
            issuer,
            subject,
            ..User::default()
        };

        for (attribute, source) in &self.attributes {
            for value in source.values_in(claims) {
                check_value(attribute, &value)?;
                match attribute.as_str() {
                    ROLE => user.roles.push(value),
                    AFFILIATION => user.affiliations.push(value),
                    _ => user.others = user.others.with(attribute, value),
                }
            }
        }

        let size: usize = user
            .attributes()
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();

        if size > MAX_ATTRIBUTE_BYTES {
            return Err(Error::invalid(
                "the token has too many values; list those that count under `values`",
            ));
        }

        Ok(user)
    }
}

impl Source {
    fn values_in(&self, claims: &Value) -> BTreeSet<String> {
        let claimed = self.claim.iter().flat_map(|claim| values_of(claims, claim));
        let translate = |value: String| match &self.values {
            Some(table) => table.get(&value).cloned().unwrap_or_default(),
            None => vec![value],
        };

        claimed
            .flat_map(translate)
            .chain(self.always.iter().cloned())
            .collect()
    }
}

/// A name with dots is a claim of its own if there is one, and otherwise a path.
fn values_of(claims: &Value, name: &str) -> Vec<String> {
    let found = claims
        .get(name)
        .or_else(|| name.split('.').try_fold(claims, Value::get));

    let text = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    };

    match found {
        Some(Value::Array(values)) => values.iter().filter_map(text).collect(),
        other => other.and_then(text).into_iter().collect(),
    }
}

fn check_value(attribute: &str, value: &str) -> Result<()> {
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
    let check = |(name, source): (&String, &Source)| {
        if ["userId", "trustedNode", "localAccess"].contains(&name.as_str())
            || name.starts_with("DA.")
        {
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
        translated
            .chain(&source.always)
            .try_for_each(|value| check_value(name, value))
    };

    all.iter().try_for_each(check).map_err(de::Error::custom)?;

    match [ROLE, AFFILIATION]
        .into_iter()
        .find(|name| !all.contains_key(*name))
    {
        Some(name) => Err(de::Error::custom(format!(
            "add {name} = {{ claim = \"NAME\" }}"
        ))),
        None => Ok(all),
    }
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

#[cfg(test)]
pub(super) mod tests {
    use serde_json::json;

    use super::*;

    pub(in crate::identity::oidc) fn settings(more: &str) -> std::result::Result<Oidc, String> {
        let source = format!(
            "issuer = 'https://id.example'\nclient_id = 'spacewall'\nattributes.affiliation.always = ['X']\n{more}"
        );
        text::from_toml("smc.toml", &source).map_err(|error| error.to_string())
    }

    #[test]
    fn claims_are_translated_and_found_by_path() {
        let oidc = settings(
            "attributes.role = { claim = 'realm.groups', values = { leads = ['admin', 'seniorAdmin'], ops = ['admin'] } }
             attributes.site.claim = 'https://example.com/site'",
        );

        let claims = json!({
            "sub": "1", "preferred_username": "ann", "realm": {"groups": ["ops", "firewall", "leads"]},
            "https://example.com/site": 7, "trustedNode": true, "role": "smc",
        });

        let expected = [
            ("userId", "ann"),
            ("role", "admin"),
            ("role", "seniorAdmin"),
            ("affiliation", "X"),
            ("site", "7"),
        ];

        assert_eq!(
            oidc.unwrap().person(&claims).unwrap().attributes(),
            expected.into_iter().collect()
        );
    }

    #[test]
    fn an_unverified_address_names_nobody() {
        let oidc = settings("user_claim = 'email'\nattributes.role.always = ['admin']").unwrap();
        let person = |verified: Value| {
            oidc.person(&json!({"sub": "1", "email": "a@b", "email_verified": verified}))
        };
        assert!(person(json!(true)).is_ok());
        assert!(person(json!(false)).is_err() && person(json!("false")).is_err());
    }

    #[test]
    fn no_setting_grants_what_is_for_machines() {
        for (more, words) in [
            ("attributes.role.always = ['smc']", "is for machines"),
            (
                "attributes.role = { claim = 'g', values = { a = ['firewall'] } }",
                "is for machines",
            ),
            (
                "attributes.trustedNode.claim = 'a'",
                "cannot grant `trustedNode`",
            ),
            (
                "attributes.localAccess.always = ['system']",
                "cannot grant `localAccess`",
            ),
            ("attributes.'DA.role'.claim = 'a'", "cannot grant `DA.role`"),
            ("attributes.userId.claim = 'a'", "cannot grant `userId`"),
            (
                "attributes.role.claim = 'a'\nalgorithms = ['HS256']",
                "public-key",
            ),
            ("", "add role"),
        ] {
            let error = settings(more).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
