//! Login and enrolment, the only things that come before authentication.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::{Error, Result};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Answered with a [`Session`].
    Login { user: String, password: String },
    /// Answered with an [`Enrolment`]. `name` counts only with a token that is for many hosts.
    Enrol { secret: String, request_pem: String, name: Option<String> },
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

    /// Takes no notice of comment lines, quotes and the line breaks that a terminal or a mail adds.
    pub fn decode(text: &str) -> Result<Self> {
        let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        let packed: String = lines.flat_map(str::split_whitespace).collect();
        let body =
            packed.trim_matches(['"', '\'']).strip_prefix(Self::PREFIX).ok_or_else(|| {
                Error::invalid("this is not a join token; `smc firewall add` prints one")
            })?;
        let json = URL_SAFE_NO_PAD.decode(body).ok();
        json.and_then(|json| serde_json::from_slice(&json).ok())
            .ok_or_else(|| Error::invalid("the join token is damaged or cut short; copy it again"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_being_pasted() {
        let token =
            JoinToken { addresses: vec!["smc:1".into()], ca_pem: "ca".into(), secret: "s".into() };
        let line = token.encode().unwrap();
        let pasted = format!("# for FW24\n  \"{}\n{}\" \n\n", &line[..20], &line[20..]);
        assert_eq!(JoinToken::decode(&pasted).unwrap().secret, "s");
        assert!(JoinToken::decode(&line[..line.len() - 3]).is_err());
    }
}
