//! `smc migrate`.

use std::path::Path;

use console::Output;
use serde_json::json;

use crate::server::database;
use crate::server::folder_owner::AsFolderOwner;

pub(super) async fn run(directory: &Path, output: Output) -> anyhow::Result<()> {
    let _owner = AsFolderOwner::of(directory)?;
    let kept = database::migrate(directory).await?;

    output.report(&json!({"kept": kept}), || {
        format!(
            "The data is in PostgreSQL. The SQLite file is kept in {}.",
            kept.display()
        )
    })
}
