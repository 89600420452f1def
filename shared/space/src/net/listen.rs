//! Accepting connections.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, Endpoint, Incoming, TokioRuntime, VarInt};
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::link::{Link, Transport, describe};
use super::quic::{self, Certified};
use super::serve::serve;
use super::wire::{Hello, MAX_HELLO_BYTES, Stream, Welcome};
use crate::session::{Session, unauthenticated};
use crate::{Attributes, Credential, Error, Result, Space};

/// Connections that have not yet authenticated. Past half of this, a newcomer must first prove
/// its address; past all of it, it is ignored and its retransmission finds a place.
const MAX_STRANGERS: usize = 1024;
const STRANGER_TIME: Duration = Duration::from_secs(20);

/// The application's part in accepting peers.
pub trait Gate: Send + Sync + 'static {
    /// Answers a peer that has not authenticated: a login, say.
    fn answer(
        &self,
        _question: Value,
        _from: SocketAddr,
    ) -> impl Future<Output = Result<Value>> + Send {
        async { Err(unauthenticated("this space answers nothing without a credential")) }
    }

    /// A peer that hosts a space has connected, and is mounted under its `userId`.
    fn joined(&self, _user_id: &str, _link: &Link) {}

    /// That peer is gone, and has not connected again.
    fn left(&self, _user_id: &str) {}
}

impl Gate for () {}

/// Serves a space on a UDP port, until it is dropped.
pub struct Listener(Endpoint);

impl Listener {
    /// `own` must bear [`SERVER_NAME`](super::SERVER_NAME). Client certificates must come from `ca_pem`.
    pub fn start(
        space: &Space,
        socket: UdpSocket,
        ca_pem: &str,
        own: Certified,
        gate: impl Gate,
    ) -> Result<Self> {
        let (config, server) = quic::server(ca_pem, own)?;
        let endpoint = Endpoint::new(config, Some(server), socket, Arc::new(TokioRuntime))
            .map_err(Error::unreachable)?;
        tokio::spawn(accept(endpoint.clone(), space.clone(), Arc::new(gate)));
        Ok(Self(endpoint))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        self.0.local_addr().map_err(Error::unreachable)
    }

    /// Ends every connection, and gives the peers a moment to hear of it.
    pub async fn close(self) {
        let endpoint = self.0.clone();
        drop(self);
        timeout(Duration::from_secs(1), endpoint.wait_idle()).await.ok();
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close(VarInt::from_u32(0), b"the server is stopping");
    }
}

async fn accept(endpoint: Endpoint, space: Space, gate: Arc<impl Gate>) {
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    while let Some(incoming) = endpoint.accept().await {
        if strangers.available_permits() < MAX_STRANGERS / 2 && !incoming.remote_address_validated()
        {
            incoming.retry().ok();
        } else if let Ok(place) = strangers.clone().try_acquire_owned() {
            tokio::spawn(attend(incoming, place, space.clone(), gate.clone()));
        } else {
            incoming.ignore();
        }
    }
}

async fn attend(
    incoming: Incoming,
    place: OwnedSemaphorePermit,
    space: Space,
    gate: Arc<impl Gate>,
) {
    let from = incoming.remote_address();
    let entered = timeout(STRANGER_TIME, Box::pin(receive(incoming, &space, &*gate))).await;
    drop(place);
    let (connection, session, hosts_space) = match entered {
        Ok(Ok(Some(entered))) => entered,
        Ok(Err(error)) => return tracing::debug!(%from, %error, "connection refused"),
        Ok(Ok(None)) | Err(_) => return,
    };
    if !hosts_space {
        return serve(space, session, connection).await;
    }
    let (user_id, link) = (
        session.user_id.clone(),
        Link::new(Transport::Quic(connection.clone(), None), Attributes::new()),
    );
    if let Some(earlier) = space.mount(&user_id, link.clone()) {
        earlier.close().await;
    }
    gate.joined(&user_id, &link);
    serve(space.clone(), session, connection).await;
    let was_current = {
        let mut peers = space.0.peers.lock();
        peers.get(&user_id) == Some(&link) && peers.remove(&user_id).is_some()
    };
    if was_current {
        gate.left(&user_id);
    }
}

/// Handles the hello. Returns the session, unless the peer only had a question for the gate.
async fn receive(
    incoming: Incoming,
    space: &Space,
    gate: &impl Gate,
) -> Result<Option<(Connection, Arc<Session>, bool)>> {
    let connection = incoming.await.map_err(describe)?;
    let mut stream = Stream::new(connection.accept_bi().await.map_err(describe)?);
    let last_word = match stream.receive(MAX_HELLO_BYTES).await {
        Ok(Hello::Gate(question)) => gate.answer(question, connection.remote_address()).await,
        Ok(Hello::Enter { token, hosts_space }) => {
            let credential = token
                .map(Credential::Token)
                .or_else(|| quic::peer_certificate(&connection).map(Credential::Certificate));
            match credential
                .ok_or_else(|| unauthenticated("you are not logged in"))
                .and_then(|credential| space.admit(credential))
            {
                Ok(session) => {
                    quic::widen(&connection);
                    stream
                        .send(&Ok::<_, Error>(Welcome {
                            attributes: session.identity.attributes.clone(),
                        }))
                        .await?;
                    return Ok(Some((connection, session, hosts_space)));
                }
                Err(error) => Err(error),
            }
        }
        Err(error) => Err(error),
    };
    stream.send(&last_word).await?;
    // Closing first could discard the answer.
    timeout(Duration::from_secs(3), stream.next_signal()).await.ok();
    last_word.map(|_| None)
}
