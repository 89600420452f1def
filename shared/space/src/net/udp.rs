//! A dialer's UDP socket.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use nix::sys::socket::{setsockopt, sockopt};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Endpoint, EndpointConfig, Runtime, TokioRuntime, UdpPoller};

/// A socket without generic receive offload (GRO), which receives each datagram by itself. With
/// GRO, quinn clears 3 MiB of buffer for every endpoint, and each connection that we dial has its
/// own.
#[derive(Debug)]
struct NoGroSocket(Arc<dyn AsyncUdpSocket>);

pub(super) fn dialing_endpoint(local: SocketAddr) -> io::Result<Endpoint> {
    let socket = UdpSocket::bind(local)?;
    let mut wrapped = TokioRuntime.wrap_udp_socket(socket.try_clone()?)?;
    if setsockopt(&socket, sockopt::UdpGroSegment, &false).is_ok() {
        wrapped = Arc::new(NoGroSocket(wrapped));
    }
    let runtime = Arc::new(TokioRuntime);
    Endpoint::new_with_abstract_socket(EndpointConfig::default(), None, wrapped, runtime)
}

impl AsyncUdpSocket for NoGroSocket {
    fn max_receive_segments(&self) -> usize {
        1
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}
