//! Reaching PostgreSQL, and setting up its tables.

use std::error::Error as _;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::RootCertStore;
use tokio::net::TcpStream;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::FromSqlOwned;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::{FORMAT, check_format};
use crate::tls::{provider, roots};
use crate::{Error, ErrorKind, Result};

/// The first half of our advisory locks' keys: "spac".
pub(super) const LOCK_CLASS: i32 = 0x7370_6163;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const TABLES: &str = "
    CREATE TABLE space_node (
        format integer NOT NULL,
        epoch bigint NOT NULL DEFAULT 0,
        commits bigint NOT NULL DEFAULT 0,
        renewed timestamptz NOT NULL DEFAULT '-infinity'
    );
    CREATE TABLE space_containers (name text COLLATE \"C\" PRIMARY KEY, spec text NOT NULL);
    CREATE TABLE space_entries (
        container text COLLATE \"C\" NOT NULL REFERENCES space_containers ON DELETE CASCADE,
        seq bigint NOT NULL,
        entry text NOT NULL,
        PRIMARY KEY (container, seq)
    );";

/// The settings that we rely on, whatever the server's defaults are.
const SESSION_SETTINGS: &str = "
    SET default_transaction_isolation = 'read committed';
    SET statement_timeout = 0;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

/// Where PostgreSQL is, and how to connect to it.
#[derive(Clone)]
pub(super) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Server {
    pub(super) fn new(url: &str, ca_pem: Option<&str>) -> Result<Self> {
        // The parser's own message can quote a part of the password.
        let mut config: Config = url.parse().map_err(|_| {
            Error::invalid(
                "expected a URL such as postgres://USER:PASSWORD@HOST/DATABASE; \
                 its sslmode, if any, is `require` or `disable`",
            )
        })?;

        let local = config.get_hostaddrs().is_empty()
            && config
                .get_hosts()
                .iter()
                .all(|host| matches!(host, Host::Unix(_)));

        let plain = local || config.get_ssl_mode() == SslMode::Disable;
        let ssl_mode = if plain {
            SslMode::Disable
        } else {
            SslMode::Require
        };
        config
            .ssl_mode(ssl_mode)
            .connect_timeout(CONNECT_TIMEOUT / 3)
            .tcp_user_timeout(CONNECT_TIMEOUT)
            .keepalives_idle(Duration::from_secs(2))
            .keepalives_interval(Duration::from_secs(2));

        let mut trusted = RootCertStore::empty();
        if !plain && ca_pem.is_none() {
            trusted.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }

        let tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::invalid)?
            .with_root_certificates(ca_pem.map_or(Ok(Arc::new(trusted)), roots)?)
            .with_no_client_auth();

        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls),
        })
    }

    /// Opens a TCP connection and no session, and returns its two ends. None for a Unix socket.
    pub(super) async fn reach(&self) -> Result<Option<[IpAddr; 2]>> {
        const DEFAULT_PORT: u16 = 5432;

        let ports = self.config.get_ports();
        let mut outcome = Ok(None);
        for (position, host) in self.tcp_hosts().iter().enumerate() {
            let port = ports
                .get(position)
                .or(ports.first())
                .copied()
                .unwrap_or(DEFAULT_PORT);

            let connect = async {
                let opening = TcpStream::connect((host.as_str(), port));
                let stream = tokio::time::timeout(CONNECT_TIMEOUT / 3, opening).await??;
                std::io::Result::Ok([stream.local_addr()?.ip(), stream.peer_addr()?.ip()])
            };

            match connect.await {
                Ok(ends) => return Ok(Some(ends)),
                Err(error) => outcome = Err(Error::unreachable(error)),
            }
        }

        outcome
    }

    /// The TCP hosts to try: the `hostaddr` values, or failing those the names.
    fn tcp_hosts(&self) -> Vec<String> {
        let addresses = self.config.get_hostaddrs();
        if !addresses.is_empty() {
            return addresses.iter().map(IpAddr::to_string).collect();
        }

        let names = self
            .config
            .get_hosts()
            .iter()
            .filter_map(|host| match host {
                Host::Tcp(name) => Some(name.clone()),
                Host::Unix(_) => None,
            });
        names.collect()
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        let connect = async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            tokio::spawn(connection);
            client
                .batch_execute(SESSION_SETTINGS)
                .await
                .map(|()| client)
        };

        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
            Ok(Ok(client)) => return Ok(client),
            Ok(Err(error)) => describe(&error),
            Err(_) => "it does not answer".to_owned(),
        };

        Err(Error::new(
            ErrorKind::Storage,
            format!("cannot connect to PostgreSQL: {cause}"),
        ))
    }
}

/// Whether the tables are there. Fails if they have a newer format.
pub(super) async fn has_tables(client: &Client) -> Result<bool> {
    if !query_value::<bool>(client, "SELECT to_regclass('space_node') IS NOT NULL").await? {
        return Ok(false);
    }
    check_format(query_value(client, "SELECT format FROM space_node").await?)?;
    Ok(true)
}

pub(super) async fn ensure_tables(client: &Client) -> Result<()> {
    if has_tables(client).await? {
        return Ok(());
    }

    let encoding: String = query_value(client, "SHOW server_encoding").await?;
    if !["UTF8", "SQL_ASCII"].contains(&encoding.as_str()) {
        return Err(Error::storage(format!(
            "its encoding is {encoding}; create it with UTF8"
        )));
    }

    let create = format!("{TABLES} INSERT INTO space_node (format) VALUES ({FORMAT})");
    match client.batch_execute(&create).await {
        // Another node may have been quicker.
        Err(error) if !has_tables(client).await? => Err(storage_error(error)),
        _ => Ok(()),
    }
}

async fn query_value<T: FromSqlOwned>(client: &Client, query: &str) -> Result<T> {
    client
        .query_one(query, &[])
        .await
        .and_then(|row| row.try_get(0))
        .map_err(storage_error)
}

fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

pub(super) fn storage_error(error: tokio_postgres::Error) -> Error {
    Error::storage(describe(&error))
}
