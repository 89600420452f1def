//! The ways to a token besides the plain password: single sign-on, job tokens and a new password.

use std::time::{Duration, Instant};

use protocol::gate::{self, DeviceFlow, JOB_TOKEN_PREFIX, Question};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use space::net::{Dialer, resolve_all};
use space::{Error, ErrorKind, Result};
use web::Url;

use super::Profile;

const HTTP_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_SIGN_ON_WAIT: Duration = Duration::from_secs(1800);
/// RFC 8628's pause between polls, and what it grows by when the provider asks.
const POLL_SECONDS: u64 = 5;

/// The provider's invitation to sign on in a browser.
#[derive(Deserialize)]
struct DeviceAuthorization {
    device_code: String,
    user_code: String,
    #[serde(alias = "verification_url")]
    verification_uri: String,
    verification_uri_complete: Option<String>,
    expires_in: u64,
    interval: Option<u64>,
}

#[derive(Deserialize)]
struct TokenResponse {
    id_token: String,
}

#[derive(Deserialize)]
struct ProviderError {
    error: String,
    error_description: Option<String>,
}

/// None of these saves the profile.
impl Profile {
    /// Runs the provider's device flow. `show` is given the page to open and the code to confirm.
    pub(crate) async fn sign_on(&mut self, show: impl FnOnce(&str, &str)) -> Result<()> {
        let flow = self.ask_gate(&Question::Provider).await?;
        self.sign_on_with_id_token(id_token(&flow, show).await?)
            .await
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

    pub(super) async fn ask_gate<T: DeserializeOwned>(&self, question: &Question) -> Result<T> {
        Dialer::new(&self.ca_pem, None)?
            .ask_gate(&resolve_all(&self.addresses).await?, question)
            .await
    }

    /// Learns whose token this is, and where else the SMC may be found.
    async fn fetch_user_and_addresses(&mut self) -> Result<()> {
        let addresses = resolve_all(&self.addresses).await?;
        let link = Dialer::new(&self.ca_pem, None)?
            .connect(&addresses, self.token.as_deref())
            .await?;

        link.attributes()
            .user_id()
            .unwrap_or_default()
            .clone_into(&mut self.user);

        let nodes = gate::addresses(&link.handle()).await?;
        if !nodes.is_empty() {
            self.update_addresses(nodes);
        }

        link.close().await;

        Ok(())
    }
}

async fn id_token(flow: &DeviceFlow, show: impl FnOnce(&str, &str)) -> Result<String> {
    let place = |endpoint: &str| endpoint.parse::<Url>()?.confidential();
    let start = place(&flow.device_endpoint)?;
    let finish = place(&flow.token_endpoint)?;
    let client = web::Client::new(HTTP_TIMEOUT);
    let client_id = ("client_id", flow.client_id.as_str());
    let answer = client
        .post_form(&start, &[client_id, ("scope", &flow.scope)])
        .await?;

    if !answer.is_success() {
        return Err(answer.json::<ProviderError>()?.into());
    }

    let invitation: DeviceAuthorization = answer.json()?;
    let page = invitation
        .verification_uri_complete
        .as_ref()
        .unwrap_or(&invitation.verification_uri);
    show(page, &invitation.user_code);

    let deadline =
        Instant::now() + Duration::from_secs(invitation.expires_in).min(MAX_SIGN_ON_WAIT);
    let mut pause = invitation.interval.unwrap_or(POLL_SECONDS).clamp(1, 60);
    let grant = ("grant_type", "urn:ietf:params:oauth:grant-type:device_code");
    let mut failure = None;

    while Instant::now() < deadline {
        tokio::time::sleep(Duration::from_secs(pause)).await;

        let answer = client
            .post_form(
                &finish,
                &[client_id, grant, ("device_code", &invitation.device_code)],
            )
            .await;

        match answer {
            Ok(answer) if answer.is_success() => {
                return Ok(answer.json::<TokenResponse>()?.id_token);
            }
            Ok(answer) if answer.status() < 500 => match answer.json::<ProviderError>()? {
                ProviderError { error, .. } if error == "authorization_pending" => failure = None,
                ProviderError { error, .. } if error == "slow_down" => pause += POLL_SECONDS,
                refusal => return Err(refusal.into()),
            },
            // The person may be halfway through, so a passing fault is waited out.
            other => {
                failure = other.err();
                pause += POLL_SECONDS;
            }
        }
    }

    Err(failure.unwrap_or_else(|| {
        Error::new(
            ErrorKind::Unauthenticated,
            "the code was not confirmed in time",
        )
    }))
}

impl From<ProviderError> for Error {
    fn from(
        ProviderError {
            error,
            error_description,
        }: ProviderError,
    ) -> Self {
        let detail = error_description
            .map(|detail| format!(" ({detail})"))
            .unwrap_or_default();
        let message = format!("the identity provider refuses: {error}{detail}");
        Self::new(ErrorKind::Unauthenticated, text::printable(&message))
    }
}
