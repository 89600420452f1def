//! `smc serve`: puts the parts together, and runs them until it is told to stop.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;

use anyhow::{Context, bail};
use console::{Access, LogFormat};
use socket2::{Domain, Socket, Type};
use space::net::{AdminSocket, Listener};
use space::service::{self, Lifetimes};
use tokio::task::JoinSet;

use crate::guard::DatabasePath;
use crate::home::Home;
use crate::identity::{self, Authentication, Door, Keys, Workers};
use crate::owner::AsOwner;
use crate::settings::Settings;
use crate::{configuration, database, deployment, fleet, monitoring, outlets};

/// The parts that run for as long as the server does. Each ends only with an error.
pub(crate) type Parts = JoinSet<space::Error>;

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
        outlets::bind(&settings).await?;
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
    outlets::start(space, settings, &mut parts).await?;

    let remote = database::Remote::of(directory, settings)?;
    if let Some(remote) = &remote
        && let Ok(Some(ends)) = remote.reach().await
    {
        space.add_aspect(DatabasePath(ends));
    }

    let inbox = fleet::start(space, settings, remote, &mut parts).await?;
    monitoring::start_keepers(space, settings, &mut parts)?;

    parts.spawn(configuration::bound_history(
        system.clone(),
        settings.history.max_kib,
    ));

    if !settings.workers_only {
        parts.spawn(configuration::serve(&system).await?);
    }

    parts.spawn(deployment::serve(&system).await?);
    parts.spawn(monitoring::serve(&system).await?);

    let door = Door::new(space, settings, audit.clone(), inbox);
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
        () = identity::keep_fresh(space, &listener, settings) => None,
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

fn bind(settings: &Settings) -> anyhow::Result<UdpSocket> {
    let open = |address: SocketAddr| -> io::Result<UdpSocket> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&address.into())?;
        Ok(socket.into())
    };

    let port = settings.port()?;
    let on_loopback = settings
        .address
        .parse::<SocketAddr>()
        .ok()
        .filter(|address| address.ip().is_loopback());

    let bound = match settings.listen.or(on_loopback) {
        Some(address) => open(address),
        // A kernel may have no IPv6.
        None => open((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| open((Ipv4Addr::UNSPECIFIED, port).into())),
    };

    bound.with_context(|| {
        format!(
            "cannot listen on UDP port {}",
            settings.listen.map_or(port, |listen| listen.port())
        )
    })
}
