//! `smc worker`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use console::{Output, Unit};
use protocol::gate::JoinToken;
use serde_json::json;

use super::local_access::with_system_access;
use crate::identity::Worker;
use crate::model::ids::WorkerId;
use crate::model::store;
use crate::server::folder::{DEFAULT_FOLDER, create_folder};
use crate::server::folder_owner::AsFolderOwner;

const UNIT: Unit = Unit::new("spacewall-worker", DEFAULT_FOLDER);

#[derive(clap::Subcommand)]
pub(super) enum WorkerCommand {
    /// On the SMC: print a join token for a worker
    Add { name: String },
    /// On the SMC: revoke a worker at once
    Remove { name: String },
    /// On the SMC: list the workers
    List,
    /// On the worker: join an SMC with a join token
    Enroll {
        /// The join token; - is standard input
        #[arg(long, value_name = "FILE")]
        token_file: PathBuf,
    },
}

impl WorkerCommand {
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Add { name } => {
                let name = &WorkerId::new(name);
                let invite = |system| async move { Worker::invite(&system, name).await };
                let token = with_system_access(directory, async |system| {
                    Ok(store::atomically(system, invite).await?)
                })
                .await?;

                output.report(&json!({"token": token}), || &token)
            }
            Self::Remove { name } => {
                let name = &WorkerId::new(name);
                let remove = |system| async move { Worker::remove(&system, name).await };
                with_system_access(directory, async |system| {
                    Ok(store::atomically(system, remove).await?)
                })
                .await?;

                output.report(&json!({"removed": name}), || format!("Removed {name}."))
            }
            Self::List => list(directory, output).await,
            Self::Enroll { token_file } => {
                let name = enrol(directory, &token_file).await?;
                UNIT.start_for(directory);

                output.report(&json!({"worker": name}), || format!("Enrolled as {name}."))
            }
        }
    }
}

async fn list(directory: &Path, output: Output) -> anyhow::Result<()> {
    let workers =
        with_system_access(directory, async |system| Ok(Worker::all(system).await?)).await?;

    let mut objects = Vec::new();
    let mut rows = Vec::new();
    for worker in workers {
        let is_enrolled = worker.key.is_some();
        objects.push(json!({"name": worker.name, "enrolled": is_enrolled}));
        rows.push([worker.name.to_string(), is_enrolled.to_string()]);
    }

    output.report(&objects, || console::table(["NAME", "ENROLLED"], rows))
}

async fn enrol(directory: &Path, token_file: &Path) -> anyhow::Result<WorkerId> {
    let token = JoinToken::decode(&text::read(token_file)?)
        .with_context(|| token_file.display().to_string())?;
    create_folder(directory)?;

    let _owner = AsFolderOwner::of(directory)?;
    crate::worker::enrol(directory, token).await
}

/// Runs `smc worker` with no subcommand.
pub(super) async fn run_worker(directory: &Path) -> anyhow::Result<()> {
    console::start_logging("info", false);
    let _owner = AsFolderOwner::of(directory)?;
    crate::worker::run(directory).await
}
