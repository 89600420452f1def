//! What comes before authentication (logins, enrolment, renewal and the time), and finding the
//! SMC's nodes.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::{Error, Handle, Query, Result, Timeout};

use crate::container::SERVER;

/// The most nodes that an SMC may have.
pub const MAX_ADDRESSES: usize = 16;

/// How far a certificate is backdated, for a peer whose clock is behind.
pub const CLOCK_GRACE: Duration = Duration::from_secs(86_400);
/// The difference below which two clocks count as agreeing.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// The prefix of a token from `smc token add`.
pub const JOB_TOKEN_PREFIX: &str = "spacewall-job1.";

/// A request that needs no token. These are all that a peer can ask before it is authenticated.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// A login with a password. Answered with a [`Session`].
    Login {
        /// The user's id.
        user: String,
        /// The password.
        password: String,
    },
    /// A host's request for a certificate. Answered with an [`Enrolment`].
    Enrol {
        /// The secret of its [`JoinToken`].
        secret: String,
        /// Its certificate signing request.
        request_pem: String,
        /// The id that it wants. It counts only with a token that names no firewall.
        name: Option<String>,
    },
    /// A worker's request for a certificate. Answered with an [`Enrolment`] in its name.
    Work {
        /// The secret of its [`JoinToken`].
        secret: String,
        /// Its certificate signing request.
        request_pem: String,
    },
    /// A login that also sets a new password. Answered with a [`Session`].
    ChangePassword {
        /// The user's id.
        user: String,
        /// The current password.
        password: String,
        /// The password that replaces it.
        new_password: String,
    },
    /// Asks how to sign on at the identity provider. Answered with a [`DeviceFlow`].
    Provider,
    /// A login with the identity provider's token. Answered with a [`Session`].
    SignOn {
        /// The provider's ID token.
        id_token: String,
    },
    /// An enrolment with the certificate that the peer has shown, in place of a join token.
    /// Answered with an [`Enrolment`] for the same key.
    Renew,
    /// Asks for the SMC's time. Answered with a [`Timestamp`].
    Time,
}

/// How to get an ID token from the SMC's identity provider, by RFC 8628.
#[derive(Serialize, Deserialize)]
pub struct DeviceFlow {
    /// The OAuth client id.
    pub client_id: String,
    /// The OAuth scopes to ask for, separated by spaces.
    pub scope: String,
    /// The URL that gives a device code.
    pub device_endpoint: String,
    /// The URL that exchanges the code for tokens.
    pub token_endpoint: String,
}

/// The result of a login.
#[derive(Serialize, Deserialize)]
pub struct Session {
    /// The token that authenticates the user's connections.
    pub token: String,
    /// When the token expires.
    pub expires: Timestamp,
    /// Every `HOST:PORT` at which the SMC may be found.
    pub addresses: Vec<String>,
}

/// The identity that the SMC gives a host or a worker.
#[derive(Serialize, Deserialize)]
pub struct Enrolment {
    /// The id of the firewall or the worker.
    pub firewall: String,
    /// The firewall's organisation. It is empty for a worker.
    #[serde(default)]
    pub organisation: String,
    /// Its certificate.
    pub certificate_pem: String,
}

/// What a host needs to find the SMC, to verify it, and to enrol.
#[derive(Serialize, Deserialize)]
pub struct JoinToken {
    /// Every `HOST:PORT` at which the SMC may be found.
    pub addresses: Vec<String>,
    /// The certificate of the SMC's CA.
    pub ca_pem: String,
    /// The secret that permits the enrolment.
    pub secret: String,
}

impl JoinToken {
    const PREFIX: &str = "spacewall1.";

    /// The token as one line of text.
    pub fn encode(&self) -> Result<String> {
        let json = serde_json::to_vec(self).map_err(Error::invalid)?;
        Ok(format!("{}{}", Self::PREFIX, URL_SAFE_NO_PAD.encode(json)))
    }

    /// Reads a token as it was pasted. See [`unwrapped`].
    pub fn decode(text: &str) -> Result<Self> {
        let packed = unwrapped(text);
        let body = packed.strip_prefix(Self::PREFIX).ok_or_else(|| {
            Error::invalid("this is not a join token; `smc firewall add` prints one")
        })?;
        let json = URL_SAFE_NO_PAD.decode(body).ok();
        json.and_then(|json| serde_json::from_slice(&json).ok())
            .ok_or_else(|| Error::invalid("the join token is damaged or cut short; copy it again"))
    }
}

/// Strips a pasted token of comment lines, quotes and the line breaks that a terminal or a mail
/// adds.
pub fn unwrapped(text: &str) -> String {
    let lines = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    let packed: String = lines.flat_map(str::split_whitespace).collect();
    packed.trim_matches(['"', '\'']).to_owned()
}

#[derive(Deserialize)]
struct Server {
    addresses: Vec<String>,
}

/// Reads every `HOST:PORT` of the SMC. It gives none under a policy that hides them.
pub async fn addresses(smc: &Handle) -> Result<Vec<String>> {
    let found = smc
        .peek(SERVER, &Query::key("server").optional(), Timeout::ZERO)
        .await?
        .pop();

    let server = found.map(|entry| entry.decode::<Server>()).transpose()?;
    Ok(server
        .into_iter()
        .flat_map(|server| server.addresses)
        .take(MAX_ADDRESSES)
        .collect())
}

/// Calls `on_change` with every `HOST:PORT` of the SMC, now and whenever they change.
///
/// It returns when the connection fails. Under a policy that hides the addresses, it only waits.
pub async fn watch_addresses<F: Future<Output = ()>>(
    smc: &Handle,
    mut on_change: impl FnMut(Vec<String>) -> F,
) -> Error {
    let mut seen = 0;
    loop {
        let next_change = async {
            let newer = Query::key("server").then(format!("query(@seq > {seen}, 1)").parse()?);
            let found = smc.peek(SERVER, &newer, Timeout::FOREVER).await?.pop();
            let entry = found.ok_or_else(|| Error::invalid("the SMC sent no addresses"))?;
            Ok((entry.seq, entry.decode::<Server>()?.addresses))
        };

        match next_change.await {
            Ok((seq, addresses)) => {
                seen = seq;
                on_change(addresses.into_iter().take(MAX_ADDRESSES).collect()).await;
            }
            Err(error) => return error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_being_pasted() {
        let token = JoinToken {
            addresses: vec!["smc:1".into()],
            ca_pem: "ca".into(),
            secret: "s".into(),
        };

        let line = token.encode().unwrap();
        let pasted = format!("# for FW24\n  \"{}\n{}\" \n\n", &line[..20], &line[20..]);
        assert_eq!(JoinToken::decode(&pasted).unwrap().secret, "s");
        assert!(JoinToken::decode(&line[..line.len() - 3]).is_err());
    }
}
