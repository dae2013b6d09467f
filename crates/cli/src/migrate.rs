//! `mcx keyctl store migrate`.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use super::client::settings_path;
use mcx_keyctl::admin;
use mcx_keyctl::settings::{self, Settings};

#[derive(Debug, Args)]
pub struct Migrate {
    /// The settings that the sidecar will have in the cluster. Its calls stay with that node.
    /// By default here or in /etc/mcx [default: keyctl.toml].
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder of the embedded store [default: store.path].
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Its key [default: store.key in that folder if there is one, else store.key_file].
    #[arg(long, value_name = "FILE")]
    from_key_file: Option<PathBuf>,
}

impl Migrate {
    pub fn run(self) -> anyhow::Result<String> {
        let config = settings_path(self.config.as_deref());
        let Settings { store, cluster, .. } = Settings::load(&config)?;
        let name = config.display();
        let node = cluster.map(|cluster| cluster.node);
        let node = node.with_context(|| format!("{name} needs store.etcd and cluster.node"))?;
        let path = self.from.unwrap_or_else(|| store.path.clone());
        let own_key = Some(path.join("store.key")).filter(|file| file.exists());
        let from = settings::Store {
            key_file: self.from_key_file.or(own_key).or(store.key_file.clone()),
            path,
            ..settings::Store::default()
        };
        let moved = admin::migrate(&from, &store, &node)?;
        Ok(format!("Moved the store into etcd ({moved}).\n"))
    }
}
