//! `pull`: the part of the stored configuration that the caller may see.

use protocol::configure::Pulled;
use space::{Error, Result};

use crate::model::counters::Counter;
use crate::model::ids::RevisionNumber;
use crate::model::records::{Registration, inventory_of};
use crate::model::tasks::compute;
use crate::model::view::OrganisationView;

pub(super) async fn pull(view: &OrganisationView) -> Result<Pulled> {
    let revision: RevisionNumber = Counter::read(&view.as_service, &view.organisation).await?;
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

    Ok(Pulled {
        organisation: view.organisation.to_string(),
        revision: revision.get(),
        folder,
        base,
        inventory: inventory_of(&hosts),
    })
}
