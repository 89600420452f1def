//! A space behind a real QUIC listener, and shorthand for entries and queries.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;
use space::net::{Certified, Dialer, Link, Listener, SERVER_NAME};
use space::{
    Aspect, ContainerSpec, Credential, Entries, Entry, Error, ErrorKind, Handle, Identity, Policy,
    Query, Result, Space, Timeout, TokenKey,
};
use tokio::task::JoinHandle;

/// Longer than anything should take, however busy the machine is.
pub(crate) const LONG: Duration = Duration::from_secs(60);
pub(crate) const PERMIT_ALL: &str = "RULE all EFFECT: PERMIT";

/// A certificate authority.
pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
    }

    pub(crate) fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        self.sign(CertificateParams::new([name.to_owned()]).unwrap())
    }

    pub(crate) fn sign(&self, params: CertificateParams) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap(), key)
    }
}

/// Knows certificates and tokens by their bytes, until they are forgotten.
#[derive(Clone, Default)]
pub(crate) struct Directory(Arc<Mutex<HashMap<Vec<u8>, Identity>>>);

impl Directory {
    pub(crate) fn add(&self, credential: impl AsRef<[u8]>, identity: Identity) {
        self.0.lock().insert(credential.as_ref().to_vec(), identity);
    }

    pub(crate) fn forget(&self, user: &str) {
        self.0
            .lock()
            .retain(|_, identity| identity.attributes.user_id() != Some(user));
    }
}

impl Aspect for Directory {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let bytes = match credential {
            Credential::Token(token) => token.as_bytes(),
            Credential::Certificate(der) => der,
            _ => return None,
        };
        self.0.lock().get(bytes).cloned().map(Ok)
    }
}

/// A space that listens on loopback, with the means to make credentials for it.
pub(crate) struct Server {
    pub(crate) space: Space,
    pub(crate) system: Handle,
    pub(crate) directory: Directory,
    pub(crate) tokens: TokenKey,
    pub(crate) authority: Authority,
    pub(crate) certificate: Vec<u8>,
    pub(crate) address: [SocketAddr; 1],
    _listener: Listener,
}

impl Server {
    pub(crate) async fn start(containers: &[&str], policy: &str) -> Self {
        Self::serving(space_with(containers, policy).await)
    }

    /// Listens for a space that the test has built.
    pub(crate) fn serving(space: Space) -> Self {
        let directory = Directory::default();
        let authority = Authority::new();
        let tokens = TokenKey::new(&TokenKey::generate().unwrap()).unwrap();
        space.add_aspect(directory.clone());
        space.add_aspect(tokens.clone());

        let (certificate, key) = authority.issue(SERVER_NAME);
        let own = Certified::from_pem(&certificate.pem(), &key.serialize_pem()).unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let listener = Listener::start(&space, socket, &authority.pem(), own, ()).unwrap();

        Self {
            system: space.system(),
            address: [listener.address().unwrap()],
            certificate: certificate.der().to_vec(),
            space,
            directory,
            tokens,
            authority,
            _listener: listener,
        }
    }

    pub(crate) fn dialer(&self) -> Dialer {
        Dialer::new(&self.authority.pem(), None).unwrap()
    }

    pub(crate) fn token(&self, subject: &str) -> String {
        self.tokens
            .issue(&subject.parse().unwrap(), "", Duration::from_secs(3600))
            .unwrap()
    }

    pub(crate) async fn link(&self, subject: &str) -> Link {
        self.dialer()
            .connect(&self.address, Some(&self.token(subject)))
            .await
            .unwrap()
    }

    /// A remote handle that has logged in with a token for `subject`.
    pub(crate) async fn user(&self, subject: &str) -> Handle {
        self.link(subject).await.handle()
    }

    /// A dialer whose certificate stands for this identity.
    pub(crate) fn machine_dialer(&self, identity: Identity) -> Dialer {
        let (certificate, key) = self.authority.issue("machine");
        self.directory.add(certificate.der(), identity);
        let own = Certified::from_pem(&certificate.pem(), &key.serialize_pem()).unwrap();
        Dialer::new(&self.authority.pem(), Some(own)).unwrap()
    }

    pub(crate) async fn machine(&self, identity: Identity) -> Link {
        self.machine_dialer(identity)
            .connect(&self.address, None)
            .await
            .unwrap()
    }
}

pub(crate) fn identity(subject: &str) -> Identity {
    Identity::new(subject.parse().unwrap())
}

/// The identity of a peer that may act on others' behalf.
pub(crate) fn delegating(subject: &str) -> Identity {
    let mut identity = identity(subject);
    identity.may_delegate = true;
    identity
}

pub(crate) async fn space_with(containers: &[&str], policy: &str) -> Space {
    let space = Space::builder().open().unwrap();
    for name in containers {
        space
            .ensure_container(ContainerSpec::standard(*name))
            .await
            .unwrap();
    }

    load(&space.system(), policy).await.unwrap();
    space
}

pub(crate) async fn load(space: &Handle, policy: &str) -> Result<()> {
    space
        .load_policy(&Policy::parse("test", policy).unwrap())
        .await
}

pub(crate) fn query(text: &str) -> Query {
    text.parse().unwrap()
}

pub(crate) fn item(value: impl Into<Value>) -> Entry {
    Entry::new("Item", value.into())
}

pub(crate) fn values(entries: Entries) -> Value {
    entries.iter().map(|entry| entry.value.clone()).collect()
}

pub(crate) async fn write(space: &Handle, container: &str, entry: Entry) -> Result<()> {
    space.write(container, [entry], Timeout::ZERO).await
}

pub(crate) async fn read(space: &Handle, container: &str, text: &str) -> Result<Value> {
    space
        .read(container, &query(text), Timeout::ZERO)
        .await
        .map(values)
}

pub(crate) async fn take(space: &Handle, container: &str, text: &str) -> Result<Value> {
    space
        .take(container, &query(text), Timeout::ZERO)
        .await
        .map(values)
}

/// Starts a take, and returns when it has had the time to block.
pub(crate) async fn blocked_take(
    space: &Handle,
    container: &str,
    text: &str,
) -> JoinHandle<Result<Value>> {
    let handle = space.clone();
    let container = container.to_owned();
    let query = query(text);
    let task = tokio::spawn(async move { handle.take(&container, &query, LONG).await.map(values) });
    tokio::time::sleep(Duration::from_millis(20)).await;

    // A round trip on the same connection, behind the take.
    space.containers().await.unwrap();
    assert!(!task.is_finished(), "the take did not block");
    task
}

#[track_caller]
pub(crate) fn kind<T: std::fmt::Debug>(outcome: std::result::Result<T, Error>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

/// Polls until `holds` is true, and fails the test if that takes too long.
pub(crate) async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < LONG, "it never came true that {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
