//! The calling side of a connection.

use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, ConnectionError, Endpoint, VarInt};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::quic;
use super::socket_path::SocketPath;
use super::wire::{ACCESS_ENDED, Call, Envelope, Stream, Verdict, connection_lost, millis};
use crate::handle::Route;
use crate::limits::MAX_FRAME_BYTES;
use crate::session::unauthenticated;
use crate::time::sleep;
use crate::{Attributes, Entries, Error, ErrorKind, Handle, Result, Transaction};

/// How long a peer may take to answer, beyond what the operation itself may block.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a connection stays open for a cancelled take to hand its entries back.
const UNDO_TAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to another space. It closes when its last clone and handle are dropped.
#[derive(Clone)]
pub struct Link(Arc<Inner>);

struct Inner {
    transport: Transport,
    attributes: Attributes,
    /// Has a receiver for each cancelled take whose entries are still on their way back.
    undoing_takes: watch::Sender<()>,
}

pub(super) enum Transport {
    /// With the endpoint, if the connection has one to itself.
    Quic(Connection, Option<Endpoint>),
    Unix(SocketPath),
}

impl Link {
    pub(super) fn new(transport: Transport, attributes: Attributes) -> Self {
        Self(Arc::new(Inner {
            transport,
            attributes,
            undoing_takes: watch::Sender::new(()),
        }))
    }

    /// A handle for the space at the other end.
    pub fn handle(&self) -> Handle {
        Handle::new(Route::Remote(self.clone(), None))
    }

    /// The attributes that the listener authenticated us with. Empty on the listener's own side,
    /// and over the administration socket.
    pub fn attributes(&self) -> &Attributes {
        &self.0.attributes
    }

    /// Whether the connection has ended. A link to the administration socket never does.
    pub fn is_closed(&self) -> bool {
        self.connection()
            .is_some_and(|connection| connection.close_reason().is_some())
    }

    /// Waits for the connection to end, and says why it did.
    pub async fn closed(&self) -> Error {
        match self.connection() {
            Some(connection) => connection_error(connection.closed().await),
            None => std::future::pending().await,
        }
    }

    /// Ends the connection once cancelled takes have handed their entries back, and gives the peer
    /// a moment to hear of it.
    pub async fn close(&self) {
        tokio::time::timeout(UNDO_TAKE_TIMEOUT, self.0.undoing_takes.closed())
            .await
            .ok();
        self.0.close_connection();

        if let Transport::Quic(_, Some(endpoint)) = &self.0.transport {
            // The close is sent at once; the rest of QUIC's draining period is not worth the wait.
            tokio::time::timeout(Duration::from_millis(5), endpoint.wait_idle())
                .await
                .ok();
        }
    }

    fn connection(&self) -> Option<&Connection> {
        match &self.0.transport {
            Transport::Quic(connection, _) => Some(connection),
            Transport::Unix(_) => None,
        }
    }

    /// Makes a call that has one answer and does not block.
    pub(crate) async fn ask<T: DeserializeOwned>(&self, envelope: Envelope) -> Result<T> {
        let (_, answer) = self.exchange(&envelope, Some(Duration::ZERO)).await?;
        Ok(answer)
    }

    pub(crate) async fn operate(&self, envelope: Envelope) -> Result<Entries> {
        /// How often to repeat a take that we were too slow to accept, and that has so changed
        /// nothing.
        const TAKE_RETRIES: usize = 2;

        let Call::Operate(operate) = &envelope.call else {
            return self.ask(envelope).await;
        };

        let mut retries = TAKE_RETRIES;
        loop {
            let (stream, entries): (_, Entries) =
                self.exchange(&envelope, operate.timeout().0).await?;
            if entries.is_empty() || !operate.needs_acceptance() {
                return Ok(entries);
            }

            match self.accept(stream, entries).await {
                Err(error) if error.kind() == ErrorKind::RolledBack && retries > 0 => retries -= 1,
                outcome => return outcome,
            }
        }
    }

    /// Accepts the entries that a take offers, and waits for the peer to confirm their removal.
    async fn accept(&self, stream: Stream, entries: Entries) -> Result<Entries> {
        let mut accepted = AcceptedTake {
            link: self,
            stream: Some(stream),
        };

        let confirmed = match &mut accepted.stream {
            Some(stream) => self.send_verdict(stream, Verdict::Accept).await,
            None => Ok(()),
        };

        match confirmed {
            Ok(()) => {
                accepted.stream = None;
                Ok(entries)
            }
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::RolledBack | ErrorKind::Storage | ErrorKind::Busy
                ) =>
            {
                Err(error)
            }
            Err(error) => {
                Err(error.with_in_doubt(entries.into_iter().map(Arc::unwrap_or_clone).collect()))
            }
        }
    }

    pub(crate) async fn begin(&self, timeout: Duration) -> Result<Transaction> {
        let envelope = Envelope {
            call: Call::Begin {
                timeout_ms: millis(timeout),
            },
            context: Attributes::new(),
            delegated: None,
        };

        let (stream, number) = self.exchange(&envelope, Some(Duration::ZERO)).await?;
        Ok(Transaction::remote(self.clone(), number, stream))
    }

    /// Sends a call on a new stream, and reads its first answer. `blocks_for` is None for ever.
    async fn exchange<T: DeserializeOwned>(
        &self,
        envelope: &Envelope,
        blocks_for: Option<Duration>,
    ) -> Result<(Stream, T)> {
        let open = async {
            match &self.0.transport {
                Transport::Quic(connection, _) => connection
                    .open_bi()
                    .await
                    .map(Stream::new)
                    .map_err(connection_error),
                Transport::Unix(path) => path.connect().await,
            }
        };

        let Ok(opened) = tokio::time::timeout(ANSWER_TIMEOUT, open).await else {
            return Err(Error::busy(
                "too many operations are open on this connection",
            ));
        };
        let mut stream = opened?;

        let sent = stream.send(envelope).await;
        let answer = self.answer(&mut stream, sent.map(drop), blocks_for).await?;
        Ok((stream, answer))
    }

    /// Ends a take or a transaction, and waits for the peer to confirm it.
    pub(crate) async fn send_verdict(&self, stream: &mut Stream, verdict: Verdict) -> Result<()> {
        let sent = stream.send_verdict(verdict).await;
        self.answer(stream, sent, Some(Duration::ZERO)).await
    }

    /// Reads an answer, even if the call could not be sent whole: a peer that refuses a message
    /// stops reading it, and says why.
    async fn answer<T: DeserializeOwned>(
        &self,
        stream: &mut Stream,
        sent: Result<()>,
        blocks_for: Option<Duration>,
    ) -> Result<T> {
        let deadline = match &sent {
            Ok(()) => blocks_for.and_then(|time| time.checked_add(ANSWER_TIMEOUT)),
            Err(error) if error.kind() == ErrorKind::Unreachable => Some(Duration::from_secs(1)),
            Err(error) => return Err(error.clone()),
        };

        let length = tokio::select! {
            length = stream.receive_length(MAX_FRAME_BYTES) => length,
            () = sleep(deadline) => Err(connection_lost("the peer does not answer")),
        };

        let answer = match length {
            Ok(length) => stream.receive_body::<Result<T>>(length).await,
            Err(error) => Err(error),
        };

        answer.map_err(|error| {
            self.connection()
                .and_then(Connection::close_reason)
                .map_or(error, connection_error)
        })?
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Inner {
    fn close_connection(&self) {
        if let Transport::Quic(connection, _) = &self.transport {
            connection.close(VarInt::from_u32(0), b"");
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.close_connection();
    }
}

/// A take that we have accepted. If its caller leaves before the confirmation, we hand it back.
struct AcceptedTake<'a> {
    link: &'a Link,
    stream: Option<Stream>,
}

impl Drop for AcceptedTake<'_> {
    fn drop(&mut self) {
        let Some(mut stream) = self.stream.take() else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };

        // Closing discards what is still on its way, so the link stays until the peer has heard.
        let keeps_open = (self.link.clone(), self.link.0.undoing_takes.subscribe());
        runtime.spawn(tokio::time::timeout(UNDO_TAKE_TIMEOUT, async move {
            stream.send_verdict(Verdict::Decline).await.ok();
            while stream.next_byte().await.is_some() {}
            drop(keeps_open);
        }));
    }
}

/// Why a QUIC connection has ended, as an error of ours.
pub(super) fn connection_error(error: ConnectionError) -> Error {
    match error {
        ConnectionError::ApplicationClosed(close)
            if close.error_code == VarInt::from_u32(ACCESS_ENDED) =>
        {
            unauthenticated(text::printable(&String::from_utf8_lossy(&close.reason)))
        }
        other => connection_lost(text::printable(&other.to_string()))
            .with_detail(quic::detail_of(&other)),
    }
}
