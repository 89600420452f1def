//! Accepting connections.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, Endpoint, Incoming, TokioRuntime, VarInt};
use serde_json::Value;
use tokio::time::timeout;

use super::link::{Link, Transport, connection_error};
use super::quic::{self, Certified};
use super::registry::Registration;
use super::serve::serve;
use super::wire::{Hello, HelloReply, MAX_HELLO_BYTES, Stream};
use crate::session::{Session, unauthenticated};
use crate::{Attributes, Credential, Error, Result, Space};

/// Connections that have not yet authenticated. Past half of this, a new peer must first prove its
/// address. Past all of it, it is ignored until a retransmission finds a free slot.
const MAX_PENDING: usize = 1024;
/// Unauthenticated connections from one address, once half of [`MAX_PENDING`] is in use.
const MAX_PENDING_PER_ADDRESS: usize = 256;
/// Open connections of all kinds. More are refused.
const MAX_CONNECTIONS: usize = 100_000;
/// The socket's receive buffer, which holds the first packets of a fleet that reconnects at once.
/// The kernel may grant less.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// How long a peer has for its handshake and hello together.
const AUTHENTICATION_TIMEOUT: Duration = Duration::from_secs(20);

/// The application's hooks in a [`Listener`]: it answers questions that come before authentication,
/// and hears of peers that host a space. `()` refuses every question.
pub trait Gate: Send + Sync + 'static {
    /// Answers a question, such as a login, from a peer that has not authenticated. The question
    /// and the answer may each have 16 KiB.
    fn answer(
        &self,
        _question: Value,
        _from: SocketAddr,
    ) -> impl Future<Output = Result<Value>> + Send {
        async {
            Err(unauthenticated(
                "this space answers nothing without a credential",
            ))
        }
    }

    /// As [`Gate::answer`], for a peer whose certificate (in DER) TLS has just checked.
    fn answer_certified(
        &self,
        question: Value,
        from: SocketAddr,
        _certificate: Vec<u8>,
    ) -> impl Future<Output = Result<Value>> + Send {
        self.answer(question, from)
    }

    /// Called when a peer that hosts a space has connected, and is mounted under its `userId`.
    fn joined(&self, _user_id: &str, _link: &Link) {}

    /// Called when such a peer's connection has ended, unless it has connected again already.
    fn left(&self, _user_id: &str) {}
}

impl Gate for () {}

/// Serves a space on a UDP port, until it is dropped.
pub struct Listener(Endpoint);

impl Listener {
    /// Starts to serve `space` on `socket`. Must be called within a Tokio runtime.
    ///
    /// `own` must bear [`SERVER_NAME`](super::SERVER_NAME). Client certificates must come from
    /// `ca_pem`.
    pub fn start(
        space: &Space,
        socket: UdpSocket,
        ca_pem: &str,
        own: Certified,
        gate: impl Gate,
    ) -> Result<Self> {
        let (config, server) = quic::server(ca_pem, own)?;
        socket2::SockRef::from(&socket)
            .set_recv_buffer_size(SOCKET_BUFFER_BYTES)
            .ok();

        let endpoint = Endpoint::new(config, Some(server), socket, Arc::new(TokioRuntime))
            .map_err(Error::unreachable)?;
        tokio::spawn(accept(endpoint.clone(), space.clone(), Arc::new(gate)));
        Ok(Self(endpoint))
    }

    /// The address that the socket is bound to.
    pub fn address(&self) -> Result<SocketAddr> {
        self.0.local_addr().map_err(Error::unreachable)
    }

    /// Uses another certificate and CA for new connections. Open ones go on as they are.
    pub fn renew(&self, ca_pem: &str, own: Certified) -> Result<()> {
        let (_, server) = quic::server(ca_pem, own)?;
        self.0.set_server_config(Some(server));
        Ok(())
    }

    /// Ends every connection, and gives the peers a moment to hear of it.
    pub async fn close(self) {
        let endpoint = self.0.clone();
        drop(self);
        timeout(Duration::from_secs(1), endpoint.wait_idle())
            .await
            .ok();
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close(VarInt::from_u32(0), b"the server is stopping");
    }
}

async fn accept(endpoint: Endpoint, space: Space, gate: Arc<impl Gate>) {
    let pending_peers = Arc::new(Mutex::new(PendingPeers::default()));
    while let Some(incoming) = endpoint.accept().await {
        let address = incoming.remote_address().ip();
        let (all, own) = pending_peers.lock().counts(address);
        let crowded = all >= MAX_PENDING / 2;
        if endpoint.open_connections() >= MAX_CONNECTIONS {
            incoming.refuse();
        } else if crowded && !incoming.remote_address_validated() {
            incoming.retry().ok();
        } else if all >= MAX_PENDING || (crowded && own >= MAX_PENDING_PER_ADDRESS) {
            incoming.ignore();
        } else {
            let slot = PendingSlot::new(&pending_peers, address);
            tokio::spawn(handle_connection(
                Box::new(incoming),
                slot,
                space.clone(),
                gate.clone(),
            ));
        }
    }
}

/// Counts the connections that have not yet authenticated.
#[derive(Default)]
struct PendingPeers {
    all: usize,
    by_address: HashMap<IpAddr, usize>,
}

impl PendingPeers {
    /// How many there are in all, and how many from this address.
    fn counts(&self, address: IpAddr) -> (usize, usize) {
        (
            self.all,
            self.by_address.get(&address).copied().unwrap_or(0),
        )
    }
}

/// Counts a connection as unauthenticated until it is dropped.
struct PendingSlot {
    peers: Arc<Mutex<PendingPeers>>,
    address: IpAddr,
}

impl PendingSlot {
    fn new(peers: &Arc<Mutex<PendingPeers>>, address: IpAddr) -> Self {
        let mut counts = peers.lock();
        counts.all += 1;
        *counts.by_address.entry(address).or_default() += 1;

        Self {
            peers: peers.clone(),
            address,
        }
    }
}

impl Drop for PendingSlot {
    fn drop(&mut self) {
        let mut counts = self.peers.lock();
        counts.all -= 1;
        if let Some(count @ 2..) = counts.by_address.remove(&self.address) {
            counts.by_address.insert(self.address, count - 1);
        }
    }
}

/// A peer that has authenticated.
struct Peer {
    connection: Connection,
    session: Arc<Session>,
    hosts_space: bool,
}

/// Sees one connection through, from its handshake to its end.
async fn handle_connection(
    incoming: Box<Incoming>,
    slot: PendingSlot,
    space: Space,
    gate: Arc<impl Gate>,
) {
    let from = incoming.remote_address();
    // Boxed, so that an open connection does not keep the handshake's memory.
    let hello = Box::pin(handle_hello(*incoming, &space, &*gate));
    let outcome = timeout(AUTHENTICATION_TIMEOUT, hello).await;
    drop(slot);

    let Peer {
        connection,
        session,
        hosts_space,
    } = match outcome {
        Ok(Ok(Some(peer))) => peer,
        Ok(Err(error)) => return tracing::debug!(%from, %error, "connection refused"),
        Ok(Ok(None)) | Err(_) => return,
    };

    let _registration = Registration::new(&space, &session, &connection);
    if !hosts_space {
        return serve(space, session, connection).await;
    }

    let user_id = session.user_id.clone();
    let link = Link::new(Transport::Quic(connection.clone(), None), Attributes::new());
    if let Some(earlier) = space.mount(&user_id, link.clone()) {
        earlier.close().await;
    }

    gate.joined(&user_id, &link);
    serve(space.clone(), session, connection).await;
    if unmount(&space, &user_id, &link) {
        gate.left(&user_id);
    }
}

/// Frees the name, unless a newer link has it by now. Returns whether it did.
fn unmount(space: &Space, name: &str, link: &Link) -> bool {
    let mut peers = space.0.peers.lock();
    let is_current = peers.get(name) == Some(link);
    if is_current {
        peers.remove(name);
    }
    is_current
}

/// Completes the handshake and answers the hello. Returns `None` for a peer that only had a
/// question for the gate.
async fn handle_hello(incoming: Incoming, space: &Space, gate: &impl Gate) -> Result<Option<Peer>> {
    let connection = incoming.await.map_err(connection_error)?;
    let mut stream = Stream::new(connection.accept_bi().await.map_err(connection_error)?);

    let reply = match stream.receive(MAX_HELLO_BYTES).await {
        Ok(Hello::Gate(question)) => ask_gate(gate, question, &connection).await,
        Ok(Hello::Enter {
            token: Some(_),
            hosts_space: true,
        }) => Err(unauthenticated(
            "a peer that hosts a space enters with its certificate",
        )),
        Ok(Hello::Enter { token, hosts_space }) => match authenticate(space, token, &connection) {
            Ok(session) => {
                quic::raise_limits(&connection);
                let attributes = session.identity.attributes.clone();
                stream
                    .send(&Ok::<_, Error>(HelloReply { attributes }))
                    .await?;
                return Ok(Some(Peer {
                    connection,
                    session,
                    hosts_space,
                }));
            }
            Err(error) => Err(error),
        },
        Err(error) => Err(error),
    };
    stream.send(&reply).await?;

    // Closing first could discard the reply.
    timeout(Duration::from_secs(3), stream.next_byte())
        .await
        .ok();
    reply.map(|_| None)
}

async fn ask_gate(gate: &impl Gate, question: Value, connection: &Connection) -> Result<Value> {
    let from = connection.remote_address();
    match quic::peer_certificate(connection) {
        Some(certificate) => gate.answer_certified(question, from, certificate).await,
        None => gate.answer(question, from).await,
    }
}

/// Opens a session for the token, or without one for the peer's certificate.
fn authenticate(
    space: &Space,
    token: Option<String>,
    connection: &Connection,
) -> Result<Arc<Session>> {
    let credential = token
        .map(Credential::Token)
        .or_else(|| quic::peer_certificate(connection).map(Credential::Certificate))
        .ok_or_else(|| unauthenticated("you are not logged in"))?;
    space.open_session(credential)
}
