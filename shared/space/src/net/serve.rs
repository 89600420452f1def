//! The answering side of a connection.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, VarInt};
use serde::Serialize;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::quic::INITIAL_STREAMS;
use super::wire::{
    ACCESS_ENDED, Call, Envelope, Operate, Stream, TransactionNumber, Verdict, connection_lost,
    frame_length, transfer_time,
};
use crate::engine::TransactionId;
use crate::execute::PendingOperation;
use crate::limits::{MAX_BLOCKED, MAX_FRAME_BYTES};
use crate::quota::UserQuota;
use crate::session::Session;
use crate::transaction::TransactionKey;
use crate::{Attributes, Context, Entries, Error, ErrorKind, Handle, Result, Space, Transaction};

/// Open transactions on one connection.
const MAX_TRANSACTIONS: usize = 256;
/// Streams at once on one connection. However many operations are blocked and transactions open,
/// some are left for the operations that would end them.
const MAX_STREAMS: u32 = (MAX_BLOCKED + MAX_TRANSACTIONS + 256) as u32;
const MAX_TRANSACTION_TIME: Duration = Duration::from_secs(3600);
/// How long a take's entries wait for the caller to accept them, besides their time in transit. A
/// caller that died says nothing, and others cannot have the entries until this is over.
const ACCEPTANCE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long to wait for a call's length, and for a confirmed take's stream to end.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// What the streams of one caller share.
pub(super) struct Caller {
    space: Space,
    /// None for local administration.
    session: Option<Arc<Session>>,
    quota: Arc<UserQuota>,
    transactions: Mutex<OpenTransactions>,
}

/// One caller's transactions. The numbers are per caller, so that nobody can name another's.
#[derive(Default)]
struct OpenTransactions {
    last_number: u64,
    by_number: HashMap<TransactionNumber, TransactionId>,
}

impl OpenTransactions {
    fn add(&mut self, id: TransactionId) -> Result<TransactionNumber> {
        if self.by_number.len() >= MAX_TRANSACTIONS {
            return Err(Error::busy(format!(
                "{MAX_TRANSACTIONS} transactions are open on this connection"
            )));
        }

        self.last_number += 1;
        let number = TransactionNumber(self.last_number);
        self.by_number.insert(number, id);
        Ok(number)
    }

    fn id_of(&self, number: TransactionNumber) -> Result<TransactionId> {
        self.by_number
            .get(&number)
            .copied()
            .ok_or_else(Error::rolled_back)
    }
}

/// Serves a connection until it ends or its credential does.
pub(super) async fn serve(space: Space, session: Arc<Session>, connection: Connection) {
    let caller = Caller::new(space, Some(session.clone()));
    let mut streams = JoinSet::new();
    let mut allowed = INITIAL_STREAMS;
    let accept = async {
        loop {
            tokio::select! {
                stream = connection.accept_bi() => match stream {
                    Ok(stream) => drop(streams.spawn(caller.clone().answer(Stream::new(stream)))),
                    Err(_) => break,
                },
                Some(_) = streams.join_next() => {}
            }

            if allowed < MAX_STREAMS && streams.len() > allowed as usize / 2 {
                allowed = MAX_STREAMS.min(4 * allowed);
                connection.set_max_concurrent_bi_streams(allowed.into());
            }
        }
    };

    tokio::select! {
        () = accept => {}
        ended = session.ended() => {
            connection.close(VarInt::from_u32(ACCESS_ENDED), ended.to_string().as_bytes());
        }
    }

    // Each task sees the end of its stream, and then decides for itself whether to undo its work.
    streams.detach_all();
}

impl Caller {
    pub(super) fn new(space: Space, session: Option<Arc<Session>>) -> Arc<Self> {
        let quota = match &session {
            Some(session) => session.quota.clone(),
            None => Arc::new(UserQuota::new(MAX_FRAME_BYTES)),
        };

        Arc::new(Self {
            space,
            session,
            quota,
            transactions: Mutex::default(),
        })
    }

    /// Serves the one call on a stream.
    pub(super) async fn answer(self: Arc<Self>, mut stream: Stream) {
        if let Err(error) = self.dispatch(&mut stream).await {
            stream.send(&Err::<(), _>(error)).await.ok();
        }
    }

    async fn dispatch(&self, stream: &mut Stream) -> Result<()> {
        let mut max_bytes = MAX_FRAME_BYTES;
        if let Some(session) = &self.session {
            self.quota.count_call(session.identity.max_rate)?;
            max_bytes = max_bytes.min(session.identity.max_bytes);
        }

        let length = timeout(STALL_TIMEOUT, stream.receive_length(max_bytes))
            .await
            .map_err(connection_lost)??;
        let _room = self.quota.reserve_call_bytes(length)?;

        let Envelope {
            call,
            context: client_context,
            delegated,
        } = stream.receive_body(length).await?;

        let context = match (&self.session, delegated) {
            (Some(session), delegated) => session.context(delegated.as_ref())?,
            (None, Some(principal)) => Context::delegation(&principal),
            (None, None) => Context::system(),
        };

        let handle = || Handle::local(self.space.clone(), context.clone());
        match call {
            Call::Operate(operate) => {
                self.operate(stream, operate, &context, &client_context)
                    .await
            }
            Call::Begin { timeout_ms } => {
                self.transact(stream, &context, Duration::from_millis(timeout_ms))
                    .await
            }
            Call::Containers => reply(stream, handle().containers().await?).await,
            Call::Create(spec) => reply(stream, handle().create_container(spec).await?).await,
            Call::Delete(name) => reply(stream, handle().delete_container(&name).await?).await,
            Call::Explain(question) => reply(stream, handle().explain(&question).await?).await,
        }
    }

    async fn operate(
        &self,
        stream: &mut Stream,
        operate: Operate,
        context: &Context,
        client_context: &Attributes,
    ) -> Result<()> {
        let within = match operate.transaction {
            Some(number) => Some(self.transactions.lock().id_of(number)?),
            None => None,
        };
        let writes = operate.kind.writes();
        let needs_acceptance = operate.needs_acceptance();

        let operation = operate.issued_by(context, client_context);
        let mut pending = tokio::select! {
            biased;
            pending = self.space.execute(operation, within) => pending?,
            // The caller has gone.
            _ = stream.next_byte() => return Ok(()),
        };

        let size = if writes {
            0
        } else {
            pending.entries.iter().map(|entry| entry.size()).sum()
        };

        let room = self.quota.reserve_answer_bytes(frame_length(size)?)?;

        if !needs_acceptance || pending.entries.is_empty() {
            pending.commit().await?;

            let entries = if writes {
                &Entries::new()
            } else {
                &pending.entries
            };
            reply(stream, entries).await?;
            pending.release();
            return Ok(());
        }

        let size = stream.send(&Ok::<_, Error>(&pending.entries)).await?;
        drop(room);

        finish_take(stream, pending, ACCEPTANCE_TIMEOUT + transfer_time(size)).await
    }

    /// Begins a transaction, which lasts until the caller's verdict, the end of the stream or
    /// `time`.
    async fn transact(&self, stream: &mut Stream, context: &Context, time: Duration) -> Result<()> {
        let time = time.min(MAX_TRANSACTION_TIME);
        let transaction = Transaction::local(&self.space, context, time)?;
        let TransactionKey::Local(id) = transaction.reference.id else {
            return Err(Error::rolled_back());
        };

        let number = self.transactions.lock().add(id)?;
        reply(stream, number).await.ok();
        let verdict = timeout(time, stream.next_byte()).await;
        self.transactions.lock().by_number.remove(&number);

        match verdict {
            Ok(Some(byte)) if byte == Verdict::Accept as u8 => transaction.commit().await?,
            Ok(_) => drop(transaction),
            Err(_) => return Err(Error::rolled_back()),
        }

        reply(stream, ()).await
    }
}

/// Commits a take if its caller accepts the entries within `time`. Wherever this returns without
/// releasing `take`, the entries go back to their container.
async fn finish_take(
    stream: &mut Stream,
    mut take: PendingOperation,
    time: Duration,
) -> Result<()> {
    if !stream.receives(Verdict::Accept, time).await {
        return Err(Error::new(
            ErrorKind::RolledBack,
            "the entries were not accepted in time, and stay",
        ));
    }
    take.commit().await?;

    // A caller that cannot be told does not have the entries, so they go back.
    reply(stream, ()).await?;

    // A caller that was cancelled before it read the confirmation still declines.
    if !stream.receives(Verdict::Decline, STALL_TIMEOUT).await {
        take.release();
    }

    Ok(())
}

async fn reply(stream: &mut Stream, answer: impl Serialize) -> Result<()> {
    stream.send(&Ok::<_, Error>(answer)).await.map(drop)
}
