//! Removes old events and audit records.
//!
//! An entry counts against its *holder*: the firewall or user in its last label. Whoever holds the
//! most loses first, so a noisy host or user pushes out only their own entries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use space::{Aspect, Change, Entry, Error, Handle, Query, Result, Space, Timeout};

const INTERVAL: Duration = Duration::from_secs(1);
/// The most entries that are read or removed in one operation.
const BATCH_SIZE: usize = 5000;

/// What one container may keep.
pub(super) struct Limits {
    pub(super) max_age: Duration,
    /// For all holders together.
    pub(super) max_kib: u64,
    /// For one holder.
    pub(super) max_kib_each: u64,
}

/// The aspect that keeps count of the bytes that each holder has in one container.
#[derive(Clone)]
struct Usage {
    container: &'static str,
    /// By holder.
    bytes: Arc<Mutex<HashMap<String, u64>>>,
}

/// Counts what the container holds, and returns the task that keeps it within the limits.
pub(super) fn start(
    space: &Space,
    container: &'static str,
    limits: Limits,
) -> Result<impl Future<Output = Error> + use<>> {
    let usage = Usage::measure(space, container)?;
    space.add_aspect(usage.clone());

    let system = space.system();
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
    remove_too_old(system, usage.container, limits.max_age).await?;

    let held = usage.bytes.lock().clone();
    let share = fair_share(
        held.values().copied().collect(),
        limits.max_kib.saturating_mul(1024),
    );
    let quota = share.min(limits.max_kib_each.saturating_mul(1024));

    for (holder, bytes) in held {
        remove_oldest(
            system,
            usage.container,
            &holder,
            bytes.saturating_sub(quota),
        )
        .await?;
    }

    Ok(())
}

async fn remove_too_old(system: &Handle, container: &str, max_age: Duration) -> Result<()> {
    // An entry's `seq` is the time of its arrival.
    let cutoff = (Timestamp::now() - max_age).as_microsecond().max(0);
    let too_old: Query = format!("query(@seq < {cutoff}, limit {BATCH_SIZE})").parse()?;

    loop {
        let removed = system.take(container, &too_old, Timeout::ZERO).await?;
        if removed.len() < BATCH_SIZE {
            return Ok(());
        }
    }
}

/// Removes a holder's oldest entries, until at least `excess` bytes are gone.
async fn remove_oldest(
    system: &Handle,
    container: &str,
    holder: &str,
    mut excess: u64,
) -> Result<()> {
    while excess > 0 {
        let oldest = Query::label(holder).then(format!("query(limit {BATCH_SIZE})").parse()?);

        let mut last_seq = None;
        for entry in system.peek(container, &oldest, Timeout::ZERO).await? {
            last_seq = Some(entry.seq);
            excess = excess.saturating_sub(size(&entry));
            if excess == 0 {
                break;
            }
        }

        let Some(last_seq) = last_seq else { break };
        let up_to_last = Query::label(holder).then(format!("query(@seq <= {last_seq})").parse()?);
        system.take(container, &up_to_last, Timeout::ZERO).await?;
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

/// About the size of an entry's row in the database.
fn size(entry: &Entry) -> u64 {
    const ROW_BYTES: usize = 80;
    const PUNCTUATION_BYTES: usize = 6;
    const NON_TEXT_BYTES: usize = 4;

    let mut bytes = ROW_BYTES;
    for (name, value) in entry.value.as_object().into_iter().flatten() {
        bytes += name.len() + value.as_str().map_or(NON_TEXT_BYTES, str::len) + PUNCTUATION_BYTES;
    }

    bytes as u64
}

impl Usage {
    /// Counts what the container holds now.
    fn measure(space: &Space, container: &'static str) -> Result<Self> {
        let usage = Self {
            container,
            bytes: Arc::default(),
        };

        // A batch at a time, since events take far more room once they are read.
        let mut after = 0;
        loop {
            let query = format!("query(@seq > {after}, limit {BATCH_SIZE})").parse()?;
            let batch = space.committed(container, &query)?;
            let Some(last) = batch.last() else {
                return Ok(usage);
            };

            after = last.seq;
            usage.count(&batch, &[]);
        }
    }

    fn count(&self, added: &[Arc<Entry>], removed: &[Arc<Entry>]) {
        let mut usage = self.bytes.lock();
        for entry in added {
            let Some(holder) = entry.labels.last() else {
                continue;
            };
            if let Some(bytes) = usage.get_mut(holder) {
                *bytes += size(entry);
            } else {
                usage.insert(holder.clone(), size(entry));
            }
        }

        for entry in removed {
            let Some(holder) = entry.labels.last() else {
                continue;
            };
            if let Some(bytes) = usage.get_mut(holder) {
                *bytes = bytes.saturating_sub(size(entry));
                if *bytes == 0 {
                    usage.remove(holder);
                }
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
