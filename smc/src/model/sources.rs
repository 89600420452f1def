//! An organisation's files, and which of their items a caller may see.

use std::collections::{BTreeMap, BTreeSet};

use ruleset::{Folder, Item, ItemKind};
use space::{Error, Result};

use super::records::{Authors, Configured, Group, Object, Registration, SourceFile, by_id};
use super::store::{self, key_in};
use super::view::OrganisationView;

impl OrganisationView {
    pub(crate) async fn sources(&self) -> Result<Folder> {
        let files: Vec<SourceFile> = store::owned_by(&self.as_service, &self.organisation).await?;
        Folder::new(files.into_iter().map(|file| (file.path, file.text))).map_err(Error::invalid)
    }

    pub(crate) async fn store_sources(&self, old: &Folder, new: &Folder) -> Result<()> {
        for (path, _) in old.files().filter(|(path, _)| new.get(path).is_none()) {
            store::take::<SourceFile>(&self.as_service, &key_in(&self.organisation, path)).await?;
        }

        let changed = new
            .files()
            .filter(|&(path, text)| old.get(path) != Some(text));

        let file = |(path, text): (&str, &str)| SourceFile {
            organisation: self.organisation.clone(),
            path: path.to_owned(),
            text: text.into(),
        };

        store::put(&self.as_service, &changed.map(file).collect::<Vec<_>>()).await
    }

    pub(crate) async fn authors(&self) -> Result<BTreeMap<Item, String>> {
        let authors: Option<Authors> = store::get(&self.as_service, &self.organisation).await?;
        Ok(authors
            .into_iter()
            .flat_map(|authors| authors.items)
            .collect())
    }

    /// An item is visible if the policy lets the caller read the entry that stands for it.
    pub(crate) async fn visible_items(&self) -> Result<BTreeSet<Item>> {
        let Self {
            as_caller: space,
            organisation,
            ..
        } = self;

        let firewalls = self
            .visible_firewalls()
            .await?
            .into_keys()
            .map(|id| Item::new(ItemKind::Firewall, id));

        let hosts = Registration::of(space, organisation)
            .await?
            .into_keys()
            .map(|id| Item::new(ItemKind::Inventory, id));

        let groups = store::owned_by::<Group>(space, organisation)
            .await?
            .into_iter()
            .map(|group| Item::new(ItemKind::Group, group.name));

        let objects = store::owned_by::<Object>(space, organisation)
            .await?
            .into_iter()
            .map(|object| object.item);

        Ok(firewalls
            .chain(hosts)
            .chain(groups)
            .chain(objects)
            .collect())
    }

    pub(crate) async fn visible_firewalls(&self) -> Result<BTreeMap<String, Configured>> {
        Ok(by_id(
            store::owned_by(&self.as_caller, &self.organisation).await?,
            |config: &Configured| &config.id,
        ))
    }
}
