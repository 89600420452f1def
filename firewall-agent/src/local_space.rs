//! The agent's own space. The SMC writes its orders into `settingsC` here, as far as the host's
//! policy lets it.

use std::path::Path;

use console::Access;
use protocol::SMC;
use protocol::container::SETTINGS;
use space::{
    Aspect, Attributes, ContainerSpec, Credential, Error, ErrorKind, Handle, Identity, Operation,
    OperationKind, Result, Space, Storage,
};

/// The container for local commands' questions to the daemon, and for its answers.
pub(crate) const CONTROL: &str = "controlC";
/// The most entries in `settingsC`. A further write waits for room.
const MAX_WAITING_SETTINGS: usize = 64;

/// Opens the space. The caller must hold the folder's lock.
pub(crate) async fn open(directory: &Path) -> Result<Space> {
    let storage = Storage::sqlite(&directory.join("agent.db"))?;
    let space = Space::builder().storage(storage).open()?;

    let settings = ContainerSpec::standard(SETTINGS)
        .volatile()
        .bounded(MAX_WAITING_SETTINGS);
    let control = ContainerSpec::standard(CONTROL).volatile();
    space.ensure_container(settings).await?;
    space.ensure_container(control).await?;
    space.add_aspect(SmcPeer);

    Ok(space)
}

/// A local command's full access to the agent's space, whether or not the daemon is running.
pub(crate) struct AdminAccess {
    pub(crate) system: Handle,
    pub(crate) access: Access,
}

impl AdminAccess {
    pub(crate) async fn open(directory: &Path) -> anyhow::Result<Self> {
        let access = Access::to(directory).await?;
        let system = match &access {
            Access::Running(link) => link.handle(),
            Access::Exclusive(_) => open(directory).await?.system(),
        };
        Ok(Self { system, access })
    }
}

/// Authenticates the peer as the SMC, and lets it change nothing but `settingsC`.
///
/// The agent listens on nothing, so its only peer is the one that it dialled. TLS has checked that
/// the pinned CA certified that peer as the server.
struct SmcPeer;

impl Aspect for SmcPeer {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<Result<Identity>> {
        if !matches!(credential, Credential::Certificate(_)) {
            return None;
        }

        let mut identity = Identity::new(Attributes::new().with("userId", SMC).with("role", SMC));
        identity.may_delegate = true;
        Some(Ok(identity))
    }

    /// Even a policy that grants the SMC everything does not hand it the policy itself.
    fn before(&self, _: &Space, operation: &mut Operation) -> Result<()> {
        let changes = operation.kind.writes() || operation.kind == OperationKind::Take;
        if changes && operation.container != SETTINGS && !operation.context().is_system() {
            return Err(Error::new(
                ErrorKind::Denied,
                format!("only the host itself can change `{}`", operation.container),
            ));
        }

        Ok(())
    }
}
