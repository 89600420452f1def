//! `pull`.

use protocol::configure::Pulled;
use space::{Error, Result};

use crate::model::counters::{Counter, REVISION};
use crate::model::records::Registration;
use crate::model::tasks::compute;
use crate::model::view::Editor;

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
