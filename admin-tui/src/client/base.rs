//! What each local folder held when it was last pulled or pushed.
//!
//! A push sends it along, so that the SMC can tell what others have changed since.
//! It is kept beside the profiles, not in the folder, which may be shared through git.

use std::path::Path;

use protocol::configure::Base;
use sha2::{Digest, Sha256};

use super::Client;
use super::profile::{config_folder, write_config_file};

impl Client {
    /// Empty for a folder that was never pulled from this SMC or pushed to it.
    pub(crate) fn load_base(&self, directory: &Path) -> anyhow::Result<Base> {
        let path = config_folder()?.join(self.base_file(directory)?);
        match text::read(&path) {
            Err(error) if error.is_not_found() => Ok(Base::new()),
            source => serde_json::from_str(&source?).map_err(|error| {
                anyhow::anyhow!("{} is damaged ({error}); pull again", path.display())
            }),
        }
    }

    pub(crate) fn save_base(&self, directory: &Path, base: &Base) -> anyhow::Result<()> {
        write_config_file(&self.base_file(directory)?, &serde_json::to_vec(base)?)
    }

    fn base_file(&self, directory: &Path) -> anyhow::Result<String> {
        let directory = directory.canonicalize()?;
        let hash = Sha256::new()
            .chain_update(&self.profile.ca_pem)
            .chain_update(directory.as_os_str().as_encoded_bytes());
        Ok(format!("base-{:.32x}.json", hash.finalize()))
    }
}
