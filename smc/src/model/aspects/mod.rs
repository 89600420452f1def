//! The aspects around every operation: what no policy can allow, whose an entry is, how much a
//! firewall may write, and who did what. `containers.rs` says which applies to which container.

mod audit;
mod database_path;
mod ownership;
mod quotas;
mod seal;

use space::Space;

pub(crate) use self::audit::Audit;
pub(crate) use self::database_path::DatabasePathGuard;
use self::seal::Seal;
use crate::settings::Settings;

/// Adds the aspects that every open space needs, in the order in which they run. Returns the audit
/// trail.
pub(crate) fn install(space: &Space, settings: &Settings) -> Audit {
    space.add_aspect(Seal);
    space.add_aspect(ownership::Ownership);
    space.add_aspect(quotas::Quotas::new(&settings.events));
    Audit::start(space)
}
