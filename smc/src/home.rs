//! The SMC's folder, and the space that is stored in it.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, bail};
use console::Access;
use protocol::container as c;
use space::{ContainerSpec, Handle, POLICY, Policy, Space, Storage};

use crate::guard::{self, Audit};
use crate::identity::Keys;
use crate::owner::AsOwner;
use crate::records::Server;
use crate::settings::{self, Settings};
use crate::{database, nodes, shipped, store};

pub(crate) const DEFAULT_FOLDER: &str = "/var/lib/spacewall-smc";
const CA_FILE: &str = "ca.pem";

/// The SMC's space, open in this process.
pub(crate) struct Home {
    pub(crate) space: Space,
    pub(crate) settings: Settings,
    pub(crate) audit: Audit,
    _lock: File,
}

/// Every container of an SMC.
pub(crate) fn containers() -> Vec<ContainerSpec> {
    #[rustfmt::skip]
    let durable = [
        POLICY, c::APPROVALS, c::BANS, c::CONFIGS, c::COUNTERS, c::DEPLOYED, c::DEPLOYMENTS,
        c::FACTS, c::FIREWALLS, c::GROUPS, c::HITS, c::IDS, c::JOIN_TOKENS, c::KEYS, c::LISTS,
        c::OBJECTS, c::ORGANISATIONS, c::REVISIONS, c::RULE_SETS, c::SERVER, c::SOURCES, c::STATUS,
        c::USERS, c::WORKERS,
    ];

    let volatile =
        [c::PROGRESS, c::QUEUE, c::REPORTS].map(|name| ContainerSpec::standard(name).volatile());
    durable
        .map(ContainerSpec::standard)
        .into_iter()
        .chain([c::AUDIT, c::EVENTS].map(|name| ContainerSpec::standard(name).packed()))
        .chain(volatile)
        .chain(space::service::containers())
        .collect()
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

    let _owner = AsOwner::of(directory)?;
    let lock = match Access::to(directory).await? {
        Access::Exclusive(lock) if !directory.join(settings::FILE).exists() => lock,
        _ => bail!(
            "{} already holds an SMC; nothing was changed",
            directory.display()
        ),
    };

    let path = directory.join(database::FILE);
    let home = Home::of(
        Space::builder().storage(Storage::sqlite(&path)?).open()?,
        settings,
        lock,
    )
    .await?;

    let system = home.space.system();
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
            None => shipped::install(&system, &shipped::default_policy()?).await?,
        }

        Ok(keys.ca_pem)
    });

    let ca_pem = ca_pem
        .await
        .with_context(|| format!("cannot set up {}", path.display()))?;
    home.audit.flush().await;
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

impl Home {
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

        let home = Self::of(space, settings, lock).await?;
        let settings = &home.settings;
        let policy = shipped::default_policy()?;
        let system = home.space.system();

        let report = store::atomically(&system, |system| async move {
            nodes::announce(&system, settings).await?;
            shipped::upgrade(&system, &policy).await
        });

        report
            .await?
            .iter()
            .for_each(|step| tracing::warn!("upgrade: {step}"));

        Ok(home)
    }

    async fn of(space: Space, settings: Settings, lock: File) -> anyhow::Result<Self> {
        for spec in containers() {
            space.ensure_container(spec).await?;
        }

        let audit = guard::install(&space, &settings);
        Ok(Self {
            space,
            settings,
            audit,
            _lock: lock,
        })
    }
}

/// Runs local administration as `localAccess: system`: through the server if it runs, else directly.
pub(crate) async fn administer<T>(
    directory: &Path,
    work: impl AsyncFnOnce(&Handle) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let owner = AsOwner::of(directory)?;
    let settings = Settings::read(directory)?;

    // The work itself may read files that only the caller can.
    match Access::to(directory).await? {
        Access::Running(link) => {
            drop(owner);
            work(&link.handle()).await
        }
        Access::Exclusive(lock) => {
            let storage = database::open_now(directory, &settings).await?;
            let home = Home::open(directory, settings, storage, lock).await?;
            drop(owner);
            let outcome = work(&home.space.system()).await;
            home.audit.flush().await;
            outcome
        }
    }
}
