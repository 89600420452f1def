//! Removes old events and audit records. An entry is held by its last label, and whoever holds the
//! most loses first, so a noisy host or user pushes out only their own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use space::{Aspect, Change, Entry, Error, Handle, Query, Result, Space, Timeout};

const INTERVAL: Duration = Duration::from_secs(1);
const BATCH_SIZE: usize = 5000;

pub(super) struct Limits {
    pub(super) max_age: Duration,
    pub(super) max_kib: u64,
    pub(super) max_kib_each: u64,
}

#[derive(Clone)]
struct Usage {
    container: &'static str,
    /// By holder.
    bytes: Arc<Mutex<HashMap<String, u64>>>,
}

pub(super) fn start(
    space: &Space,
    container: &'static str,
    limits: Limits,
) -> Result<impl Future<Output = Error> + use<>> {
    let usage = Usage {
        container,
        bytes: Arc::default(),
    };

    let system = space.system();

    // A slice at a time, since events take far more room once they are read.
    let mut after = 0;
    while let slice @ [.., last] = &space.committed(
        container,
        &format!("query(@seq > {after}, limit {BATCH_SIZE})").parse()?,
    )?[..]
    {
        usage.count(slice, &[]);
        after = last.seq;
    }

    space.add_aspect(usage.clone());

    Ok(async move {
        loop {
            if let Err(error) = sweep(&system, &usage, &limits).await {
                tracing::warn!(%error, "cannot remove old entries from {container}");
            }
            tokio::time::sleep(INTERVAL).await;
        }
    })
}

async fn sweep(system: &Handle, usage: &Usage, limits: &Limits) -> Result<()> {
    let container = usage.container;
    let cutoff = (Timestamp::now() - limits.max_age).as_microsecond().max(0);
    let too_old: Query = format!("query(@seq < {cutoff}, limit {BATCH_SIZE})").parse()?;
    while system.take(container, &too_old, Timeout::ZERO).await?.len() == BATCH_SIZE {}

    let held = usage.bytes.lock().clone();
    let share = fair_share(
        held.values().copied().collect(),
        limits.max_kib.saturating_mul(1024),
    );

    let quota = share.min(limits.max_kib_each.saturating_mul(1024));
    for (holder, mut bytes) in held {
        while bytes > quota {
            let oldest = system
                .peek(
                    container,
                    &Query::label(&holder).then(format!("query(limit {BATCH_SIZE})").parse()?),
                    Timeout::ZERO,
                )
                .await?;

            let excess = oldest.iter().take_while(|entry| {
                let is_over = bytes > quota;
                bytes = bytes.saturating_sub(size(entry));
                is_over
            });

            let Some(last) = excess.last() else { break };
            system
                .take(
                    container,
                    &Query::label(&holder).then(format!("query(@seq <= {})", last.seq).parse()?),
                    Timeout::ZERO,
                )
                .await?;
        }
    }

    Ok(())
}

/// The most that any one holder may keep, for all together to stay within `total`.
fn fair_share(mut held: Vec<u64>, mut total: u64) -> u64 {
    held.sort_unstable();

    for (place, &bytes) in held.iter().enumerate() {
        let share = total / (held.len() - place) as u64;
        if bytes > share {
            return share;
        }
        total -= bytes;
    }

    u64::MAX
}

/// About the size of its row in the database.
fn size(entry: &Entry) -> u64 {
    let fields = entry.value.as_object().into_iter().flatten();
    80 + fields
        .map(|(name, value)| (name.len() + value.as_str().map_or(4, str::len) + 6) as u64)
        .sum::<u64>()
}

impl Usage {
    fn count(&self, added: &[Arc<Entry>], removed: &[Arc<Entry>]) {
        let mut usage = self.bytes.lock();
        for (entry, is_added) in added
            .iter()
            .map(|entry| (entry, true))
            .chain(removed.iter().map(|entry| (entry, false)))
        {
            let Some(holder) = entry.labels.last() else {
                continue;
            };

            match usage.get_mut(holder) {
                Some(bytes) if is_added => *bytes += size(entry),
                Some(bytes) if *bytes > size(entry) => *bytes -= size(entry),
                None if is_added => drop(usage.insert(holder.clone(), size(entry))),
                _ => drop(usage.remove(holder)),
            }
        }
    }
}

impl Aspect for Usage {
    fn committed(&self, _: &Space, change: &Change) {
        if &*change.container == self.container {
            self.count(&change.added, &change.removed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::fair_share;

    #[test]
    fn only_the_largest_holders_lose() {
        assert_eq!(fair_share(vec![10, 20, 30], 60), u64::MAX);
        assert_eq!(fair_share(vec![10, 1000, 20], 100), 70);
        assert_eq!(fair_share(vec![10, 1000, 900], 100), 45);
    }
}
