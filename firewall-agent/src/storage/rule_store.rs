//! The rule sets and lists on disk, named by their digests, and the ledger that says which is in force.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use protocol::agent::Payload;
use protocol::rollout::Ledger;
use ruleset::{AddressList, Digest, Lists, RuleSet};
use serde::de::DeserializeOwned;

use crate::storage::state::{self, NewerFormat};

const LEDGER: &str = "state.json";
/// The ledger as it was before the last commit.
const PREVIOUS: &str = "state.previous.json";
const FOLDER: &str = "rules";

/// A rule set with the lists that it needs.
pub(crate) struct Rules {
    pub(crate) set: RuleSet,
    pub(crate) lists: Lists,
}

pub(crate) struct RuleStore {
    directory: PathBuf,
    ledger: Ledger,
    /// The rules of the previous ledger, which are kept on disk.
    fallback: Option<Digest>,
    in_memory: BTreeMap<Digest, Arc<Rules>>,
}

impl RuleStore {
    /// Finds the newest ledger whose rules are whole. Also returns what was damaged, if anything.
    pub(crate) fn open(directory: &Path) -> anyhow::Result<(Self, Option<String>)> {
        let previous = match state::read::<Ledger>(&directory.join(PREVIOUS)) {
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            previous => previous.ok().flatten(),
        };

        let fallback = previous.and_then(|ledger| Some(ledger.confirmed?.rules));
        let mut rule_store = Self {
            directory: directory.to_owned(),
            ledger: Ledger::default(),
            fallback,
            in_memory: BTreeMap::new(),
        };

        let damage = match state::read::<Ledger>(&directory.join(LEDGER)) {
            Ok(None) if previous.is_none() => return Ok((rule_store, None)),
            Ok(None) => anyhow::anyhow!("{LEDGER} is missing"),
            Ok(Some(ledger)) => match rule_store.adopt(ledger) {
                Ok(()) => return Ok((rule_store, None)),
                Err(error) => error,
            },
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            Err(error) => error,
        };

        let remedy = match previous.map(|ledger| {
            rule_store.adopt(Ledger {
                trying: None,
                ..ledger
            })
        }) {
            Some(Ok(())) => "falling back to the state before",
            _ => "there is no earlier state to fall back to",
        };

        Ok((rule_store, Some(format!("{damage:#}; {remedy}"))))
    }

    pub(crate) fn ledger(&self) -> Ledger {
        self.ledger
    }

    pub(crate) fn save(&mut self, ledger: Ledger) -> anyhow::Result<()> {
        if ledger.confirmed != self.ledger.confirmed {
            // The first rules have none before them, and a second copy is better than no rules.
            let earlier = if self.ledger.confirmed.is_some() {
                self.ledger
            } else {
                ledger
            };
            state::write(&self.directory.join(PREVIOUS), &earlier)?;
            self.fallback = earlier.confirmed.map(|version| version.rules);
        }

        state::write(&self.directory.join(LEDGER), &ledger)?;
        self.ledger = ledger;

        Ok(())
    }

    pub(crate) fn get(&mut self, digest: Digest) -> anyhow::Result<Arc<Rules>> {
        if let Some(rules) = self.in_memory.get(&digest) {
            return Ok(rules.clone());
        }

        let set: RuleSet = self.read(digest, RuleSet::digest)?;
        let lists = set
            .lists()
            .into_iter()
            .map(|list| Ok((list, self.list(list)?)))
            .collect::<anyhow::Result<_>>()?;

        Ok(self
            .in_memory
            .entry(digest)
            .or_insert(Arc::new(Rules { set, lists }))
            .clone())
    }

    /// The confirmed rules, if there are any and they can be read.
    pub(crate) fn confirmed(&mut self) -> Option<Arc<Rules>> {
        self.get(self.ledger.confirmed?.rules).ok()
    }

    /// The lists that the SMC need not send.
    pub(crate) fn confirmed_lists(&self) -> BTreeSet<Digest> {
        let confirmed = self
            .ledger
            .confirmed
            .and_then(|version| self.in_memory.get(&version.rules));

        confirmed
            .iter()
            .flat_map(|rules| rules.lists.keys().copied())
            .collect()
    }

    pub(crate) fn add(
        &mut self,
        digest: Digest,
        Payload {
            rules: set,
            lists: whole,
            deltas,
        }: Payload,
    ) -> anyhow::Result<Arc<Rules>> {
        ensure!(
            set.digest() == digest,
            "the rules are not those of the plan; this agent may be older than the SMC"
        );

        let mut received: Lists = whole
            .into_iter()
            .map(|list| (list.digest(), Arc::new(list)))
            .collect();

        for delta in deltas {
            received.insert(
                delta.result(),
                Arc::new(self.list(delta.base())?.apply(&delta)?),
            );
        }

        fs::create_dir_all(self.directory.join(FOLDER))?;
        let mut lists = Lists::new();
        for needed in set.lists() {
            let list = match received.remove(&needed) {
                Some(list) => self.write(needed, &list).map(|()| list)?,
                None => self.list(needed)?,
            };
            lists.insert(needed, list);
        }

        self.write(digest, &set)?;
        let rules = Arc::new(Rules { set, lists });
        self.in_memory.insert(digest, rules.clone());
        Ok(rules)
    }

    /// Forgets all but the confirmed rules, those before them, and those `on_trial`.
    pub(crate) fn prune(&mut self, on_trial: Option<Digest>) {
        let live = [self.ledger.confirmed.map(|version| version.rules), on_trial];
        if self
            .in_memory
            .keys()
            .all(|digest| live.contains(&Some(*digest)))
        {
            return;
        }

        let mut kept = BTreeSet::new();
        for digest in live.into_iter().chain([self.fallback]).flatten() {
            let known = self.in_memory.get(&digest).map(|rules| rules.set.lists());
            kept.extend(
                known
                    .or_else(|| Some(self.read(digest, RuleSet::digest).ok()?.lists()))
                    .unwrap_or_default(),
            );
            kept.insert(digest);
        }

        self.in_memory
            .retain(|digest, _| live.contains(&Some(*digest)));
        let kept: BTreeSet<PathBuf> = kept.into_iter().map(|digest| self.path(digest)).collect();

        let files = fs::read_dir(self.directory.join(FOLDER))
            .into_iter()
            .flatten()
            .flatten();

        for path in files
            .map(|file| file.path())
            .filter(|path| !kept.contains(path))
        {
            fs::remove_file(path).ok();
        }
    }

    fn adopt(&mut self, ledger: Ledger) -> anyhow::Result<()> {
        ledger
            .confirmed
            .map(|version| self.get(version.rules))
            .transpose()?;
        self.ledger = ledger;
        Ok(())
    }

    fn list(&self, digest: Digest) -> anyhow::Result<Arc<AddressList>> {
        match self
            .in_memory
            .values()
            .find_map(|rules| rules.lists.get(&digest))
        {
            Some(list) => Ok(list.clone()),
            None => self.read(digest, AddressList::digest).map(Arc::new),
        }
    }

    fn read<T: DeserializeOwned>(
        &self,
        digest: Digest,
        digest_of: fn(&T) -> Digest,
    ) -> anyhow::Result<T> {
        let path = self.path(digest);
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        match serde_json::from_slice(&bytes) {
            Ok(content) if digest_of(&content) == digest => Ok(content),
            _ => bail!("{} is damaged, or is from a newer release", path.display()),
        }
    }

    fn write(&self, digest: Digest, content: &impl serde::Serialize) -> anyhow::Result<()> {
        Ok(text::write_private(
            &self.path(digest),
            &serde_json::to_vec(content)?,
        )?)
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.directory.join(FOLDER).join(format!("{digest}.json"))
    }
}
