//! Translates nft's `set` of a mark or a header field.

use serde_json::Value as Json;

use super::fields::{Field, Key};
use super::json::{has_expression, tagged};
use super::values::integer;
use crate::State;
use crate::address::Family;
use crate::error::{Flaw, quoted};
use crate::import::parsed::{Step, unsupported};
use crate::import::traffic::Traffic;
use crate::model::{Effect, NewMark, Property};

/// The steps for `KEY set VALUE`, in a table of this `family`.
pub(super) fn assignment(
    key: &Json,
    value: &Json,
    family: Option<Family>,
) -> Result<Vec<Step>, Flaw> {
    if key["meta"]["key"] == "nftrace" && *value == 1 {
        return Ok(vec![Step::Effect(Effect::Trace)]);
    }

    let field = Field::new(key, family)?;
    let byte = || {
        field
            .number(value)
            .and_then(|number| integer(&number.into()))
    };

    let (within, effect) = match field.key {
        Key::Property(Property::Dscp) => (field.within.clone(), Effect::Dscp(byte()?)),
        Key::Property(Property::HopLimit) => (field.within.clone(), Effect::HopLimit(byte()?)),
        Key::Property(Property::Mss) if value["rt"]["key"] == "mtu" => {
            (field.within, Effect::ClampMss(None))
        }
        Key::Property(Property::Mss) => (field.within, Effect::ClampMss(Some(integer(value)?))),
        Key::Property(mark @ (Property::Mark | Property::ConnectionMark)) => {
            return set_mark(mark, value);
        }
        _ => {
            return Err(unsupported(format!(
                "setting {}",
                quoted(&key.to_string().replace('"', ""))
            )));
        }
    };

    Ok(vec![within.into(), Step::Effect(effect)])
}

fn set_mark(mark: Property, value: &Json) -> Result<Vec<Step>, Flaw> {
    let mut steps = Vec::new();

    // nft ends the rule if the value needs a connection and the packet has none.
    if has_expression(value, &|kind, _| kind == "ct") {
        let tracked = Traffic::states(|state| !matches!(state, State::Invalid | State::Untracked));
        steps.push(tracked.into());
    }

    if mark == Property::Mark {
        for (mask, to) in new_mark(value, "meta", "ct")? {
            steps.push(Step::Effect(Effect::Mark { mask, to }));
        }
    } else {
        for (mask, to) in new_mark(value, "ct", "meta")? {
            steps.push(Step::Effect(Effect::ConnectionMark { mask, to }));
        }
    }

    Ok(steps)
}

/// The bits of a mark that `value` changes, and what to. `own` is the kind of expression for that
/// mark, `meta` or `ct`, and `other` is the other.
fn new_mark(value: &Json, own: &str, other: &str) -> Result<Vec<(u32, NewMark)>, Flaw> {
    /// Returns `(kept, set)` such that the value is `mark & kept | set`, for the `own` mark.
    fn bits(value: &Json, own: &str) -> Option<(u32, u32)> {
        match tagged(value) {
            None => Some((0, integer(value).ok()?)),
            Some((kind, inner)) if kind == own => (inner["key"] == "mark").then_some((u32::MAX, 0)),
            Some((operator, sides)) => {
                let (kept, set) = bits(&sides[0], own)?;
                let number = integer::<u32>(&sides[1]).ok()?;
                match operator {
                    "&" => Some((kept & number, set & number)),
                    "|" => Some((kept & !number, set | number)),
                    "^" if kept & number == 0 => Some((kept, set ^ number)),
                    _ => None,
                }
            }
        }
    }

    match bits(value, other) {
        Some((u32::MAX, 0)) => return Ok(vec![(u32::MAX, NewMark::Other)]),
        Some((copied @ 1.., set)) => {
            return Ok(vec![
                (copied, NewMark::Other),
                (!copied, NewMark::Value(set)),
            ]);
        }
        _ => {}
    }

    let (kept, set) = bits(value, own).ok_or_else(|| unsupported("this arithmetic on marks"))?;
    Ok(vec![(!kept, NewMark::Value(set))])
}
