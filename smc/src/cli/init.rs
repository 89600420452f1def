//! `smc init`: makes a new SMC, with its keys, its policy and its settings.

use std::path::Path;

use anyhow::{Context, bail};
use console::{Access, Output, Unit};
use serde_json::json;
use space::{Handle, Policy, Space, Storage};

use crate::identity::Keys;
use crate::model::records::Server;
use crate::model::store;
use crate::server::folder::{CA_FILE, DEFAULT_FOLDER, create_folder, write_ca};
use crate::server::folder_owner::AsFolderOwner;
use crate::server::open_space::OpenSpace;
use crate::server::{database, default_policy};
use crate::settings::{self, Settings};

const UNIT: Unit = Unit::new("spacewall-smc", DEFAULT_FOLDER);

pub(super) async fn run(
    directory: &Path,
    address: &str,
    policy_file: Option<&Path>,
    output: Output,
) -> anyhow::Result<()> {
    let policy = match policy_file {
        Some(path) => Some(Policy::parse(&path.to_string_lossy(), &text::read(path)?)?),
        None => None,
    };

    create(directory, address, policy).await?;
    UNIT.start_for(directory);

    let ca = directory.join(CA_FILE);
    output.report(&json!({"ca": ca}), || {
        format!("Admins need {} to log in.", ca.display())
    })
}

async fn create(directory: &Path, address: &str, policy: Option<Policy>) -> anyhow::Result<()> {
    settings::port_of(address)?;
    let template = Settings::template(address);
    let settings = Settings::parse(settings::FILE, &template)?;
    let settings_path = directory.join(settings::FILE);
    create_folder(directory)?;

    let _owner = AsFolderOwner::of(directory)?;
    let lock = match Access::to(directory).await? {
        Access::Exclusive(lock) if !settings_path.exists() => lock,
        _ => bail!(
            "{} already holds an SMC; nothing was changed",
            directory.display()
        ),
    };

    let path = directory.join(database::FILE);
    let space = Space::builder().storage(Storage::sqlite(&path)?).open()?;
    let opened = OpenSpace::prepare(space, settings, lock).await?;

    let ca_pem = store::atomically(&opened.space.system(), |system| {
        populate(system, address, policy)
    })
    .await
    .with_context(|| format!("cannot set up {}", path.display()))?;
    opened.audit.flush().await;

    write_ca(directory, &ca_pem)?;
    text::write_private(&settings_path, template.as_bytes())?;

    Ok(())
}

/// Stores the keys, the address and the policy. Returns the CA's certificate.
async fn populate(system: Handle, address: &str, policy: Option<Policy>) -> space::Result<String> {
    // A database that was already here has keys, so this refuses it.
    let keys = Keys::generate()?;
    store::add(&system, &keys).await?;

    let server = Server {
        addresses: vec![address.to_owned()],
        ca_pem: keys.ca_pem.clone(),
    };
    store::add(&system, &server).await?;

    match policy {
        Some(policy) => system.load_policy(&policy).await?,
        None => default_policy::install(&system, &default_policy::load()?).await?,
    }

    Ok(keys.ca_pem)
}
