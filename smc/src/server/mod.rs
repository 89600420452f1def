//! `smc serve`: puts the parts together, and runs them until it is told to stop.

pub(crate) mod database;
pub(crate) mod default_policy;
pub(crate) mod folder_owner;
pub(crate) mod nodes;
pub(crate) mod open_space;
mod socket;

use std::path::Path;

use anyhow::bail;
use console::{Access, LogFormat};
use space::net::{AdminSocket, Listener};
use space::service::{self, Lifetimes};

use self::folder_owner::AsFolderOwner;
use self::open_space::OpenSpace;
use self::socket::bind;
use crate::configuration::{self, prune_history};
use crate::deployment::{serve_deployments, start_fleet};
use crate::identity::{AuthEndpoint, Authentication, Keys, WorkerAuthentication, renew_keys};
use crate::model::aspects::DatabasePathGuard;
use crate::model::tasks::Tasks;
use crate::settings::Settings;
use crate::{exporters, monitoring};

pub(crate) async fn serve(directory: &Path) -> anyhow::Result<()> {
    let owner = AsFolderOwner::of(directory)?;
    let settings = Settings::read(directory)?;
    console::start_logging("info", settings.log == LogFormat::Json);

    let mut stop = std::pin::pin!(console::stop_signal()?);

    // A standby has no socket open, so that peers find the active node. Nor does it keep the
    // folder's lock, for which local commands would wait.
    let _serving = database::lock_serving(directory).await?;

    if settings.database.is_some() {
        // A takeover is too late to learn that these settings were another node's.
        bind(&settings)?;
        exporters::bind(&settings).await?;
    }

    let elected = async {
        let lock = || Access::for_daemon(directory);
        anyhow::Ok(match settings.database {
            Some(_) => (database::open(directory, &settings).await?, lock().await?),
            None => {
                let lock = lock().await?;
                (database::open(directory, &settings).await?, lock)
            }
        })
    };

    let (storage, lock) = tokio::select! {
        () = &mut stop => return Ok(()),
        elected = elected => elected?,
    };

    let opened = OpenSpace::open(directory, settings, storage, lock).await?;
    let Some(why) = run_active(directory, &opened, stop).await? else {
        return Ok(());
    };

    tracing::warn!("{why}; starting again as a standby");
    drop(owner);

    // A new process holds nothing from the time when this one was active.
    Err(console::start_again())
}

/// Returns why the node was deposed, if that is what ended it.
async fn run_active(
    directory: &Path,
    opened: &OpenSpace,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Option<space::Error>> {
    let OpenSpace {
        space,
        settings,
        audit,
        ..
    } = opened;

    let system = space.system();
    let keys = Keys::load(space)?;
    let socket = bind(settings)?;
    space.add_aspect(WorkerAuthentication);
    space.add_aspect(Authentication::new(settings));

    let mut tasks = Tasks::new();
    let broker = service::broker(space, Lifetimes::default()).await?;
    tasks.spawn(async {
        broker.await;
        space::Error::new(space::ErrorKind::Other, "the request broker has ended")
    });
    exporters::start(space, settings, &mut tasks).await?;

    let remote = database::probe(directory, settings)?;
    if let Some(remote) = &remote
        && let Ok(Some(ends)) = remote.reach().await
    {
        space.add_aspect(DatabasePathGuard(ends));
    }

    let inbox = start_fleet(space, settings, remote, &mut tasks).await?;
    monitoring::start_background_tasks(space, settings, &mut tasks)?;

    tasks.spawn(prune_history(system.clone(), settings.history.max_kib));

    if !settings.workers_only {
        tasks.spawn(configuration::serve(&system).await?);
    }

    tasks.spawn(serve_deployments(&system).await?);
    tasks.spawn(monitoring::serve(&system).await?);

    let auth_endpoint = AuthEndpoint::new(space, settings, audit.clone(), move |firewall| {
        inbox.note_host(firewall)
    });
    let certificate = keys.server_certificate(settings.certificates.server_lifetime.0)?;
    let _admin_socket = AdminSocket::start(space, &Access::socket_folder(directory))?;
    let listener = Listener::start(space, socket, &keys.ca_pem, certificate, auth_endpoint)?;

    tracing::info!(
        "listening on UDP {}, as {}",
        listener.address()?,
        settings.address
    );

    let deposed = tokio::select! {
        biased;
        () = stop => None,
        why = space.deposed() => Some(why),
        () = renew_keys(space, &listener, settings) => None,
        Some(ended) = tasks.join_next() => bail!("a part of the server failed: {}", ended?),
    };

    tracing::info!("stopping");
    tasks.shutdown().await;
    listener.close().await;

    if deposed.is_none() {
        audit.flush().await;
    }

    Ok(deposed)
}
