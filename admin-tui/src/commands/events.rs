//! `events`, `top`, `hits` and `audit`.

use std::time::Duration;

use console::{note, table};
use ipnet::IpNet;
use jiff::Timestamp;
use protocol::event::{Event, Filter, Kind, Severity};
use protocol::monitor::{FollowEvents, GetAudit, GetEvents, GetHits, Summarise, Summary};

use super::Context;
use crate::client::retry_while_unreachable;
use crate::client::wording::local_time;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List events, oldest first
    Events {
        #[command(flatten)]
        filter: FilterArguments,
        /// Go on to print events as they come
        #[arg(long, short, conflicts_with = "before")]
        follow: bool,
        /// Show the newest so many
        #[arg(long, default_value_t = 1000)]
        limit: usize,
        /// Show the page before the event with this id
        #[arg(long, value_name = "ID")]
        before: Option<u64>,
    },
    /// Count events: the top sources, ports and rules, and over time
    Top {
        #[command(flatten)]
        filter: FilterArguments,
        /// The length of each list
        #[arg(long, default_value_t = 10)]
        limit: usize,
        /// The width of a step in time
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, default_value = "1h")]
        every: Duration,
    },
    /// Show how many packets each deployed rule has matched
    Hits {
        #[arg(long, value_name = "ID")]
        firewall: Option<String>,
        /// Only the written rules that nothing has hit
        #[arg(long)]
        unused: bool,
    },
    /// Show the audit trail, oldest first
    Audit {
        #[arg(long, default_value_t = 100)]
        limit: usize,
        /// Show the page before the record with this id
        #[arg(long, value_name = "ID")]
        before: Option<u64>,
    },
}

#[derive(clap::Args)]
pub(crate) struct FilterArguments {
    #[arg(long, value_name = "ID")]
    firewall: Option<String>,
    /// packet, apply, drift, error, online, offline, suspended, resumed, alert, correlated or skipped
    #[arg(long, value_delimiter = ',')]
    kind: Vec<Kind>,
    /// At least this: info, warning, error or critical
    #[arg(long, default_value = "info")]
    severity: Severity,
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
    /// From or to this address or network
    #[arg(long, value_parser = console::parse_network)]
    address: Option<IpNet>,
    /// A time such as 2030-01-31T18:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// As --since
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
}

impl From<FilterArguments> for Filter {
    fn from(
        FilterArguments {
            firewall,
            kind,
            severity,
            rule,
            address,
            since,
            until,
        }: FilterArguments,
    ) -> Self {
        Self {
            firewall,
            kinds: kind,
            severity,
            rule,
            address,
            since,
            until,
        }
    }
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        let Context { client, output, .. } = context;
        match self {
            Self::Events {
                filter,
                follow,
                limit,
                before,
            } => {
                let filter = Filter::from(filter);
                let mut page = client
                    .ask(GetEvents {
                        filter: filter.clone(),
                        before,
                        limit,
                    })
                    .await?;

                if page.events.is_empty() {
                    context
                        .warn_if_unknown_firewall(filter.firewall.as_deref())
                        .await;
                }

                if let Some(older) = page.older.filter(|_| !follow) {
                    note(format!("There may be older events: add --before {older}."));
                }

                loop {
                    page.events
                        .iter()
                        .try_for_each(|event| output.report(event, || line(event)))?;

                    if !follow {
                        return Ok(());
                    }

                    let after = page.newest;
                    page = retry_while_unreachable(|| {
                        client.ask(FollowEvents {
                            filter: filter.clone(),
                            after,
                        })
                    })
                    .await?;
                }
            }
            Self::Top {
                filter,
                limit,
                every,
            } => {
                let summary = client
                    .ask(Summarise {
                        filter: filter.into(),
                        bucket_seconds: every.as_secs(),
                        top: limit,
                    })
                    .await?;

                output.report(&summary, || describe(&summary))
            }
            Self::Hits { firewall, unused } => {
                let mut hits = client.ask(GetHits { firewall }).await?;
                hits.retain(|rule| !unused || rule.packets == 0 && !rule.builtin);

                let rows = hits.iter().map(|rule| {
                    let firewall = rule
                        .firewall
                        .clone()
                        .unwrap_or_else(|| "(group)".to_owned());

                    [
                        firewall,
                        rule.rule.clone(),
                        rule.packets.to_string(),
                        rule.last_hit.map_or("never".to_owned(), local_time),
                    ]
                });

                output.report(&hits, || {
                    table(["FIREWALL", "RULE", "PACKETS", "LAST HIT"], rows)
                })
            }
            Self::Audit { limit, before } => {
                let records = client.ask(GetAudit { before, limit }).await?;
                let rows = records.iter().map(|record| {
                    [
                        record.id.to_string(),
                        local_time(record.time),
                        record.who.clone(),
                        record.kind.clone(),
                        record.what.clone(),
                    ]
                });

                output.report(&records, || {
                    table(["ID", "TIME", "WHO", "KIND", "WHAT"], rows)
                })
            }
        }
    }
}

fn line(event: &Event) -> String {
    let repeats = if event.count > 1 && event.kind == Kind::Packet {
        format!(" ({} times)", event.count)
    } else {
        String::new()
    };

    let Event { source, kind, .. } = event;
    text::printable(&format!(
        "{}  {source}  {kind:7}  {}{repeats}",
        local_time(event.time),
        event.description()
    ))
    .into_owned()
}

fn describe(summary: &Summary) -> String {
    let over_time: Vec<_> = summary
        .over_time
        .iter()
        .map(|&(time, count)| (local_time(time), count))
        .collect();

    let lists = [
        ("SOURCE", &summary.sources),
        ("SERVICE", &summary.services),
        ("RULE", &summary.rules),
        ("FIREWALL", &summary.firewalls),
        ("TIME", &over_time),
    ];

    let tables = lists
        .into_iter()
        .filter(|(_, list)| !list.is_empty())
        .map(|(heading, list)| {
            table(
                [heading, "COUNT"],
                list.iter()
                    .map(|(name, count)| [name.clone(), count.to_string()]),
            )
        });

    tables
        .chain([format!("Total: {}", summary.total)])
        .collect::<Vec<_>>()
        .join("\n")
}

fn parse_time(text: &str) -> Result<Timestamp, String> {
    let ago = || {
        Timestamp::now()
            .checked_sub(humantime::parse_duration(text).ok()?)
            .ok()
    };

    let local = || {
        Some(
            text.parse::<jiff::civil::DateTime>()
                .ok()?
                .to_zoned_datetime(jiff::tz::TimeZone::system())
                .ok()?
                .timestamp(),
        )
    };

    let time = text.parse().ok().or_else(local).or_else(ago);
    time.ok_or_else(|| "write a time such as 2030-01-31T18:00Z, or an age such as 2h".to_owned())
}
