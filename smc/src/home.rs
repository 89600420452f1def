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
use crate::records::Server;
use crate::settings::{self, Settings};
use crate::{shipped, store};

const DATABASE: &str = "smc.db";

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
        c::FIREWALLS, c::GROUPS, c::HITS, c::IDS, c::JOIN_TOKENS, c::KEYS, c::LISTS, c::OBJECTS,
        c::ORGANISATIONS, c::REVISIONS, c::RULE_SETS, c::SERVER, c::SOURCES, c::STATUS, c::USERS,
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
    let template = Settings::template(address);
    let settings = Settings::parse("--address", &template)?;
    DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    let lock = Access::for_daemon(directory).await?;
    if directory.join(settings::FILE).exists() {
        bail!("{} already holds an SMC; nothing was changed", directory.display());
    }
    let home = Home::with_settings(directory, settings, lock).await?;
    let system = home.space.system();
    let ca_pem = store::atomically(&system, |system| async move {
        // A database that is already here has keys, and is refused by this.
        let keys = Keys::generate()?;
        store::add(&system, &keys).await?;
        store::add(
            &system,
            &Server { addresses: vec![address.to_owned()], ca_pem: keys.ca_pem.clone() },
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
        .with_context(|| format!("cannot set up {}", directory.join(DATABASE).display()))?;
    home.audit.flush().await;
    write_ca(directory, &ca_pem)?;
    Ok(text::write_private(&directory.join(settings::FILE), template.as_bytes())?)
}

pub(crate) fn write_ca(directory: &Path, ca_pem: &str) -> anyhow::Result<()> {
    let path = directory.join("ca.pem");
    text::write_private(&path, ca_pem.as_bytes())?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
}

impl Home {
    pub(crate) async fn open(
        directory: &Path,
        settings: Settings,
        lock: File,
    ) -> anyhow::Result<Self> {
        if !directory.join(DATABASE).exists() {
            bail!(
                "{} is missing; bring it back with `smc restore`",
                directory.join(DATABASE).display()
            );
        }
        let home = Self::with_settings(directory, settings, lock).await?;
        let (addresses, policy) = (vec![home.settings.address.clone()], shipped::default_policy()?);
        let system = home.space.system();
        let report = store::atomically(&system, |system| async move {
            let stored: Option<Server> = store::get(&system, Server::KEY).await?;
            if let Some(server) = stored.filter(|server| server.addresses != addresses) {
                store::put(&system, &[Server { addresses, ..server }]).await?;
            }
            shipped::upgrade(&system, &policy).await
        });
        report.await?.iter().for_each(|step| tracing::warn!("upgrade: {step}"));
        Ok(home)
    }

    async fn with_settings(
        directory: &Path,
        settings: Settings,
        lock: File,
    ) -> anyhow::Result<Self> {
        let space = Space::builder().storage(Storage::sqlite(&directory.join(DATABASE))?).open()?;
        for spec in containers() {
            space.ensure_container(spec).await?;
        }
        let audit = guard::install(&space, &settings);
        Ok(Self { space, settings, audit, _lock: lock })
    }
}

/// Runs local administration as `localAccess: system`: through the server if it runs, else directly.
pub(crate) async fn administer<T>(
    directory: &Path,
    work: impl AsyncFnOnce(&Handle) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let settings = Settings::read(directory)?;
    match Access::to(directory).await? {
        Access::Running(link) => work(&link.handle()).await,
        Access::Exclusive(lock) => {
            let home = Home::open(directory, settings, lock).await?;
            let outcome = work(&home.space.system()).await;
            home.audit.flush().await;
            outcome
        }
    }
}
