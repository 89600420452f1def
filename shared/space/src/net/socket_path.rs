//! The address of the administration socket, and streams over it.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use tokio::net::UnixStream;

use super::wire::Stream;
use crate::{Error, Result};

/// The socket's folder, held open: a socket's own path may have only 107 bytes.
pub(super) struct SocketPath(pub(super) File);

impl SocketPath {
    pub(super) fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}/socket", self.0.as_raw_fd()).into()
    }

    pub(super) async fn connect(&self) -> Result<Stream> {
        UnixStream::connect(self.path())
            .await
            .map(into_stream)
            .map_err(Error::unreachable)
    }
}

pub(super) fn into_stream(socket: UnixStream) -> Stream {
    let (receive, send) = socket.into_split();
    Stream::new((send, receive))
}
