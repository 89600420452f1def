//! nft's `set` of a mark or a header field.

use serde_json::Value as Json;

use super::fields::{Field, Key};
use super::tagged;
use super::values::integer;
use crate::State;
use crate::address::Family;
use crate::error::{Flaw, quoted};
use crate::import::parsed::{Step, unsupported};
use crate::import::traffic::Traffic;
use crate::model::{Effect, NewMark, Property};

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

    // nft ends the rule where it needs a connection and there is none.
    let tracked = Traffic::states(|state| !matches!(state, State::Invalid | State::Untracked));
    let (within, effect) = match field.key {
        Key::Property(Property::Dscp) => (field.within.clone(), Effect::Dscp(byte()?)),
        Key::Property(Property::HopLimit) => (field.within.clone(), Effect::HopLimit(byte()?)),
        Key::Property(Property::Mss) if value["rt"]["key"] == "mtu" => {
            (field.within, Effect::ClampMss(None))
        }
        Key::Property(Property::Mss) => (field.within, Effect::ClampMss(Some(integer(value)?))),
        Key::Property(mark @ (Property::Mark | Property::ConnectionMark)) => {
            let is_own = mark == Property::Mark;
            let changes = if is_own {
                new_mark(value, "meta", "ct")?
            } else {
                new_mark(value, "ct", "meta")?
            };

            let effects = changes.into_iter().map(|(mask, to)| {
                Step::Effect(if is_own {
                    Effect::Mark { mask, to }
                } else {
                    Effect::ConnectionMark { mask, to }
                })
            });

            let within = value.to_string().contains("\"ct\"").then(|| tracked.into());
            return Ok(within.into_iter().chain(effects).collect());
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

/// The bits that change, and what to. `own` and `other` are `meta` and `ct`.
fn new_mark(value: &Json, own: &str, other: &str) -> Result<Vec<(u32, NewMark)>, Flaw> {
    /// The result is `old & kept | set`.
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
