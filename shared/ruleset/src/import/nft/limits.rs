//! Translates nft's rate limits and connection counts.

use serde_json::Value as Json;

use super::fields::{Field, Key};
use super::values::integer;
use crate::error::{Flaw, keyword};
use crate::import::parsed::unsupported;
use crate::model::{Connections, CountKey, Limit, Side, Unit};

/// What a limit counts by, if its set or meter has these `fields` as its key.
pub(super) fn count_key(fields: &[Field]) -> Result<CountKey, Flaw> {
    let mut count_key = CountKey::RULE;
    let mut prefixes = Vec::new();
    for field in fields {
        match field.key {
            Key::Port(Side::To) if field.mask.is_none() => count_key.port = true,
            Key::Address(side, family) => {
                match side {
                    Side::From => count_key.source = true,
                    Side::To => count_key.destination = true,
                }

                let prefix = field.prefix(family)?;
                prefixes.push(prefix);
                *family.pick(&mut count_key.ipv4_prefix, &mut count_key.ipv6_prefix) = prefix;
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

    Ok(count_key)
}

pub(super) fn limit(limit: &Json, per: CountKey) -> Result<Limit, Flaw> {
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

pub(super) fn connections(count: &Json, per: CountKey) -> Result<Connections, Flaw> {
    Ok(Connections {
        count: integer(&count["val"])?,
        per,
        over: count["inv"] == true,
    })
}
