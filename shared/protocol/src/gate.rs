//! Login and enrolment, the only things that come before authentication.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::{Error, Handle, Query, Result, Timeout};

use crate::container::SERVER;

/// The most nodes that an SMC may have.
pub const MAX_ADDRESSES: usize = 16;

/// A certificate is valid from this long before it is made, for a peer whose clock is behind.
pub const CLOCK_GRACE: Duration = Duration::from_secs(86_400);
/// Clocks that differ by less than this count as agreeing.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// How a token from `smc token add` begins.
pub const JOB_TOKEN_PREFIX: &str = "spacewall-job1.";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Answered with a [`Session`].
    Login { user: String, password: String },
    /// Answered with an [`Enrolment`]. `name` counts only with a token that is for many hosts.
    Enrol {
        secret: String,
        request_pem: String,
        name: Option<String>,
    },
    /// A worker's request for a certificate, answered with an [`Enrolment`] in its name.
    Work { secret: String, request_pem: String },
    /// A login that also sets a new password. Answered with a [`Session`].
    ChangePassword {
        user: String,
        password: String,
        new_password: String,
    },
    /// Answered with a [`DeviceFlow`].
    Provider,
    /// A login with the identity provider's token. Answered with a [`Session`].
    SignOn { id_token: String },
    /// An enrolment with the certificate that the peer has shown, in place of a join token.
    /// Answered with an [`Enrolment`] for the same key.
    Renew,
    /// Answered with the SMC's [`Timestamp`].
    Time,
}

/// How to get an ID token from the SMC's identity provider, by RFC 8628.
#[derive(Serialize, Deserialize)]
pub struct DeviceFlow {
    pub client_id: String,
    pub scope: String,
    pub device_endpoint: String,
    pub token_endpoint: String,
}

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub token: String,
    pub expires: Timestamp,
    /// Every `HOST:PORT` at which the SMC may be found.
    pub addresses: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Enrolment {
    pub firewall: String,
    /// Empty for a worker.
    #[serde(default)]
    pub organisation: String,
    pub certificate_pem: String,
}

/// All that a host needs to find the SMC, to know it, and to be let in.
#[derive(Serialize, Deserialize)]
pub struct JoinToken {
    pub addresses: Vec<String>,
    pub ca_pem: String,
    pub secret: String,
}

impl JoinToken {
    const PREFIX: &str = "spacewall1.";

    pub fn encode(&self) -> Result<String> {
        let json = serde_json::to_vec(self).map_err(Error::invalid)?;
        Ok(format!("{}{}", Self::PREFIX, URL_SAFE_NO_PAD.encode(json)))
    }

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

/// A token without comment lines, quotes and the line breaks that a terminal or a mail adds.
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

/// Every `HOST:PORT` of the SMC, or none under a policy that hides them.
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

/// Hands on every `HOST:PORT` of the SMC, now and whenever they change, until the connection
/// fails. Under a policy that hides them, it only waits.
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
