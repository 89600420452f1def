//! Opens the space that is stored in the SMC's database, for the server or for a local command.

use std::fs::File;
use std::path::Path;

use anyhow::Context;
use space::{Space, Storage};

use super::folder::{CA_FILE, write_ca};
use super::{default_policy, nodes};
use crate::identity::Keys;
use crate::model::aspects::{self, Audit};
use crate::model::{containers, store};
use crate::settings::Settings;

/// The SMC's space, open in this process.
pub(crate) struct OpenSpace {
    pub(crate) space: Space,
    pub(crate) settings: Settings,
    pub(crate) audit: Audit,
    /// The folder's lock, which keeps other processes from opening the database.
    _lock: File,
}

impl OpenSpace {
    /// Opens an existing SMC, and brings its list of nodes and its default policy up to date.
    pub(crate) async fn open(
        directory: &Path,
        settings: Settings,
        storage: Storage,
        lock: File,
    ) -> anyhow::Result<Self> {
        let space = Space::builder().storage(storage).open()?;
        let keys = Keys::load(&space).context(match settings.database {
            Some(_) => "there is no SMC in that PostgreSQL database; `smc migrate` puts one there",
            None => "the SMC's database is not usable",
        })?;

        if !directory.join(CA_FILE).exists() {
            write_ca(directory, &keys.ca_pem)?;
        }

        let opened = Self::prepare(space, settings, lock).await?;
        let settings = &opened.settings;
        let policy = default_policy::load()?;

        let steps = store::atomically(&opened.space.system(), |system| async move {
            nodes::announce(&system, settings).await?;
            default_policy::upgrade(&system, &policy).await
        })
        .await?;
        for step in steps {
            tracing::warn!("upgrade: {step}");
        }

        Ok(opened)
    }

    /// Creates the containers that the space lacks, and adds the aspects.
    pub(crate) async fn prepare(
        space: Space,
        settings: Settings,
        lock: File,
    ) -> anyhow::Result<Self> {
        for spec in containers::specs() {
            space.ensure_container(spec).await?;
        }
        let audit = aspects::install(&space, &settings);

        Ok(Self {
            space,
            settings,
            audit,
            _lock: lock,
        })
    }
}
