//! The SMC's folder, and the space that is stored in it.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, bail};
use console::Access;
use space::{Policy, Space, Storage};

use super::folder_owner::AsFolderOwner;
use super::{database, default_policy, nodes};
use crate::identity::Keys;
use crate::model::aspects::{self, Audit};
use crate::model::records::Server;
use crate::model::{containers, store};
use crate::settings::{self, Settings};

pub(crate) const DEFAULT_FOLDER: &str = "/var/lib/spacewall-smc";
const CA_FILE: &str = "ca.pem";

/// The SMC's space, open in this process.
pub(crate) struct OpenSpace {
    pub(crate) space: Space,
    pub(crate) settings: Settings,
    pub(crate) audit: Audit,
    _lock: File,
}

pub(crate) async fn init(
    directory: &Path,
    address: &str,
    policy: Option<Policy>,
) -> anyhow::Result<()> {
    settings::port_of(address)?;
    let template = Settings::template(address);
    let settings = Settings::parse(settings::FILE, &template)?;
    create_folder(directory)?;

    let _owner = AsFolderOwner::of(directory)?;
    let lock = match Access::to(directory).await? {
        Access::Exclusive(lock) if !directory.join(settings::FILE).exists() => lock,
        _ => bail!(
            "{} already holds an SMC; nothing was changed",
            directory.display()
        ),
    };

    let path = directory.join(database::FILE);
    let opened = OpenSpace::of(
        Space::builder().storage(Storage::sqlite(&path)?).open()?,
        settings,
        lock,
    )
    .await?;

    let system = opened.space.system();
    let ca_pem = store::atomically(&system, |system| async move {
        // A database that is already here has keys, and is refused by this.
        let keys = Keys::generate()?;
        store::add(&system, &keys).await?;

        store::add(
            &system,
            &Server {
                addresses: vec![address.to_owned()],
                ca_pem: keys.ca_pem.clone(),
            },
        )
        .await?;

        match policy {
            Some(policy) => system.load_policy(&policy).await?,
            None => default_policy::install(&system, &default_policy::default_policy()?).await?,
        }

        Ok(keys.ca_pem)
    });

    let ca_pem = ca_pem
        .await
        .with_context(|| format!("cannot set up {}", path.display()))?;
    opened.audit.flush().await;
    write_ca(directory, &ca_pem)?;

    Ok(text::write_private(
        &directory.join(settings::FILE),
        template.as_bytes(),
    )?)
}

pub(crate) fn create_folder(directory: &Path) -> anyhow::Result<()> {
    let created = DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(directory);
    created.with_context(|| format!("cannot create {}", directory.display()))
}

pub(crate) fn write_ca(directory: &Path, ca_pem: &str) -> anyhow::Result<()> {
    let path = directory.join(CA_FILE);
    text::write_private(&path, ca_pem.as_bytes())?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
}

impl OpenSpace {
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

        let opened = Self::of(space, settings, lock).await?;
        let settings = &opened.settings;
        let policy = default_policy::default_policy()?;
        let system = opened.space.system();

        let report = store::atomically(&system, |system| async move {
            nodes::announce(&system, settings).await?;
            default_policy::upgrade(&system, &policy).await
        });

        report
            .await?
            .iter()
            .for_each(|step| tracing::warn!("upgrade: {step}"));

        Ok(opened)
    }

    async fn of(space: Space, settings: Settings, lock: File) -> anyhow::Result<Self> {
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
