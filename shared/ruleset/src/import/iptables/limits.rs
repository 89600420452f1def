//! Translates the iptables matches that depend on earlier packets: `limit`, `hashlimit`,
//! `connlimit` and `recent`.

use super::matches::Translator;
use super::options::Module;
use crate::error::{Flaw, quoted};
use crate::import::ipset::NameKind;
use crate::import::parsed::{Step, unsupported};
use crate::import::traffic::Traffic;
use crate::model::{Connections, CountKey, Effect, Limit, Recent, Side, Unit, parse_bits};

impl Translator<'_> {
    pub(super) fn limit(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let option = ["limit", "hashlimit-upto", "hashlimit-above"]
            .iter()
            .find_map(|name| module.get(name));
        let text = option
            .map_or("3/hour", |option| option.value)
            .to_ascii_lowercase();
        let (rate, unit) = text.split_once('/').unwrap_or((&text, "second"));

        let unit = Unit::NAMES
            .iter()
            .find(|(name, _)| name.starts_with(unit))
            .map(|(_, unit)| *unit);

        let (rate, unit) = rate
            .parse()
            .ok()
            .zip(unit)
            .ok_or_else(|| unsupported(format!("the rate {}", quoted(&text))))?;

        let burst = module
            .value("limit-burst")
            .or(module.value("hashlimit-burst"));
        let burst = burst.map_or(Ok(5), |burst| parse_bits(burst, u32::MAX.into()))? as u32;

        let per = self.hashlimit_scope(module)?;
        let over = option.is_some_and(|option| (option.name == "hashlimit-above") == option.wanted);
        let kind = NameKind::Limit(self.family);
        let bucket = module
            .value("hashlimit-name")
            .map(|name| self.sets.name(kind, name, self.parsed));

        self.steps.push(Step::Limit(
            Limit {
                rate,
                unit,
                burst,
                per,
                over,
            },
            bucket,
        ));

        Ok(())
    }

    /// What a `hashlimit` counts by. A plain `limit` has one count for its rule.
    fn hashlimit_scope(&self, module: &Module<'_>) -> Result<CountKey, Flaw> {
        let mut per = CountKey::RULE;
        if let Some(modes) = module.value("hashlimit-mode") {
            for mode in modes.split(',') {
                match mode.to_ascii_lowercase().as_str() {
                    "srcip" => per.source = true,
                    "dstip" => per.destination = true,
                    "dstport" => per.port = true,
                    _ => return Err(unsupported(format!("a limit by {}", quoted(mode)))),
                }
            }
        }

        let source_mask = module.value("hashlimit-srcmask");
        let destination_mask = module.value("hashlimit-dstmask");
        let mask = match (per.source, per.destination) {
            (true, true) if source_mask != destination_mask => {
                return Err(unsupported("a limit with two different masks"));
            }
            (true, _) => source_mask,
            (false, true) => destination_mask,
            (false, false) => None,
        };

        self.narrow(&mut per, mask)?;
        Ok(per)
    }

    pub(super) fn connections(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let option = module
            .get("connlimit-above")
            .or(module.get("connlimit-upto"));
        let option = option.ok_or_else(|| Flaw::new("the limit lacks its number"))?;
        let destination = module.has("connlimit-daddr");

        let mut per = CountKey {
            source: !destination,
            destination,
            ..CountKey::RULE
        };
        self.narrow(&mut per, module.value("connlimit-mask"))?;

        let count = parse_bits(option.value, u32::MAX.into())? as u32;
        let over = (option.name == "connlimit-above") == option.wanted;
        self.steps
            .push(Step::Connections(Connections { count, per, over }));

        Ok(())
    }

    /// Makes `count_key` count by networks of this prefix `length`, and not by single addresses.
    fn narrow(&self, count_key: &mut CountKey, length: Option<&str>) -> Result<(), Flaw> {
        let bits = u64::from(self.family.bits());
        let length = length.map(|length| parse_bits(length, bits)).transpose()?;
        match length {
            Some(0) => {
                count_key.source = false;
                count_key.destination = false;
            }
            Some(length) if length < bits => {
                let prefix = self
                    .family
                    .pick(&mut count_key.ipv4_prefix, &mut count_key.ipv6_prefix);
                *prefix = Some(length as u8);
            }
            _ => {}
        }

        Ok(())
    }

    /// The list, the address and the window that a `recent` match is about.
    fn recent_list(&mut self, module: &Module<'_>) -> Result<Recent, Flaw> {
        let whole = self.family.address(u128::MAX);
        if module
            .value("mask")
            .is_some_and(|mask| mask.parse() != Ok(whole))
        {
            return Err(unsupported("a recent list of networks"));
        }

        if module.has("rttl") && !self.refuses {
            return Err(unsupported("`--rttl`"));
        } else if module.has("rttl") {
            self.parsed.note(
                self.location,
                "`--rttl` is not tested: a listed address matches whatever its TTL",
            );
        }

        let list = self.sets.name(
            NameKind::Recent,
            module.value("name").unwrap_or("DEFAULT"),
            self.parsed,
        );

        let side = if module.has("rdest") {
            Side::To
        } else {
            Side::From
        };

        let number = |name| {
            module
                .value(name)
                .map(|text| parse_bits(text, u32::MAX.into()))
                .transpose()
        };

        let seconds = number("seconds")?
            .map(|seconds| seconds as u32)
            .filter(|&seconds| seconds > 0);
        let hits = number("hitcount")?.unwrap_or(1).max(1) as u32;

        if hits > 1 {
            self.parsed.note(
                self.location,
                "hits in a recent list are counted in a token bucket: a burst is caught at the same hit, but a steady stream just over the rate later, and then for the whole window",
            );
        }

        Ok(Recent {
            list,
            side,
            seconds,
            hits,
        })
    }

    pub(super) fn recent(&mut self, module: &Module<'_>) -> Result<(), Flaw> {
        let recent = self.recent_list(module)?;
        let verb = ["set", "rcheck", "update", "remove"]
            .iter()
            .find_map(|name| module.get(name));
        let verb =
            verb.ok_or_else(|| Flaw::new("`recent` needs --set, --rcheck, --update or --remove"))?;

        let list = recent.list.clone();
        let side = recent.side;
        let listed = Traffic::recent(recent, verb.wanted).into();

        let remember = Step::Effect(Effect::Remember {
            list: list.clone(),
            side,
            refresh: true,
        });

        self.steps.extend(match (verb.name, verb.wanted) {
            ("rcheck", _) => vec![listed],
            ("set", true) => vec![remember],
            ("update", true) => vec![listed, remember],
            ("remove", true) => vec![listed, Step::Effect(Effect::Forget { list, side })],
            (name, _) => return Err(unsupported(format!("`! --{name}`"))),
        });

        Ok(())
    }
}
