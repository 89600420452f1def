//! Turns a group of writes into a few statements.

use std::borrow::Cow;
use std::collections::BTreeMap;

use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::store::{Write, json};

/// The JSON after which a batch is sent. It keeps a statement well below the gigabyte that
/// PostgreSQL takes.
const BATCH_BYTES: usize = 16 << 20;

type Sent = Result<(), tokio_postgres::Error>;

/// The net effect of some writes: first the removals, then the insertions.
#[derive(Default)]
struct Batch<'a> {
    removals: Vec<(&'a str, i64)>,
    insertions: BTreeMap<(&'a str, i64), Cow<'a, str>>,
    bytes: usize,
}

/// Begins a transaction and makes the writes in it.
pub(super) async fn send(client: &Client, writes: &[&Write]) -> Sent {
    client.batch_execute("BEGIN").await?;
    let mut batch = Batch::default();
    for write in writes {
        if batch.bytes > BATCH_BYTES || matches!(write, Write::Create(_) | Write::Delete(_)) {
            std::mem::take(&mut batch).send(client).await?;
        }

        match write {
            Write::Create(spec) => {
                let create = "INSERT INTO space_containers VALUES ($1, $2)";
                client.execute(create, &[&spec.name, &json(spec)]).await?;
            }
            Write::Delete(name) => {
                client
                    .execute("DELETE FROM space_containers WHERE name = $1", &[name])
                    .await?;
            }
            Write::Insert(name, row) => {
                let (seq, json) = row.columns();
                batch.bytes += json.len();
                batch.insertions.insert((name, seq), json);
            }
            Write::Remove(name, seq) => {
                let key = (&**name, seq.cast_signed());
                if batch.insertions.remove(&key).is_none() {
                    batch.removals.push(key);
                }
            }
        }
    }

    batch.send(client).await
}

impl Batch<'_> {
    async fn send(self, client: &Client) -> Sent {
        if !self.removals.is_empty() {
            let (names, seqs): (Vec<_>, Vec<_>) = self.removals.into_iter().unzip();
            let remove = "DELETE FROM space_entries
                          WHERE (container, seq) IN (SELECT * FROM unnest($1, $2))";
            client
                .query_typed(
                    remove,
                    &[(&names, Type::TEXT_ARRAY), (&seqs, Type::INT8_ARRAY)],
                )
                .await?;
        }

        if !self.insertions.is_empty() {
            let (names, seqs): (Vec<_>, Vec<_>) = self.insertions.keys().copied().unzip();
            let entries: Vec<&str> = self.insertions.values().map(|json| &**json).collect();
            let insert = "INSERT INTO space_entries SELECT * FROM unnest($1, $2, $3)";
            client
                .query_typed(
                    insert,
                    &[
                        (&names, Type::TEXT_ARRAY),
                        (&seqs, Type::INT8_ARRAY),
                        (&entries, Type::TEXT_ARRAY),
                    ],
                )
                .await?;
        }

        Ok(())
    }
}
