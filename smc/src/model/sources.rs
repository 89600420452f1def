//! An organisation's source files, and which of their items a caller may see.

use std::collections::{BTreeMap, BTreeSet};

use ruleset::{Folder, Item, ItemKind};
use space::{Error, Result};

use super::ids::UserId;
use super::records::{Authors, Group, Object, Registration, SourceFile};
use super::store;
use super::view::OrganisationView;

impl OrganisationView {
    /// All of the organisation's files, including what the caller may not see.
    pub(crate) async fn sources(&self) -> Result<Folder> {
        let files: Vec<SourceFile> = store::owned_by(&self.as_service, &self.organisation).await?;
        Folder::new(files.into_iter().map(|file| (file.path, file.text))).map_err(Error::invalid)
    }

    /// Replaces the `old` files with the `new` ones, writing only those that differ.
    pub(crate) async fn store_sources(&self, old: &Folder, new: &Folder) -> Result<()> {
        for (path, _) in old.files() {
            if new.get(path).is_none() {
                store::take::<SourceFile>(&self.as_service, &self.organisation.key(path)).await?;
            }
        }

        let changed: Vec<SourceFile> = new
            .files()
            .filter(|&(path, text)| old.get(path) != Some(text))
            .map(|(path, text)| SourceFile {
                organisation: self.organisation.clone(),
                path: path.to_owned(),
                text: text.into(),
            })
            .collect();

        store::put_all(&self.as_service, &changed).await
    }

    /// Who last changed each item.
    pub(crate) async fn authors(&self) -> Result<BTreeMap<Item, UserId>> {
        let authors: Option<Authors> = store::get(&self.as_service, &self.organisation).await?;
        Ok(authors
            .into_iter()
            .flat_map(|authors| authors.items)
            .collect())
    }

    pub(crate) async fn store_authors(&self, authors: BTreeMap<Item, UserId>) -> Result<()> {
        let authors = Authors {
            organisation: self.organisation.clone(),
            items: authors.into_iter().collect(),
        };
        store::put(&self.as_service, &authors).await
    }

    /// The items that the caller may see: those whose record the policy lets them read.
    pub(crate) async fn visible_items(&self) -> Result<BTreeSet<Item>> {
        let space = &self.as_caller;
        let organisation = &self.organisation;

        let mut items = BTreeSet::new();
        for id in self.visible_firewalls().await?.keys() {
            items.insert(Item::new(ItemKind::Firewall, id.as_str()));
        }
        for id in Registration::of(space, organisation).await?.keys() {
            items.insert(Item::new(ItemKind::Inventory, id.as_str()));
        }
        for group in store::owned_by::<Group>(space, organisation).await? {
            items.insert(Item::new(ItemKind::Group, group.name.as_str()));
        }
        for object in store::owned_by::<Object>(space, organisation).await? {
            items.insert(object.item);
        }

        Ok(items)
    }
}
