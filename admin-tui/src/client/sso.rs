//! Single sign-on: gets an ID token from the identity provider, by the device flow of RFC 8628.

use std::time::{Duration, Instant};

use protocol::gate::DeviceFlow;
use serde::Deserialize;
use space::{Error, ErrorKind, Result};
use web::Url;

const HTTP_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_SIGN_ON_WAIT: Duration = Duration::from_secs(1800);
/// RFC 8628's pause between polls, and what it grows by when the provider asks.
const POLL_SECONDS: u64 = 5;

/// The provider's first answer: where the user is to sign on, and how to poll for the result.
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

/// What an error from the token endpoint means for the polling.
enum PollStatus {
    /// The user has not confirmed the code yet.
    Pending,
    SlowDown,
    Refused,
}

impl ProviderError {
    fn poll_status(&self) -> PollStatus {
        match self.error.as_str() {
            "authorization_pending" => PollStatus::Pending,
            "slow_down" => PollStatus::SlowDown,
            _ => PollStatus::Refused,
        }
    }
}

/// Returns the ID token. `show` is given the page to open and the code to confirm.
pub(super) async fn run_device_flow(
    flow: &DeviceFlow,
    show: impl FnOnce(&str, &str),
) -> Result<String> {
    let parse_url = |endpoint: &str| endpoint.parse::<Url>()?.confidential();
    let device_url = parse_url(&flow.device_endpoint)?;
    let token_url = parse_url(&flow.token_endpoint)?;
    let client = web::Client::new(HTTP_TIMEOUT);
    let client_id = ("client_id", flow.client_id.as_str());
    let answer = client
        .post_form(&device_url, &[client_id, ("scope", &flow.scope)])
        .await?;

    if !answer.is_success() {
        return Err(answer.json::<ProviderError>()?.into());
    }

    let authorization: DeviceAuthorization = answer.json()?;
    let page = authorization
        .verification_uri_complete
        .as_ref()
        .unwrap_or(&authorization.verification_uri);
    show(page, &authorization.user_code);

    poll_for_token(&client, &token_url, client_id, &authorization).await
}

async fn poll_for_token(
    client: &web::Client,
    token_url: &Url,
    client_id: (&'static str, &str),
    authorization: &DeviceAuthorization,
) -> Result<String> {
    let deadline =
        Instant::now() + Duration::from_secs(authorization.expires_in).min(MAX_SIGN_ON_WAIT);
    let mut pause = authorization.interval.unwrap_or(POLL_SECONDS).clamp(1, 60);
    let grant = ("grant_type", "urn:ietf:params:oauth:grant-type:device_code");
    let mut last_fault = None;

    while Instant::now() < deadline {
        tokio::time::sleep(Duration::from_secs(pause)).await;

        let answer = client
            .post_form(
                token_url,
                &[
                    client_id,
                    grant,
                    ("device_code", &authorization.device_code),
                ],
            )
            .await;

        match answer {
            Ok(answer) if answer.is_success() => {
                return Ok(answer.json::<TokenResponse>()?.id_token);
            }
            Ok(answer) if answer.status() < 500 => {
                let error: ProviderError = answer.json()?;
                match error.poll_status() {
                    PollStatus::Pending => last_fault = None,
                    PollStatus::SlowDown => pause += POLL_SECONDS,
                    PollStatus::Refused => return Err(error.into()),
                }
            }
            // The user may be halfway through, so a passing fault is waited out.
            other => {
                last_fault = other.err();
                pause += POLL_SECONDS;
            }
        }
    }

    Err(last_fault.unwrap_or_else(|| {
        Error::new(
            ErrorKind::Unauthenticated,
            "the code was not confirmed in time",
        )
    }))
}

impl From<ProviderError> for Error {
    fn from(refusal: ProviderError) -> Self {
        let ProviderError {
            error,
            error_description,
        } = refusal;
        let detail = error_description
            .map(|detail| format!(" ({detail})"))
            .unwrap_or_default();
        let message = format!("the identity provider refuses: {error}{detail}");
        Self::new(ErrorKind::Unauthenticated, text::printable(&message))
    }
}
