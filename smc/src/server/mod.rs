//! `smc serve`: opens the database, puts the parts together, and runs them until it is told to
//! stop.

pub(crate) mod database;
pub(crate) mod default_policy;
pub(crate) mod folder;
pub(crate) mod folder_owner;
pub(crate) mod nodes;
pub(crate) mod open_space;
mod socket;

use std::fs::File;
use std::path::Path;

use anyhow::bail;
use console::{Access, LogFormat};
use space::net::{AdminSocket, Listener};
use space::service::{self, Lifetimes};
use space::{Space, Storage};

use self::folder_owner::AsFolderOwner;
use self::open_space::OpenSpace;
use crate::configuration::{self, prune_history};
use crate::deployment::{Inbox, serve_deployments, start_fleet};
use crate::identity::{AuthEndpoint, Authentication, Keys, WorkerAuthentication, renew_keys};
use crate::model::aspects::DatabasePathGuard;
use crate::model::tasks::Tasks;
use crate::settings::Settings;
use crate::{exporters, monitoring};

/// Why an active node stopped serving.
enum Ended {
    /// It was told to stop.
    Stopped,
    /// It lost its place as the active node, for this reason.
    Deposed(space::Error),
}

pub(crate) async fn serve(directory: &Path) -> anyhow::Result<()> {
    let owner = AsFolderOwner::of(directory)?;
    let settings = Settings::read(directory)?;
    console::start_logging("info", settings.log == LogFormat::Json);

    let mut stop = std::pin::pin!(console::stop_signal()?);
    let _serving = database::lock_serving(directory).await?;

    if settings.database.is_some() {
        // Try the ports now: a takeover is too late to learn that they are another node's. They
        // are closed again, since a standby must not answer peers.
        socket::bind(&settings)?;
        exporters::bind(&settings).await?;
    }

    let (storage, lock) = tokio::select! {
        () = &mut stop => return Ok(()),
        elected = become_active(directory, &settings) => elected?,
    };

    let opened = OpenSpace::open(directory, settings, storage, lock).await?;
    match run_active(directory, &opened, stop).await? {
        Ended::Stopped => Ok(()),
        Ended::Deposed(why) => {
            tracing::warn!("{why}; starting again as a standby");
            drop(owner);

            // A new process holds nothing from the time when this one was active.
            Err(console::start_again())
        }
    }
}

/// Opens the database and locks the folder. With PostgreSQL, this stands by until no other node is
/// active.
async fn become_active(directory: &Path, settings: &Settings) -> anyhow::Result<(Storage, File)> {
    if settings.database.is_some() {
        // A standby must not hold the folder's lock, for which local commands would wait.
        let storage = database::open(directory, settings).await?;
        let lock = Access::for_daemon(directory).await?;
        return Ok((storage, lock));
    }

    let lock = Access::for_daemon(directory).await?;
    let storage = database::open(directory, settings).await?;

    Ok((storage, lock))
}

/// Serves as the active node.
async fn run_active(
    directory: &Path,
    opened: &OpenSpace,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Ended> {
    let OpenSpace {
        space,
        settings,
        audit,
        ..
    } = opened;

    let keys = Keys::load(space)?;
    let socket = socket::bind(settings)?;
    space.add_aspect(WorkerAuthentication);
    space.add_aspect(Authentication::new(settings));

    let mut tasks = Tasks::new();
    let inbox = start_tasks(directory, space, settings, &mut tasks).await?;

    let note_host = move |firewall| inbox.note_host(firewall);
    let auth_endpoint = AuthEndpoint::new(space, settings, audit.clone(), note_host);
    let certificate = keys.server_certificate(settings.certificates.server_lifetime.0)?;
    let _admin_socket = AdminSocket::start(space, &Access::socket_folder(directory))?;
    let listener = Listener::start(space, socket, &keys.ca_pem, certificate, auth_endpoint)?;
    tracing::info!(
        "listening on UDP {}, as {}",
        listener.address()?,
        settings.address
    );

    let ended = tokio::select! {
        biased;
        () = stop => Ended::Stopped,
        why = space.deposed() => Ended::Deposed(why),
        () = renew_keys(space, &listener, settings) => Ended::Stopped,
        Some(failure) = tasks.join_next() => bail!("a part of the server failed: {}", failure?),
    };

    tracing::info!("stopping");
    tasks.shutdown().await;
    listener.close().await;

    if matches!(ended, Ended::Stopped) {
        audit.flush().await;
    }

    Ok(ended)
}

/// Starts the services and all that runs beside them. Returns the inbox of the fleet's task.
async fn start_tasks(
    directory: &Path,
    space: &Space,
    settings: &Settings,
    tasks: &mut Tasks,
) -> anyhow::Result<Inbox> {
    let broker = service::broker(space, Lifetimes::default()).await?;
    tasks.spawn(async {
        broker.await;
        space::Error::new(space::ErrorKind::Other, "the request broker has ended")
    });
    exporters::start(space, settings, tasks).await?;

    let probe = database::probe(directory, settings)?;
    if let Some(probe) = &probe
        && let Ok(Some([smc, database])) = probe.reach().await
    {
        space.add_aspect(DatabasePathGuard { smc, database });
    }

    let system = space.system();
    let inbox = start_fleet(space, settings, probe, tasks).await?;
    monitoring::start_background_tasks(space, settings, tasks)?;
    tasks.spawn(prune_history(system.clone(), settings.history.max_kib));

    if !settings.workers_only {
        tasks.spawn(configuration::serve(&system).await?);
    }
    tasks.spawn(serve_deployments(&system).await?);
    tasks.spawn(monitoring::serve(&system).await?);

    Ok(inbox)
}
