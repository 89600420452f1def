//! A space behind QUIC on loopback.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use benchmarks::measure::{compare, figure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;
use space::net::{Certified, Dialer, Listener, SERVER_NAME};
use space::{
    Aspect, Attributes, ContainerSpec, Credential, Entry, Handle, Identity, Policy, Query, Space,
    Timeout,
};

use crate::{Fallible, alternating_medians, resident_bytes};

/// The argument that makes this program the other end of the idle connections.
pub(crate) const FLEET_FLAG: &str = "--fleet";
const CONNECTIONS: usize = 2000;
const DEFAULT_POLICY: &str = include_str!("../../../../../policies/smc.policy");

/// A certificate and its key, in PEM.
type PemPair = (String, String);

struct Server {
    space: Space,
    authority: CertifiedIssuer<'static, KeyPair>,
    listener: Listener,
}

/// Accepts every credential. A token is the subject's attributes as text, and a certificate's user
/// is the end of its signature.
struct TrustingAuthenticator;

impl Aspect for TrustingAuthenticator {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<space::Result<Identity>> {
        let attributes = match credential {
            Credential::Token(subject) => subject.parse(),
            Credential::Certificate(der) => Ok(Attributes::new().with("userId", name(der))),
            _ => return None,
        };

        Some(attributes.map(Identity::new).map(|mut identity| {
            identity.max_rate = u32::MAX;
            identity
        }))
    }
}

fn name(certificate: &[u8]) -> String {
    certificate
        .iter()
        .rev()
        .take(8)
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn issue(authority: &CertifiedIssuer<'static, KeyPair>, name: &str) -> Fallible<PemPair> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let certificate = CertificateParams::new([name.to_owned()])?.signed_by(&key, authority)?;
    Ok((certificate.pem(), key.serialize_pem()))
}

impl Server {
    fn start() -> Fallible<Self> {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "bench");

        let authority = CertifiedIssuer::self_signed(
            params,
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
        )?;

        let space = Space::builder().open()?;
        let (certificate, key) = issue(&authority, SERVER_NAME)?;
        space.add_aspect(TrustingAuthenticator);

        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let own = Certified::from_pem(&certificate, &key)?;
        let listener = Listener::start(&space, socket, &authority.pem(), own, ())?;
        Ok(Self {
            space,
            authority,
            listener,
        })
    }

    async fn user(&self, subject: &str) -> Fallible<Handle> {
        let dialer = Dialer::new(&self.authority.pem(), None)?;
        Ok(dialer
            .connect(&[self.listener.address()?], Some(subject))
            .await?
            .handle())
    }
}

/// Measures the server's memory for each idle connection.
pub(crate) async fn idle_connections() -> Fallible {
    let server = Server::start()?;
    let pairs = (0..CONNECTIONS).map(|_| issue(&server.authority, "agent"));
    let orders = (
        server.listener.address()?,
        server.authority.pem(),
        pairs.collect::<Fallible<Vec<_>>>()?,
    );

    let before = resident_bytes()?;
    let mut command = Command::new(std::env::current_exe()?);
    let mut fleet = command
        .arg(FLEET_FLAG)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    serde_json::to_writer(fleet.stdin.take().ok_or("no input")?, &orders)?;

    let mut output = fleet.stdout.take().ok_or("no output")?;
    let connected = output.read_exact(&mut [0]);
    let each = (resident_bytes()? - before) / CONNECTIONS;
    fleet.kill()?;
    fleet.wait()?;
    connected?;

    figure(
        "an idle connection",
        format!("{:.1} KiB", each as f64 / 1024.0),
        "at most 150 KiB",
    );

    Ok(())
}

/// The clients of [`idle_connections`], in a process of their own. It connects, uses each
/// connection once, prints a line after a few keep-alives, and waits to be killed.
pub(crate) async fn run_fleet() -> Fallible {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let (address, ca, pairs): (SocketAddr, String, Vec<PemPair>) =
        serde_json::from_reader(std::io::stdin())?;
    let mut links = Vec::new();

    for (certificate, key) in pairs {
        let hosted = Space::builder().open()?;
        hosted.add_aspect(TrustingAuthenticator);
        let dialer = Dialer::new(&ca, Some(Certified::from_pem(&certificate, &key)?))?;
        let link = dialer.connect_hosting(&[address], &hosted).await?;
        link.handle().containers().await?;
        links.push(link);
    }

    tokio::time::sleep(Duration::from_secs(5)).await;
    println!();
    tokio::time::sleep(Duration::from_secs(60)).await;

    Ok(())
}

/// An administrator writes a request, and takes a response that is ready.
pub(crate) async fn write_then_take() -> Fallible {
    const PAIRS: u32 = 300;

    let prepare = async |policy: &str| -> Fallible<(Server, Handle)> {
        let server = Server::start()?;
        for name in ["requestC", "responseC", "firewallC"] {
            server
                .space
                .ensure_container(ContainerSpec::standard(name))
                .await?;
        }

        server
            .space
            .system()
            .load_policy(&Policy::parse("bench", policy)?)
            .await?;

        let admin = server
            .user("[userId: eva, role: admin, affiliation: X]")
            .await?;
        Ok((server, admin))
    };

    let time = async |(server, admin): &(Server, Handle)| -> Fallible<Duration> {
        let keys: Vec<String> = (0..PAIRS).map(|n| format!("eva/{n}")).collect();
        let entry =
            |name: &str, key: &str| Entry::new(name, json!({})).with_key(key).with_label("eva");
        let system = server.space.system();

        system
            .write(
                "responseC",
                keys.iter().map(|key| entry("response", key)),
                Timeout::ZERO,
            )
            .await?;

        let start = Instant::now();

        for key in &keys {
            admin
                .write("requestC", [entry("configureReq", key)], Timeout::ZERO)
                .await?;
            admin
                .take("responseC", &Query::key(key), Timeout::ZERO)
                .await?;
        }

        let time = start.elapsed() / PAIRS;
        system
            .take("requestC", &Query::all(), Timeout::ZERO)
            .await?;

        Ok(time)
    };

    let guarded = prepare(DEFAULT_POLICY).await?;
    let open = prepare("RULE all EFFECT: PERMIT").await?;
    let (time, baseline) =
        alternating_medians(async || time(&guarded).await, async || time(&open).await).await?;
    let work = "write then take over QUIC, default policy";

    compare(
        work,
        time,
        "one permit-all rule",
        baseline,
        "at most 10% slower",
    );

    Ok(())
}
