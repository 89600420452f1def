//! Where a deploy request leaves the client, for `commands/deploy.rs` and `ui/views/plan.rs`.
//!
//! [`Client::send_change`], in `client/mod.rs`, passes each request to [`space::Handle::call`]. That
//! writes it to the SMC's `requestC`, from which the deployment service takes it.

use protocol::deploy::{Approve, Cancel, Deploy, Deployment};
use protocol::monitor::WatchDeployment;
use space::Result;

use super::{Client, retry_while_unreachable};

impl Client {
    /// Asks the SMC to deploy a plan. It answers once it has accepted; [`Self::watch`] follows on.
    pub(crate) async fn deploy(&self, request: Deploy) -> Result<Deployment> {
        self.send_change(request).await
    }

    /// Approves someone else's deployment, which starts it.
    pub(crate) async fn approve(&self, request: Approve) -> Result<Deployment> {
        self.send_change(request).await
    }

    /// Asks the SMC to abort a deployment.
    pub(crate) async fn cancel(&self, request: Cancel) -> Result<()> {
        self.send_change(request).await
    }

    /// Waits for the deployment's next state, across a restart of the SMC if need be.
    pub async fn watch(&self, deployment: &Deployment) -> Result<Deployment> {
        retry_while_unreachable(|| {
            self.ask(WatchDeployment {
                organisation: Some(deployment.organisation.clone()),
                deployment: deployment.id,
                seen: Some(deployment.version),
            })
        })
        .await
    }
}
