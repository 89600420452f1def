//! An organisation's files, and which of their items a caller may see.

use std::collections::{BTreeMap, BTreeSet};

use protocol::configure::Pulled;
use ruleset::{Folder, Item, ItemKind};
use space::{Error, Result};

use super::{Editor, REVISION};
use crate::records::{Authors, Configured, Group, Object, Registration, SourceFile};
use crate::store::{self, Counter, compute, key_in};

pub(super) async fn pull(editor: &Editor) -> Result<Pulled> {
    let revision = Counter::read(&editor.records, &editor.organisation, REVISION).await?;
    let stored = editor.sources().await?;
    let visible = editor.visible().await?;
    let (folder, base) = compute(move || {
        let folder = stored
            .retain(|item| visible.contains(item))
            .map_err(Error::invalid)?;
        let base = folder.items().map_err(Error::invalid)?;
        Ok((folder, base.into_iter().collect()))
    })
    .await?;

    let hosts = Registration::of(&editor.space, &editor.organisation).await?;
    let inventory = hosts
        .into_iter()
        .map(|(id, host)| (id, host.inventory_entry()))
        .collect();

    Ok(Pulled {
        organisation: editor.organisation.clone(),
        revision,
        folder,
        base,
        inventory,
    })
}

impl Editor {
    pub(super) async fn sources(&self) -> Result<Folder> {
        let files: Vec<SourceFile> = store::owned_by(&self.records, &self.organisation).await?;
        Folder::new(files.into_iter().map(|file| (file.path, file.text))).map_err(Error::invalid)
    }

    pub(super) async fn store_sources(&self, old: &Folder, new: &Folder) -> Result<()> {
        for (path, _) in old.files().filter(|(path, _)| new.get(path).is_none()) {
            store::take::<SourceFile>(&self.records, &key_in(&self.organisation, path)).await?;
        }

        let changed = new
            .files()
            .filter(|&(path, text)| old.get(path) != Some(text));

        let file = |(path, text): (&str, &str)| SourceFile {
            organisation: self.organisation.clone(),
            path: path.to_owned(),
            text: text.into(),
        };

        store::put(&self.records, &changed.map(file).collect::<Vec<_>>()).await
    }

    pub(super) async fn authors(&self) -> Result<BTreeMap<Item, String>> {
        let authors: Option<Authors> = store::get(&self.records, &self.organisation).await?;
        Ok(authors
            .into_iter()
            .flat_map(|authors| authors.items)
            .collect())
    }

    /// An item is visible if the policy lets the caller read the entry that stands for it.
    pub(super) async fn visible(&self) -> Result<BTreeSet<Item>> {
        let Self {
            space,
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
        Ok(crate::records::by_id(
            store::owned_by(&self.space, &self.organisation).await?,
            |config: &Configured| &config.id,
        ))
    }
}
