//! How a local command reaches the SMC's space.

use std::path::Path;

use console::Access;
use space::Handle;

use crate::server::database;
use crate::server::folder_owner::AsFolderOwner;
use crate::server::open_space::OpenSpace;
use crate::settings::Settings;

/// Runs local administration as `localAccess: system`: through the server if it runs, and else on
/// the database itself.
pub(super) async fn with_system_access<T>(
    directory: &Path,
    work: impl AsyncFnOnce(&Handle) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let owner = AsFolderOwner::of(directory)?;
    let settings = Settings::read(directory)?;

    // `owner` is dropped before the work, which may read files that only the caller can.
    match Access::to(directory).await? {
        Access::Running(link) => {
            drop(owner);
            work(&link.handle()).await
        }
        Access::Exclusive(lock) => {
            let storage = database::open_now(directory, &settings).await?;
            let opened = OpenSpace::open(directory, settings, storage, lock).await?;
            drop(owner);
            let outcome = work(&opened.space.system()).await;
            opened.audit.flush().await;
            outcome
        }
    }
}
