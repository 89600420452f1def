//! Turns a token's claims into a user.

use std::collections::BTreeSet;

use serde_json::Value;
use space::{Error, Result};

use crate::identity::users::User;
use crate::model::ids::{OrganisationId, UserId};
use crate::settings::{AFFILIATION, Oidc, ROLE, Source, check_name, check_value};

/// The most that a person's attributes may take, since they all go into each of their logins and
/// requests.
const MAX_ATTRIBUTE_BYTES: usize = 4096;

impl Oidc {
    /// The person whom these verified claims describe.
    pub(super) fn person(&self, claims: &Value) -> Result<User> {
        let single_value = |name: &str| match values_of(claims, name).as_slice() {
            [value] if !value.is_empty() => Ok(value.clone()),
            _ => Err(Error::invalid(format!(
                "the token lacks the claim `{name}`"
            ))),
        };

        let name = single_value(&self.user_claim)?;
        let subject = Some(single_value("sub")?);
        check_name("a user", &name)?;

        if self.user_claim == "email" && values_of(claims, "email_verified") == ["false"] {
            return Err(Error::invalid(
                "the provider has not verified your email address",
            ));
        }

        let mut user = User {
            name: UserId::new(name),
            issuer: Some(self.issuer.as_str().to_owned()),
            subject,
            ..User::default()
        };

        for (attribute, source) in &self.attributes {
            for value in source.values_in(claims) {
                check_value(attribute, &value)?;
                match attribute.as_str() {
                    ROLE => user.roles.push(value),
                    AFFILIATION => user.affiliations.push(OrganisationId::new(value)),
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

/// A claim's values, as text. A name with dots is a claim of its own if there is one, and otherwise
/// a path.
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
        assert!(person(json!(false)).is_err());
        assert!(person(json!("false")).is_err());
    }

    #[test]
    fn no_setting_grants_what_is_for_machines() {
        for (more, expected) in [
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
            assert!(error.contains(expected), "{error}");
        }
    }
}
