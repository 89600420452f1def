//! Stores rule sets and lists under their digests, and the ledger that says which rules are in
//! force.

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
    /// The rules that have been read or added, and not pruned since.
    in_memory: BTreeMap<Digest, Arc<Rules>>,
}

impl RuleStore {
    /// Opens the store at the newest ledger whose rules are whole. Also returns a description of
    /// the damage, if there is any.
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
            Ok(Some(ledger)) => match rule_store.use_ledger(ledger) {
                Ok(()) => return Ok((rule_store, None)),
                Err(error) => error,
            },
            Err(error) if error.is::<NewerFormat>() => return Err(error),
            Err(error) => error,
        };

        let has_fallen_back = match previous {
            Some(ledger) => rule_store
                .use_ledger(Ledger {
                    trying: None,
                    ..ledger
                })
                .is_ok(),
            None => false,
        };
        let remedy = if has_fallen_back {
            "falling back to the state before"
        } else {
            "there is no earlier state to fall back to"
        };

        Ok((rule_store, Some(format!("{damage:#}; {remedy}"))))
    }

    pub(crate) fn ledger(&self) -> Ledger {
        self.ledger
    }

    /// Writes the ledger. When the confirmed rules change, the ledger before is kept as a fallback.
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

        let rules = Arc::new(Rules { set, lists });
        self.in_memory.insert(digest, rules.clone());
        Ok(rules)
    }

    /// The confirmed rules, if there are any and they can be read.
    pub(crate) fn confirmed(&mut self) -> Option<Arc<Rules>> {
        self.get(self.ledger.confirmed?.rules).ok()
    }

    /// The digests of the confirmed rules' lists, which the SMC need not send again.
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

    /// Stores the rules that the SMC has sent, after checking that they have this digest.
    pub(crate) fn add(&mut self, digest: Digest, payload: Payload) -> anyhow::Result<Arc<Rules>> {
        let set = payload.rules;
        ensure!(
            set.digest() == digest,
            "the rules are not those of the plan; this agent may be older than the SMC"
        );

        let mut received = Lists::new();
        for list in payload.lists {
            received.insert(list.digest(), Arc::new(list));
        }
        for delta in payload.deltas {
            let list = self.list(delta.base())?.apply(&delta)?;
            received.insert(delta.result(), Arc::new(list));
        }

        fs::create_dir_all(self.directory.join(FOLDER))?;
        let mut lists = Lists::new();
        for needed in set.lists() {
            let list = match received.remove(&needed) {
                Some(list) => {
                    self.write(needed, &list)?;
                    list
                }
                None => self.list(needed)?,
            };
            lists.insert(needed, list);
        }
        self.write(digest, &set)?;

        let rules = Arc::new(Rules { set, lists });
        self.in_memory.insert(digest, rules.clone());
        Ok(rules)
    }

    /// Deletes all but the confirmed rules, those before them, and those `on_trial`.
    pub(crate) fn prune(&mut self, on_trial: Option<Digest>) {
        let live = [self.ledger.confirmed.map(|version| version.rules), on_trial];
        let is_live = |digest: &Digest| live.contains(&Some(*digest));
        if self.in_memory.keys().all(is_live) {
            return;
        }

        let mut kept = BTreeSet::new();
        for digest in live.into_iter().chain([self.fallback]).flatten() {
            let lists = match self.in_memory.get(&digest) {
                Some(rules) => rules.set.lists(),
                None => self
                    .read(digest, RuleSet::digest)
                    .map(|set| set.lists())
                    .unwrap_or_default(),
            };
            kept.extend(lists.into_iter().map(|list| self.path(list)));
            kept.insert(self.path(digest));
        }

        self.in_memory.retain(|digest, _| is_live(digest));

        let Ok(files) = fs::read_dir(self.directory.join(FOLDER)) else {
            return;
        };
        for file in files.flatten() {
            if !kept.contains(&file.path()) {
                fs::remove_file(file.path()).ok();
            }
        }
    }

    /// Makes this the current ledger, if its confirmed rules can be read.
    fn use_ledger(&mut self, ledger: Ledger) -> anyhow::Result<()> {
        if let Some(version) = ledger.confirmed {
            self.get(version.rules)?;
        }

        self.ledger = ledger;
        Ok(())
    }

    fn list(&self, digest: Digest) -> anyhow::Result<Arc<AddressList>> {
        let loaded = self
            .in_memory
            .values()
            .find_map(|rules| rules.lists.get(&digest));

        match loaded {
            Some(list) => Ok(list.clone()),
            None => self.read(digest, AddressList::digest).map(Arc::new),
        }
    }

    /// Reads a file, and checks that its content has the digest that it is named by.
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
        let json = serde_json::to_vec(content)?;
        Ok(text::write_private(&self.path(digest), &json)?)
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.directory.join(FOLDER).join(format!("{digest}.json"))
    }
}
