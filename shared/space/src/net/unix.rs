//! Local administration of a running space: whoever can open its socket has internal access.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UnixListener;
use tokio::task::{AbortHandle, JoinSet};

use super::link::{Link, Transport};
use super::serve::Caller;
use super::socket_path::{SocketPath, into_stream};
use crate::{Attributes, Error, Result, Space};

/// Serves a space to local administrators, until it is dropped.
pub struct AdminSocket(AbortHandle);

impl AdminSocket {
    /// Makes `folder`, for its owner alone, and listens on a socket in it. An existing socket is
    /// replaced, so the caller must make sure that no other process listens there.
    pub fn start(space: &Space, folder: &Path) -> Result<Self> {
        let listener = bind(folder).map_err(|error| {
            Error::unreachable(format!("cannot listen in {}: {error}", folder.display()))
        })?;

        let task = tokio::spawn(accept(listener, Caller::new(space.clone(), None)));
        Ok(Self(task.abort_handle()))
    }

    /// Connects to the space that listens in `folder`.
    pub async fn connect(folder: &Path) -> Result<Link> {
        let socket = SocketPath(File::open(folder).map_err(Error::unreachable)?);
        socket.connect().await?;
        Ok(Link::new(Transport::Unix(socket), Attributes::new()))
    }
}

impl Drop for AdminSocket {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn bind(folder: &Path) -> io::Result<UnixListener> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    fs::set_permissions(folder, Permissions::from_mode(0o700))?;

    let socket = SocketPath(File::open(folder)?);
    fs::remove_file(socket.path()).ok();
    UnixListener::bind(socket.path())
}

/// Answers one call on each connection.
async fn accept(listener: UnixListener, caller: Arc<Caller>) {
    let mut streams = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                streams.spawn(caller.clone().answer(into_stream(socket)));
            }
            // Out of descriptors, most likely.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        while streams.try_join_next().is_some() {}
    }
}
