//! The wire protocol: JSON in frames, each after its length as four big-endian bytes.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::prescan::prescan;
use crate::limits::MAX_FRAME_BYTES;
use crate::{
    Attributes, ContainerSpec, Context, Entries, Error, Operation, OperationKind, Query, Question,
    Result, Timeout,
};

pub(super) const ALPN: &[u8] = b"space/1";
/// The largest hello or reply to one. It is all that a peer can make us hold before it has
/// authenticated.
pub(super) const MAX_HELLO_BYTES: u32 = 16 << 10;

/// From this size on, parsing a message takes long enough to hold other tasks up.
const LARGE_MESSAGE_BYTES: usize = 1 << 20;

/// The QUIC close code whose reason says why the peer's access has ended.
pub(super) const ACCESS_ENDED: u32 = 1;

/// The one byte with which a caller ends a take or a transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Verdict {
    /// Keep what a take offered, or commit a transaction.
    Accept = b'y',
    /// Undo it.
    Decline = b'n',
}

/// Names a transaction on one connection. Only the space that runs it knows its id.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct TransactionNumber(pub(super) u64);

/// The first frame of a connection.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Hello {
    /// Authenticates with the token, or without one with the dialer's certificate. Answered with a
    /// [`HelloReply`].
    Enter {
        token: Option<String>,
        hosts_space: bool,
    },
    /// One question to the application before authentication, such as a login.
    Gate(Value),
}

#[derive(Serialize, Deserialize)]
pub(super) struct HelloReply {
    pub(super) attributes: Attributes,
}

/// The first frame of a stream. The answer is `{"Ok": ...}` or `{"Err": ...}`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) call: Call,
    #[serde(default)]
    pub(crate) context: Attributes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) delegated: Option<Attributes>,
}

/// What a stream asks for.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    /// Answered with the entries selected. A take outside a transaction that finds any goes on:
    /// the caller accepts them, and a second answer confirms that they are removed.
    Operate(Operate),
    /// Answered with the transaction's number. The caller ends it by accepting or declining.
    Begin {
        timeout_ms: u64,
    },
    Containers,
    Create(ContainerSpec),
    Delete(String),
    Explain(Box<Question>),
}

/// An operation on a container, as it is sent.
#[derive(Serialize, Deserialize)]
pub(crate) struct Operate {
    pub(crate) kind: OperationKind,
    pub(crate) container: String,
    #[serde(default = "Query::all")]
    pub(crate) query: Query,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) entries: Entries,
    /// None is forever.
    timeout_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) transaction: Option<TransactionNumber>,
}

impl Operate {
    pub(crate) fn new(
        kind: OperationKind,
        container: &str,
        query: Query,
        entries: Entries,
        timeout: Timeout,
    ) -> Self {
        Self {
            kind,
            container: container.to_owned(),
            query,
            entries,
            timeout_ms: timeout.0.map(millis),
            transaction: None,
        }
    }

    pub(crate) fn within(self, transaction: TransactionNumber) -> Self {
        Self {
            transaction: Some(transaction),
            ..self
        }
    }

    pub(crate) fn timeout(&self) -> Timeout {
        Timeout(self.timeout_ms.map(Duration::from_millis))
    }

    /// Whether the entries are removed only once the caller accepts them.
    pub(super) fn needs_acceptance(&self) -> bool {
        self.kind == OperationKind::Take && self.transaction.is_none()
    }

    /// The operation as the aspects and the engine see it.
    pub(crate) fn issued_by(self, context: &Context, client_context: &Attributes) -> Operation {
        let mut context = context.clone();
        context.client = client_context.clone();
        let timeout = self.timeout();

        let Self {
            kind,
            container,
            query,
            entries,
            ..
        } = self;

        let entries = entries.into_iter().map(Arc::unwrap_or_clone).collect();
        Operation {
            kind,
            container,
            query,
            entries,
            timeout,
            context,
        }
    }
}

/// Rounds up, so that a short timeout does not become zero.
pub(super) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros().div_ceil(1000)).unwrap_or(u64::MAX)
}

/// Time enough to move so many bytes over a slow link, of 64 kB a second.
pub(super) fn transfer_time(bytes: usize) -> Duration {
    Duration::from_millis(bytes as u64 / 64)
}

/// A QUIC stream or a Unix connection, which carries one call.
pub(crate) struct Stream {
    send: Box<dyn AsyncWrite + Send + Sync + Unpin>,
    receive: Box<dyn AsyncRead + Send + Sync + Unpin>,
}

impl Stream {
    pub(super) fn new(
        (send, receive): (
            impl AsyncWrite + Send + Sync + Unpin + 'static,
            impl AsyncRead + Send + Sync + Unpin + 'static,
        ),
    ) -> Self {
        Self {
            send: Box::new(send),
            receive: Box::new(receive),
        }
    }

    /// Sends a frame, and returns its size in bytes. Fails if the peer stops reading.
    pub(super) async fn send(&mut self, message: &impl Serialize) -> Result<usize> {
        let frame = frame(message)?;
        for part in frame.chunks(LARGE_MESSAGE_BYTES / 4) {
            with_stall_timeout(transfer_time(part.len()), self.send.write_all(part)).await?;
        }
        Ok(frame.len())
    }

    pub(super) async fn receive<T: DeserializeOwned>(&mut self, limit: u32) -> Result<T> {
        let length = self.receive_length(limit).await?;
        self.receive_body(length).await
    }

    pub(super) async fn receive_length(&mut self, limit: u32) -> Result<u32> {
        let length = self.receive.read_u32().await.map_err(connection_lost)?;
        if length > limit {
            Err(too_large(length as usize, limit))
        } else {
            Ok(length)
        }
    }

    pub(super) async fn receive_body<T: DeserializeOwned>(&mut self, length: u32) -> Result<T> {
        // The buffer grows with what arrives, not with what is announced.
        let mut body = Vec::with_capacity(length.min(4096) as usize);
        let mut reader = (&mut self.receive).take(length.into());
        let time = transfer_time(length as usize);
        let received = with_stall_timeout(time, reader.read_to_end(&mut body)).await?;
        if received < length as usize {
            return Err(connection_lost("it ended within a message"));
        }

        let can_block = || Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread;
        if body.len() >= LARGE_MESSAGE_BYTES && can_block() {
            tokio::task::block_in_place(|| parse(&body))
        } else {
            parse(&body)
        }
    }

    pub(super) async fn send_verdict(&mut self, verdict: Verdict) -> Result<()> {
        with_stall_timeout(Duration::ZERO, self.send.write_u8(verdict as u8)).await
    }

    /// Whether the peer's next byte is `verdict`, and comes within `time`.
    pub(super) async fn receives(&mut self, verdict: Verdict, time: Duration) -> bool {
        tokio::time::timeout(time, self.next_byte()).await == Ok(Some(verdict as u8))
    }

    /// The peer's next byte, or `None` once it has gone.
    pub(super) async fn next_byte(&mut self) -> Option<u8> {
        self.receive.read_u8().await.ok()
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    prescan(body)?;
    serde_json::from_slice(body)
        .map_err(|error| Error::invalid(format!("malformed message: {error}")))
}

fn frame(message: &impl Serialize) -> Result<Vec<u8>> {
    let mut frame = Vec::with_capacity(512);
    frame.extend([0; 4]);
    serde_json::to_writer(&mut frame, message).map_err(Error::invalid)?;
    let length = frame_length(frame.len() - 4)?;
    frame[..4].copy_from_slice(&length.to_be_bytes());
    Ok(frame)
}

pub(super) fn frame_length(bytes: usize) -> Result<u32> {
    match u32::try_from(bytes) {
        Ok(length) if length <= MAX_FRAME_BYTES => Ok(length),
        _ => Err(too_large(bytes, MAX_FRAME_BYTES)),
    }
}

async fn with_stall_timeout<T>(
    transfer: Duration,
    io: impl Future<Output = std::io::Result<T>>,
) -> Result<T> {
    let outcome = tokio::time::timeout(Duration::from_secs(30) + transfer, io).await;
    outcome
        .map_err(|_| connection_lost("it has stalled"))?
        .map_err(connection_lost)
}

fn too_large(length: usize, limit: u32) -> Error {
    Error::invalid(format!(
        "a message of {length} bytes is over the limit of {limit}"
    ))
}

pub(super) fn connection_lost(cause: impl std::fmt::Display) -> Error {
    Error::unreachable(format!("the connection is lost: {cause}"))
}
