//! The agent's own space.

use std::path::Path;

use console::Access;
use protocol::SMC;
use protocol::container::SETTINGS;
use space::{
    Aspect, Attributes, ContainerSpec, Credential, Error, ErrorKind, Handle, Identity, Operation,
    OperationKind, Result, Space, Storage,
};

/// Where the local commands leave word for the running agent, and find its answers.
pub(crate) const CONTROL: &str = "controlC";
const MAX_WAITING_SETTINGS: usize = 64;

/// The caller must hold the folder's lock.
pub(crate) async fn open(directory: &Path) -> Result<Space> {
    let space = Space::builder()
        .storage(Storage::sqlite(&directory.join("agent.db"))?)
        .open()?;
    space
        .ensure_container(
            ContainerSpec::standard(SETTINGS)
                .volatile()
                .bounded(MAX_WAITING_SETTINGS),
        )
        .await?;

    space
        .ensure_container(ContainerSpec::standard(CONTROL).volatile())
        .await?;
    space.add_aspect(SmcPeer);

    Ok(space)
}

/// Internal access to the agent's space, whether or not the agent is running.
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

/// The agent listens on nothing, so its only peer is the one that it dialled. TLS has checked that
/// the pinned CA certified that peer as the server.
struct SmcPeer;

impl Aspect for SmcPeer {
    fn authenticate(&self, _: &Space, credential: &Credential) -> Option<Result<Identity>> {
        let mut identity = Identity::new(Attributes::new().with("userId", SMC).with("role", SMC));
        identity.may_delegate = true;
        matches!(credential, Credential::Certificate(_)).then_some(Ok(identity))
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
