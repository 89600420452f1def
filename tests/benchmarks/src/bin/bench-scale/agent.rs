//! A simulated agent: the real protocol and state machine, without nft or a disk.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use protocol::agent::{REPORT_TYPE, Report, Settings, Status};
use protocol::container::{REPORTS, SETTINGS};
use protocol::gate::{Enrolment, JoinToken, Question};
use protocol::rollout::{Action, Host, Ledger};
use space::net::{Certified, Dialer, Link};
use space::{
    Aspect, Attributes, ContainerSpec, Credential, Entry, Identity, Policy, Query, Result, Space,
    Timeout,
};
use tokio::sync::Semaphore;

const AGENT_POLICY: &str = include_str!("../../../../../policies/agent.policy");

/// Authenticates every peer as the SMC.
struct TrustEveryoneAsSmc;

impl Aspect for TrustEveryoneAsSmc {
    fn authenticate(&self, _: &Space, _: &Credential) -> Option<Result<Identity>> {
        let mut identity =
            Identity::new(Attributes::new().with("userId", "smc").with("role", "smc"));
        identity.may_delegate = true;
        Some(Ok(identity))
    }
}

struct Agent {
    id: String,
    dialer: Dialer,
    smc: [SocketAddr; 1],
    handshakes: Arc<Semaphore>,
    space: Space,
    host: Host,
    started: Instant,
}

/// Enrols, then connects and serves for ever. It takes a permit from `handshakes` for each handshake.
pub(crate) async fn run(
    id: String,
    token: Arc<JoinToken>,
    handshakes: Arc<Semaphore>,
) -> Result<()> {
    let smc = [token.addresses[0].parse().expect("an address")];
    let permit = handshakes.acquire().await;
    let own = enrol(&id, &token, &smc).await?;
    drop(permit);

    let dialer = Dialer::new(&token.ca_pem, Some(own))?;
    let space = Space::builder().open()?;
    space
        .ensure_container(ContainerSpec::standard(SETTINGS))
        .await?;

    space
        .system()
        .load_policy(&Policy::parse("agent.policy", AGENT_POLICY)?)
        .await?;
    space.add_aspect(TrustEveryoneAsSmc);

    let mut agent = Agent {
        id,
        dialer,
        smc,
        handshakes,
        space,
        host: Host::new(Ledger::default()),
        started: Instant::now(),
    };

    loop {
        let permit = agent.handshakes.clone().acquire_owned().await;
        let link = agent.dialer.connect_hosting(&agent.smc, &agent.space).await;
        drop(permit);

        if let Ok(link) = link {
            tokio::select! {
                _ = link.closed() => {}
                _ = agent.serve(&link) => {}
            }
        }
    }
}

/// Trades the join token for a certificate.
async fn enrol(id: &str, token: &JoinToken, smc: &[SocketAddr]) -> Result<Certified> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("make a key");
    let request_pem = rcgen::CertificateParams::default()
        .serialize_request(&key)
        .and_then(|request| request.pem())
        .expect("make a request");

    let question = Question::Enrol {
        secret: token.secret.clone(),
        request_pem,
        name: Some(id.to_owned()),
    };

    let enrolment: Enrolment = Dialer::new(&token.ca_pem, None)?
        .ask_gate(smc, &question)
        .await?;

    Certified::from_pem(&enrolment.certificate_pem, &key.serialize_pem())
}

impl Agent {
    /// Like the daemon, it answers every order, and reports whatever else changes its standing.
    async fn serve(&mut self, link: &Link) -> Result<()> {
        let mut reported = None;
        let system = self.space.system();
        let one = Query::all().count(1);
        loop {
            let standing = self.host.standing();
            if reported.as_ref() != Some(&standing) {
                reported = Some(standing.clone());

                let status = Status {
                    standing,
                    ..Status::default()
                };

                let report = Report {
                    source: self.id.clone(),
                    status,
                    hits: Default::default(),
                };

                let entry = Entry::encode(REPORT_TYPE, &report)?;
                link.handle().write(REPORTS, [entry], Timeout::ZERO).await?;
            }

            let now = self.started.elapsed();
            let wait = self
                .host
                .wake_at(now)
                .map_or(Timeout::FOREVER, |time| (time - now).into());

            for entry in system.take(SETTINGS, &one, wait).await.unwrap_or_default() {
                self.host
                    .obey(entry.decode::<Settings>()?.order, self.started.elapsed());
                reported = None;
            }

            while let Some(action) = self.host.next(self.started.elapsed()) {
                self.host.done(action, Ok(()), self.started.elapsed());
                if let Action::Prove(version) = action {
                    let proof = self.dialer.connect(&self.smc, None).await;
                    let proof = proof.map(drop).map_err(|error| error.to_string());
                    self.host.proved(version, proof, self.started.elapsed());
                }
            }
        }
    }
}
