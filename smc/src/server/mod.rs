//! `smc serve`: puts the parts together, and runs them until it is told to stop.

pub(crate) mod database;
pub(crate) mod default_policy;
pub(crate) mod folder_owner;
pub(crate) mod home;
pub(crate) mod nodes;
mod socket;

use std::path::Path;

use anyhow::bail;
use console::{Access, LogFormat};
use space::net::{AdminSocket, Listener};
use space::service::{self, Lifetimes};

use self::folder_owner::AsOwner;
use self::home::Home;
use self::socket::bind;
use crate::configuration::{self, bound_history};
use crate::deployment::{serve_deployments, start_fleet};
use crate::identity::{Authentication, Door, Keys, Workers, keep_fresh};
use crate::model::aspects::DatabasePath;
use crate::model::tasks::Parts;
use crate::settings::Settings;
use crate::{exporters, monitoring};

pub(crate) async fn serve(directory: &Path) -> anyhow::Result<()> {
    let owner = AsOwner::of(directory)?;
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

    let home = Home::open(directory, settings, storage, lock).await?;
    let Some(why) = be_active(directory, &home, stop).await? else {
        return Ok(());
    };

    tracing::warn!("{why}; starting again as a standby");
    drop(owner);

    // A new process holds nothing from the time when this one was active.
    Err(console::start_again())
}

/// Returns why the node was deposed, if that is what ended it.
async fn be_active(
    directory: &Path,
    home: &Home,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Option<space::Error>> {
    let Home {
        space,
        settings,
        audit,
        ..
    } = home;

    let system = space.system();
    let keys = Keys::load(space)?;
    let socket = bind(settings)?;
    space.add_aspect(Workers);
    space.add_aspect(Authentication::new(settings));

    let mut parts = Parts::new();
    let broker = service::broker(space, Lifetimes::default()).await?;
    parts.spawn(async {
        broker.await;
        space::Error::new(space::ErrorKind::Other, "the request broker has ended")
    });
    exporters::start(space, settings, &mut parts).await?;

    let remote = database::probe(directory, settings)?;
    if let Some(remote) = &remote
        && let Ok(Some(ends)) = remote.reach().await
    {
        space.add_aspect(DatabasePath(ends));
    }

    let inbox = start_fleet(space, settings, remote, &mut parts).await?;
    monitoring::start_keepers(space, settings, &mut parts)?;

    parts.spawn(bound_history(system.clone(), settings.history.max_kib));

    if !settings.workers_only {
        parts.spawn(configuration::serve(&system).await?);
    }

    parts.spawn(serve_deployments(&system).await?);
    parts.spawn(monitoring::serve(&system).await?);

    let door = Door::new(space, settings, audit.clone(), move |firewall| {
        inbox.note_host(firewall)
    });
    let certificate = keys.server_certificate(settings.certificates.server_lifetime.0)?;
    let _admin_socket = AdminSocket::start(space, &Access::socket_folder(directory))?;
    let listener = Listener::start(space, socket, &keys.ca_pem, certificate, door)?;

    tracing::info!(
        "listening on UDP {}, as {}",
        listener.address()?,
        settings.address
    );

    let deposed = tokio::select! {
        biased;
        () = stop => None,
        why = space.deposed() => Some(why),
        () = keep_fresh(space, &listener, settings) => None,
        Some(ended) = parts.join_next() => bail!("a part of the server failed: {}", ended?),
    };

    tracing::info!("stopping");
    parts.shutdown().await;
    listener.close().await;

    if deposed.is_none() {
        audit.flush().await;
    }

    Ok(deposed)
}
