//! What the SMC tells other systems: metrics, its health, and alerts by webhook.

mod endpoint;
mod metrics;
mod webhook;

use std::sync::Arc;

use anyhow::Context;
use space::Space;
use tokio::net::TcpListener;

use crate::model::tasks::Tasks;
use crate::settings::{Metrics, Settings};

/// Starts the webhook and the metrics endpoint, each if `smc.toml` asks for it.
pub(crate) async fn start(
    space: &Space,
    settings: &Settings,
    tasks: &mut Tasks,
) -> anyhow::Result<()> {
    let deliveries = Arc::new(webhook::Deliveries::default());
    if let Some(webhook) = &settings.webhook {
        tasks.spawn(webhook::start(space, webhook.clone(), deliveries.clone()));
    }

    if let Some(listener) = bind(settings).await? {
        tracing::info!(
            "serving /metrics and /health on TCP {}",
            listener.local_addr()?
        );

        let collector = metrics::Collector::start(space, deliveries);
        tasks.spawn(endpoint::serve(listener, collector));
    }

    Ok(())
}

/// Binds the metrics' TCP port. `None` without `[metrics]`.
pub(crate) async fn bind(settings: &Settings) -> anyhow::Result<Option<TcpListener>> {
    let Some(Metrics { listen }) = settings.metrics else {
        return Ok(None);
    };

    let listener = TcpListener::bind(listen)
        .await
        .with_context(|| format!("cannot serve metrics on TCP {listen}"))?;
    Ok(Some(listener))
}
