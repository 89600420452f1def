//! The ways for a profile to get a token: a password, single sign-on, or a job's token.
//!
//! None of them saves the profile.

use protocol::gate::{self, JOB_TOKEN_PREFIX, Question, Session};
use serde::de::DeserializeOwned;
use space::net::{Dialer, resolve_all};
use space::{Error, Result};

use super::{Profile, sso};

impl Profile {
    /// Gets a new token with the user's password.
    pub async fn log_in(&mut self, password: &str) -> Result<()> {
        self.check_has_password()?;

        let question = Question::Login {
            user: self.user.clone(),
            password: password.to_owned(),
        };
        self.store_session(self.ask_gate(&question).await?);
        Ok(())
    }

    /// Runs the provider's device flow. `show` is given the page to open and the code to confirm.
    pub(crate) async fn sign_on(&mut self, show: impl FnOnce(&str, &str)) -> Result<()> {
        let flow = self.ask_gate(&Question::Provider).await?;
        let id_token = sso::run_device_flow(&flow, show).await?;
        self.sign_on_with_id_token(id_token).await
    }

    pub(crate) async fn sign_on_with_id_token(&mut self, id_token: String) -> Result<()> {
        self.store_session(self.ask_gate(&Question::SignOn { id_token }).await?);
        self.sso = true;
        self.fetch_user_and_addresses().await
    }

    pub(crate) async fn use_job_token(&mut self, token: String) -> Result<()> {
        if !token.starts_with(JOB_TOKEN_PREFIX) {
            return Err(Error::invalid(
                "this is not a token from `smc token add`; for an identity provider's ID token, add --sso",
            ));
        }

        self.token = Some(token);
        self.expires = None;
        self.sso = false;
        self.fetch_user_and_addresses().await
    }

    pub(crate) async fn change_password(
        &mut self,
        password: String,
        new_password: String,
    ) -> Result<()> {
        let question = Question::ChangePassword {
            user: self.user.clone(),
            password,
            new_password,
        };
        self.store_session(self.ask_gate(&question).await?);
        Ok(())
    }

    pub(crate) fn check_has_password(&self) -> Result<()> {
        let advice = "this profile has no password here; sign on with `admin-tui login`";
        if self.sso {
            Err(Error::invalid(advice))
        } else {
            Ok(())
        }
    }

    /// Sends a request that needs no token.
    async fn ask_gate<T: DeserializeOwned>(&self, question: &Question) -> Result<T> {
        Dialer::new(&self.ca_pem, None)?
            .ask_gate(&resolve_all(&self.addresses).await?, question)
            .await
    }

    fn store_session(&mut self, session: Session) {
        self.token = Some(session.token);
        self.expires = Some(session.expires);
        self.update_addresses(session.addresses);
    }

    fn update_addresses(&mut self, addresses: Vec<String>) {
        // The address that the user gave stays first: it may be the only one that works from here.
        self.addresses.truncate(1);
        let others: Vec<String> = addresses
            .into_iter()
            .filter(|other| !self.addresses.contains(other))
            .collect();
        self.addresses.extend(others);
    }

    /// Learns whose token this is, and where else the SMC may be found.
    async fn fetch_user_and_addresses(&mut self) -> Result<()> {
        let addresses = resolve_all(&self.addresses).await?;
        let link = Dialer::new(&self.ca_pem, None)?
            .connect(&addresses, self.token.as_deref())
            .await?;

        self.user = link.attributes().user_id().unwrap_or_default().to_owned();

        let nodes = gate::addresses(&link.handle()).await?;
        if !nodes.is_empty() {
            self.update_addresses(nodes);
        }

        link.close().await;

        Ok(())
    }
}
