//! A policy with a rule for each organisation. The comparison with Cedar uses it too.

use std::time::{Duration, Instant};

use space::{ContainerSpec, Entry, Handle, Policy, Query, Result, Space, Timeout};

/// How many organisations ask, however many there are.
const ASKERS: usize = 10;
pub(crate) const ROUNDS: u32 = 200;

/// Pairs of the organisation that asks and the one that owns the entry. In half of them they
/// differ.
pub(crate) fn questions(rules: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..ASKERS).map(move |n| (n * rules / ASKERS, (n - n % 2) * rules / ASKERS))
}

/// A space with its policy, and the reads that are timed on it.
pub(crate) struct Workload(Vec<Read>);

struct Read {
    admin: Handle,
    query: Query,
    is_permitted: bool,
}

impl Workload {
    pub(crate) async fn new(rules: usize) -> Result<Self> {
        let rule = |n| {
            format!(
                "RULE access{n} SUBJECTS: [localAccess: delegation, DA.role: admin, DA.affiliation: org{n}]
                 RESOURCES: configC ACTIONS: write, read, take SCOPE: label(org{n}) EFFECT: PERMIT\n"
            )
        };

        let system = Space::builder().open()?.system();
        system
            .create_container(ContainerSpec::standard("configC"))
            .await?;

        let source: String = (0..rules).map(rule).collect();
        system
            .load_policy(&Policy::parse("bench", &source)?)
            .await?;

        let mut prepared = Vec::new();
        for (asker, owner) in questions(rules) {
            let key = format!("FW{owner}");
            let entry = Entry::new("config", ().into())
                .with_key(&key)
                .with_label(format!("org{owner}"));
            system.put("configC", [entry]).await?;

            let admin = format!("[userId: eva, role: admin, affiliation: org{asker}]").parse()?;
            prepared.push(Read {
                admin: system.on_behalf_of(&admin),
                query: Query::key(&key).optional(),
                is_permitted: asker == owner,
            });
        }

        Ok(Self(prepared))
    }

    /// The time of a whole read by key, which holds one decision.
    pub(crate) async fn time(&self) -> Result<Duration> {
        let start = Instant::now();

        for _ in 0..ROUNDS {
            for read in &self.0 {
                let found = read
                    .admin
                    .read("configC", &read.query, Timeout::ZERO)
                    .await?;
                assert_eq!(found.len(), usize::from(read.is_permitted));
            }
        }

        Ok(start.elapsed() / ROUNDS / ASKERS as u32)
    }
}
