//! `ban`, `unban`, `bans` and `defence`.

use std::time::Duration;

use console::{note, parse_network, table};
use ipnet::IpNet;
use protocol::deploy::{Defence, SetBan, SetDefence};
use protocol::monitor::{GetBans, GetDefence, GetFirewalls};

use super::{Confirmation, Context};
use crate::client::wording::{self, counted, local_time, short_list};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Drop all traffic from an address or network on all your firewalls, open connections too
    Ban {
        #[arg(value_parser = parse_network)]
        address: IpNet,
        /// How long, such as 1h; without it, until it is lifted
        #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
        lasting: Option<Duration>,
        #[arg(long, default_value = "")]
        reason: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Lift a ban
    Unban {
        #[arg(value_parser = parse_network)]
        address: IpNet,
        /// Lift it on the hosts even if `bans` does not list it, as after a restore
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// List the bans in force
    Bans,
    /// Show or change how your organisation shares alerts and bans by itself
    Defence {
        /// Share the source and the count of alerts with other organisations that do
        #[arg(long, value_name = "true|false")]
        share_alerts: Option<bool>,
        /// Ban the source of a correlated alert for this long, in your name; 0s turns it off
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        auto_ban: Option<Duration>,
        /// Never ban these automatically; replaces the list
        #[arg(long, value_name = "NETWORK", value_parser = parse_network, value_delimiter = ',', num_args = 0..)]
        never_ban: Option<Vec<IpNet>>,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> anyhow::Result<()> {
        let organisation = context.organisation.clone();
        match self {
            Self::Ban {
                address,
                lasting,
                reason,
                confirmation,
            } => {
                let seconds = lasting.map(|lasting| lasting.as_secs());
                let request = SetBan {
                    organisation,
                    address,
                    lift: false,
                    force: false,
                    seconds,
                    reason,
                };
                set_ban(context, request, confirmation).await
            }
            Self::Unban {
                address,
                force,
                confirmation,
            } => {
                let request = SetBan {
                    organisation,
                    address,
                    lift: true,
                    force,
                    seconds: None,
                    reason: String::new(),
                };
                set_ban(context, request, confirmation).await
            }
            Self::Bans => list_bans(context).await,
            Self::Defence {
                share_alerts,
                auto_ban,
                never_ban,
            } => {
                let auto_ban_seconds = auto_ban.map(|lasting| lasting.as_secs());
                let request = SetDefence {
                    organisation,
                    share_alerts,
                    auto_ban_seconds,
                    never_ban,
                };
                defence(context, request).await
            }
        }
    }
}

async fn list_bans(context: &Context) -> anyhow::Result<()> {
    let bans = context.client.ask(GetBans {}).await?;
    let rows = bans.iter().map(|ban| {
        [
            ban.address.to_string(),
            ban.expires.map_or("no end".to_owned(), local_time),
            ban.author.clone(),
            ban.reason.clone(),
        ]
    });

    context
        .output
        .report(&bans, || table(["ADDRESS", "UNTIL", "BY", "REASON"], rows))
}

/// Makes the changes that the request has, if any, and shows the settings.
async fn defence(context: &Context, request: SetDefence) -> anyhow::Result<()> {
    let has_changes = request.share_alerts.is_some()
        || request.auto_ban_seconds.is_some()
        || request.never_ban.is_some();
    let defence = if has_changes {
        context.client.send_change(request).await?
    } else {
        let organisation = request.organisation;
        context.client.ask(GetDefence { organisation }).await?
    };

    context
        .output
        .report(&defence, || describe_defence(&defence))
}

/// Sets or lifts a ban, after saying what that would do. It fails if any firewall refuses.
async fn set_ban(context: &Context, ban: SetBan, confirmation: Confirmation) -> anyhow::Result<()> {
    let address = ban.address;
    let lift = ban.lift;
    let firewalls = context.client.ask(GetFirewalls {}).await?;
    let own = firewalls
        .iter()
        .filter(|firewall| firewall.addresses.iter().any(|own| address.contains(own)));
    let own: Vec<&String> = own.map(|firewall| &firewall.id).collect();

    if !lift && !own.is_empty() {
        note(format!(
            "warning: {address} covers your own {}",
            short_list(&own)
        ));
    }

    let fleet = counted(firewalls.len(), "firewall");
    note(match ban.seconds {
        _ if lift => format!("{fleet}: no longer drop traffic from {address} as banned"),
        Some(seconds) => {
            format!(
                "{fleet}: drop all traffic from {address} for {}",
                format_seconds(seconds)
            )
        }
        None => format!("{fleet}: drop all traffic from {address} until the ban is lifted"),
    });

    confirmation.require("Go ahead?")?;
    let outcome = context.client.send_change(ban).await?;
    let verb = if lift { "Unbanned" } else { "Banned" };
    context.output.report(&outcome, || {
        format!("{verb} {address}: {}.", wording::ban(&outcome))
    })?;

    if outcome.refusing.is_empty() {
        Ok(())
    } else {
        Err(console::Reported.into())
    }
}

fn describe_defence(defence: &Defence) -> String {
    let automatic = match defence.auto_ban_seconds {
        0 => "off".to_owned(),
        seconds => format!("for {}", format_seconds(seconds)),
    };

    let never: String = defence
        .never_ban
        .iter()
        .map(|network| format!("{network}, "))
        .collect();

    format!(
        "Alerts are shared: {}\nAutomatic bans: {automatic}\nNever banned automatically: {never}the inventory's addresses",
        if defence.share_alerts { "yes" } else { "no" }
    )
}

fn format_seconds(seconds: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds))
}
