//! `events` and `top`, and the arguments of `hits` and `audit`.

use std::time::Duration;

use console::{note, table};
use ipnet::IpNet;
use jiff::Timestamp;
use protocol::event::{Event, Filter, Kind, Severity};
use protocol::monitor::{FollowEvents, GetEvents, Page, Summarise, Summary};

use super::{Context, audit, hits};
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
    #[arg(long, value_delimiter = ',', help = kind_help())]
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

fn kind_help() -> String {
    let [others @ .., last] = Kind::ALL.map(|kind| kind.to_string());
    format!("{} or {last}", others.join(", "))
}

impl From<FilterArguments> for Filter {
    fn from(arguments: FilterArguments) -> Self {
        Self {
            firewall: arguments.firewall,
            kinds: arguments.kind,
            severity: arguments.severity,
            rule: arguments.rule,
            address: arguments.address,
            since: arguments.since,
            until: arguments.until,
        }
    }
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Events {
                filter,
                follow,
                limit,
                before,
            } => {
                let filter = Filter::from(filter);
                let request = GetEvents {
                    filter: filter.clone(),
                    before,
                    limit,
                };
                let page = context.client.ask(request).await?;
                if page.events.is_empty() {
                    context
                        .warn_if_unknown_firewall(filter.firewall.as_deref())
                        .await;
                }

                if follow {
                    return follow_events(context, &filter, page).await;
                }
                if let Some(older) = page.older {
                    note(format!("There may be older events: add --before {older}."));
                }
                print_events(context, &page.events)
            }
            Self::Top {
                filter,
                limit,
                every,
            } => {
                let request = Summarise {
                    filter: filter.into(),
                    bucket_seconds: every.as_secs(),
                    top: limit,
                };
                let summary = context.client.ask(request).await?;
                context
                    .output
                    .report(&summary, || describe_summary(&summary))
            }
            Self::Hits { firewall, unused } => hits::run(context, firewall, unused).await,
            Self::Audit { limit, before } => audit::run(context, before, limit).await,
        }
    }
}

/// Prints the page, and then each event as it comes. Only an error ends it.
async fn follow_events(context: &Context, filter: &Filter, mut page: Page) -> anyhow::Result<()> {
    loop {
        print_events(context, &page.events)?;

        let after = page.newest;
        let next_page = || {
            let filter = filter.clone();
            context.client.ask(FollowEvents { filter, after })
        };
        page = retry_while_unreachable(next_page).await?;
    }
}

fn print_events(context: &Context, events: &[Event]) -> anyhow::Result<()> {
    for event in events {
        context.output.report(event, || describe_event(event))?;
    }
    Ok(())
}

fn describe_event(event: &Event) -> String {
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

fn describe_summary(summary: &Summary) -> String {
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

    let mut parts = Vec::new();
    for (heading, list) in lists {
        if !list.is_empty() {
            let rows = list
                .iter()
                .map(|(name, count)| [name.clone(), count.to_string()]);
            parts.push(table([heading, "COUNT"], rows));
        }
    }
    parts.push(format!("Total: {}", summary.total));

    parts.join("\n")
}

/// Reads a time with an offset, a local time, or an age.
fn parse_time(text: &str) -> Result<Timestamp, String> {
    text.parse()
        .ok()
        .or_else(|| parse_local_time(text))
        .or_else(|| parse_age(text))
        .ok_or_else(|| "write a time such as 2030-01-31T18:00Z, or an age such as 2h".to_owned())
}

fn parse_local_time(text: &str) -> Option<Timestamp> {
    let time: jiff::civil::DateTime = text.parse().ok()?;
    let zoned = time.to_zoned_datetime(jiff::tz::TimeZone::system()).ok()?;
    Some(zoned.timestamp())
}

fn parse_age(text: &str) -> Option<Timestamp> {
    let age = humantime::parse_duration(text).ok()?;
    Timestamp::now().checked_sub(age).ok()
}
