//! Translates nft's rate limits and connection counts.

use serde_json::Value as Json;

use super::fields::{Field, Key};
use super::values::integer;
use crate::error::{Flaw, keyword};
use crate::import::parsed::unsupported;
use crate::model::{Connections, Limit, Scope, Side, Unit};

/// What a limit counts by, if its set or meter has these `fields` as its key.
pub(super) fn scope(fields: &[Field]) -> Result<Scope, Flaw> {
    let mut scope = Scope::RULE;
    let mut prefixes = Vec::new();
    for field in fields {
        match field.key {
            Key::Port(Side::To) if field.mask.is_none() => scope.port = true,
            Key::Address(side, family) => {
                match side {
                    Side::From => scope.source = true,
                    Side::To => scope.destination = true,
                }

                let prefix = field.prefix(family)?;
                prefixes.push(prefix);
                *family.pick(&mut scope.ipv4_prefix, &mut scope.ipv6_prefix) = prefix;
            }
            _ => {
                return Err(unsupported(
                    "a limit by anything but addresses and the destination port",
                ));
            }
        }
    }

    if prefixes.windows(2).any(|pair| pair[0] != pair[1]) {
        return Err(unsupported("a limit with two different masks"));
    }

    Ok(scope)
}

pub(super) fn limit(limit: &Json, per: Scope) -> Result<Limit, Flaw> {
    if limit["rate_unit"]
        .as_str()
        .is_some_and(|unit| unit != "packets")
    {
        return Err(unsupported("a limit in bytes"));
    }

    Ok(Limit {
        rate: integer(&limit["rate"])?,
        unit: keyword(
            "unit",
            limit["per"].as_str().unwrap_or("second"),
            &Unit::NAMES,
        )?,
        burst: integer(&limit["burst"])
            .ok()
            .filter(|&burst| burst > 0)
            .unwrap_or(5),
        per,
        over: limit["inv"] == true,
    })
}

pub(super) fn connections(count: &Json, per: Scope) -> Result<Connections, Flaw> {
    Ok(Connections {
        count: integer(&count["val"])?,
        per,
        over: count["inv"] == true,
    })
}
