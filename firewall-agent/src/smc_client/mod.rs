//! What it takes to reach the SMC: the host's credentials, and the SMC's addresses.
//!
//! The lasting connection is in [`crate::uplink`]. Proofs, renewals and requests for the time each
//! open a short one of their own.

mod credentials;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::gate::Question;
use space::net::resolve_all;
use tokio::sync::watch;

pub(crate) use self::credentials::Credentials;
use crate::network::Network;
use crate::settings::Settings;
use crate::storage::state::SmcRoute;

const MAX_RESOLVERS: usize = 16;

pub(crate) struct SmcClient {
    pub(crate) credentials: Credentials,
    /// The daemon follows this, so that the table keeps the route open.
    pub(crate) route: watch::Sender<SmcRoute>,
    /// Why the uplink is down, if it is.
    pub(crate) disconnected: Mutex<Option<String>>,
}

impl SmcClient {
    pub(crate) fn new(credentials: Credentials, route: SmcRoute) -> Self {
        Self {
            credentials,
            route: watch::Sender::new(route),
            disconnected: Mutex::new(Some("it has not connected yet".to_owned())),
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.disconnected.lock().is_none()
    }

    /// The addresses of the SMC's nodes, as they were last resolved.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        self.route.borrow().smc.clone()
    }

    pub(crate) async fn fetch_time(&self, nodes: &[SocketAddr]) -> space::Result<Timestamp> {
        let dialer = self.credentials.dialer();
        dialer.ask_gate(nodes, &Question::Time).await
    }

    /// Looks up the SMC's names. While DNS is down, the addresses that it last gave stay in use.
    pub(crate) async fn resolve_addresses(&self, settings: &Settings) -> space::Result<()> {
        let names = self.route.borrow().names(&settings.smc);

        match resolve_all(&names).await {
            Ok(addresses) => self.change_route(|route| route.smc = addresses),
            Err(error) if self.addresses().is_empty() => return Err(error),
            Err(_) => {}
        }

        Ok(())
    }

    /// Notes what else must stay open for the SMC to be reached: the resolvers, and DHCP.
    pub(crate) fn update_route_needs(&self, settings: &Settings, network: &Network) {
        let names = self.route.borrow().names(&settings.smc);
        let needs_dns = names.iter().any(|name| name.parse::<SocketAddr>().is_err());
        let dns = if needs_dns { resolvers() } else { Vec::new() };

        self.change_route(|route| {
            route.dns = dns;
            // A lease that has run out must be renewable too.
            route.dhcp = settings.dhcp.unwrap_or(route.dhcp || network.has_lease());
        });
    }

    fn change_route(&self, change: impl FnOnce(&mut SmcRoute)) {
        self.route.send_if_modified(|route| {
            let before = route.clone();
            change(route);
            *route != before
        });
    }
}

/// The name servers, and those behind systemd-resolved's stub.
fn resolvers() -> Vec<IpAddr> {
    let files = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"]
        .map(|path| text::read(Path::new(path)).unwrap_or_default());

    files
        .iter()
        .flat_map(|file| file.lines())
        .filter_map(name_server)
        .take(MAX_RESOLVERS)
        .collect()
}

/// The address in a `nameserver` line, without its `%zone`.
fn name_server(line: &str) -> Option<IpAddr> {
    let rest = line.trim().strip_prefix("nameserver")?;
    let server = rest.split_whitespace().next()?;
    server.split('%').next()?.parse().ok()
}
