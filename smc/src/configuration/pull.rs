//! `pull`.

use protocol::configure::Pulled;
use space::{Error, Result};

use crate::model::counters::{Counter, REVISION};
use crate::model::records::Registration;
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;

pub(super) async fn pull(view: &OrganisationView) -> Result<Pulled> {
    let revision = Counter::read(&view.as_service, &view.organisation, REVISION).await?;
    let stored = view.sources().await?;
    let visible = view.visible_items().await?;
    let (folder, base) = compute(move || {
        let folder = stored
            .retain(|item| visible.contains(item))
            .map_err(Error::invalid)?;
        let base = folder.items().map_err(Error::invalid)?;
        Ok((folder, base.into_iter().collect()))
    })
    .await?;

    let hosts = Registration::of(&view.as_caller, &view.organisation).await?;
    let inventory = hosts
        .into_iter()
        .map(|(id, host)| (id, host.inventory_entry()))
        .collect();

    Ok(Pulled {
        organisation: view.organisation.clone(),
        revision,
        folder,
        base,
        inventory,
    })
}
