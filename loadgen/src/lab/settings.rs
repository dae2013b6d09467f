//! Settings files for a relay and a sidecar that trust the lab.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::Lab;
use super::kms::KMS_FILES;

pub const RELAY_FILE: &str = "relay.toml";
pub const KEYCTL_FILE: &str = "keyctl.toml";
pub const TOKEN_FILE: &str = "api.token";

/// The texts of the two settings files.
pub struct Settings {
    relay: String,
    keyctl: String,
}

impl Settings {
    pub fn new(api: SocketAddr, metrics: SocketAddr, ports: RangeInclusive<u16>) -> Self {
        let (first, last) = ports.into_inner();
        let link = "[link]\nsocket = \"run/relay.sock\"\n";
        let trust = trust(Path::new(""));
        Self {
            relay: format!(
                "[media]\nlisten = [\"127.0.0.1\"]\nports = \"{first}-{last}\"\nworkers = 1\n\n\
                 {link}\n[metrics]\nlisten = \"{metrics}\"\n"
            ),
            keyctl: format!(
                "[api]\nlisten = \"{api}\"\ntoken_file = \"{TOKEN_FILE}\"\n\n\
                 {link}\n[store]\npath = \"state\"\n\n{trust}"
            ),
        }
    }

    /// Lays further TOML over each file, key by key.
    pub fn with(self, relay: &str, keyctl: &str) -> Result<Self> {
        Ok(Self {
            relay: merged(&self.relay, relay).context("in the relay's extra settings")?,
            keyctl: merged(&self.keyctl, keyctl).context("in the sidecar's extra settings")?,
        })
    }

    /// Where the API and the relay's metrics listen.
    pub fn listeners(&self) -> Result<(SocketAddr, SocketAddr)> {
        let listen = |text: &str, section: &str| -> Result<SocketAddr> {
            let value = text.parse::<Table>()?[section]["listen"].clone();
            (value.try_into()).with_context(|| format!("in [{section}] listen"))
        };
        Ok((
            listen(&self.keyctl, "api")?,
            listen(&self.relay, "metrics")?,
        ))
    }

    /// Writes both files and a fresh token, which it returns.
    pub fn save(&self, folder: &Path) -> Result<String> {
        let token = hex::encode(rand::random::<[u8; 32]>());
        write_private(&folder.join(RELAY_FILE), &self.relay)?;
        write_private(&folder.join(KEYCTL_FILE), &self.keyctl)?;
        write_private(&folder.join(TOKEN_FILE), &format!("{token}\n"))?;
        Ok(token)
    }
}

/// What a sidecar's settings must list for it to trust the lab in `folder`.
pub fn trust(folder: &Path) -> String {
    let files = KMS_FILES.map(|name| folder.join(name).to_string_lossy().into_owned());
    format!(
        "[identity]\nuris = [\"{}\"]\nkms_files = {}\n\n[trust]\ngroup_managers = [\"{}\"]\n",
        Lab::SERVER,
        Value::from(files.to_vec()),
        Lab::GROUP_MANAGER,
    )
}

fn merged(base: &str, extra: &str) -> Result<String> {
    fn merge(base: &mut Table, extra: Table) {
        for (key, value) in extra {
            match (base.get_mut(&key), value) {
                (Some(Value::Table(base)), Value::Table(extra)) => merge(base, extra),
                (_, value) => drop(base.insert(key, value)),
            }
        }
    }
    let mut base = base.parse()?;
    merge(&mut base, extra.parse()?);
    Ok(base.to_string())
}

/// Writes a new file that only its owner can read. It never replaces one.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let mut options = OpenOptions::new();
    (options.write(true).create_new(true).mode(0o600).open(path))
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}
