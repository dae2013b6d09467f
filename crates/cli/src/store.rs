//! `mcx keyctl store`.

use std::io::{BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;

use super::client::{SettingsFile, Target};
use super::migrate::Migrate;
use super::output;
use mcx_keyctl::admin::{self, Backup, Folder, Restored, Unknown};
use mcx_keyctl::files;
use mcx_keyctl::settings::Settings;

const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Debug, Subcommand)]
pub enum Store {
    /// Copy the store to a new file, whether or not the sidecar runs. It stays sealed under the
    /// store key, which is not in the file.
    Backup {
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Put a backup's calls and groups back, while all sidecars are stopped. Leave the present store
    /// in place: it says which keys were revoked and which SRTCP indexes used since.
    Restore {
        file: PathBuf,
        #[command(flatten)]
        config: SettingsFile,
        /// The store key that the backup was made under, if that is no longer the store's.
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// If the store is lost, keep its keys in use by skipping far ahead in their SRTCP
        /// indexes. That is likely, not certain, to be safe.
        #[arg(long)]
        skip_indexes: bool,
    },
    /// Seal the store under a new random key, while all sidecars are stopped.
    Rekey {
        #[command(flatten)]
        config: SettingsFile,
    },
    /// Mend a store whose clock is in the future or whose keys have no SRTCP indexes left, while all
    /// sidecars are stopped. This host's clock must be right.
    Recover {
        #[command(flatten)]
        config: SettingsFile,
    },
    /// Move the store into etcd, while the sidecar is stopped.
    Migrate(Migrate),
}

impl Store {
    pub fn run(self) -> Result<String> {
        match self {
            Self::Backup { file, target } => back_up(&file, &target),
            Self::Migrate(migrate) => migrate.run(),
            Self::Restore {
                file,
                config,
                key_file,
                skip_indexes,
            } => {
                let unknown = match skip_indexes {
                    true => Unknown::Skip,
                    false => Unknown::Retire,
                };
                let settings = config.load()?;
                let restored =
                    admin::restore(&settings, &read(&file)?, key_file.as_deref(), unknown)?;
                Ok(describe(&restored, unknown))
            }
            Self::Recover { config } => Ok(admin::recover(&config.load()?)?.to_string()),
            Self::Rekey { config } => {
                let settings = config.load()?;
                let folder = Folder::of(&settings.store);
                let old = admin::change_key(&settings)?;
                let copies = match settings.cluster {
                    Some(_) => "Copy it to every node",
                    None => "Keep a copy of it",
                };
                Ok(format!(
                    "The store is sealed under a new key, which is in {}. {copies}.\n\
                     The old key is in {}. Earlier backups need it; delete it with the last of them.\n",
                    folder.key.display(),
                    old.display()
                ))
            }
        }
    }
}

fn back_up(file: &Path, target: &Target) -> Result<String> {
    ensure!(!file.exists(), "{} is already there", file.display());
    let backup = match (download(target), target.local_settings()) {
        (Err(error), Some(config)) if nobody_listens(&error) => {
            admin::back_up(&Settings::load(&config)?)?
        }
        (downloaded, _) => downloaded?,
    };
    write(file, &backup).with_context(|| format!("cannot write {}", file.display()))?;
    let counts = backup.counts();
    Ok(match target.json {
        true => output::json(&json!(counts)),
        false => format!(
            "Wrote {} ({counts}). Restoring it takes the store key, which is not in it.\n",
            file.display()
        ),
    })
}

fn download(target: &Target) -> Result<Backup> {
    let client = target.connect()?;
    let request = client.request(Method::GET, &["backup"])?;
    let reply = client.send(request.timeout(DOWNLOAD_TIMEOUT))?;
    serde_json::from_value(reply).context("the reply is not a backup")
}

fn nobody_listens(error: &anyhow::Error) -> bool {
    (error.downcast_ref::<reqwest::Error>()).is_some_and(reqwest::Error::is_connect)
}

fn write(file: &Path, backup: &Backup) -> std::io::Result<()> {
    files::create_whole(file, |file| {
        let mut buffered = BufWriter::new(file);
        serde_json::to_writer_pretty(&mut buffered, backup)?;
        writeln!(buffered)?;
        buffered.flush()
    })
}

fn read(file: &Path) -> Result<Backup> {
    let name = file.display();
    let opened = std::fs::File::open(file).with_context(|| format!("cannot read {name}"))?;
    // The parser's own message could quote the file, which may be a key that was named by mistake.
    serde_json::from_reader(BufReader::new(opened)).map_err(|error| {
        anyhow::anyhow!("{name}, line {}: this is not a whole backup", error.line())
    })
}

fn describe(restored: &Restored, unknown: Unknown) -> String {
    let Restored::Incomplete { why, keys, kept } = restored else {
        return "Calls, legs and group documents are as in the backup. Keys, revocations and used \
                SRTCP indexes were carried over from the replaced store.\n"
            .into();
    };
    let indexes = match unknown {
        Unknown::Retire => {
            "seal no more: floor messages under them are dropped as index_exhausted, with an \
             event, until they are replaced. Speech is not affected"
        }
        Unknown::Skip => {
            "go on 2^28 or more indexes ahead. That is likely, not certain, to be safe: replace \
             them soon"
        }
    };
    let kept = kept.iter();
    let kept: String = kept
        .map(|f| format!("The replaced store is {}.\n", f.display()))
        .collect();
    format!(
        "The backup is restored, but {why}, so what happened after the backup is not known.\n\
         - A key that was revoked since may be in force again. Revoke it anew; the audit log names it.\n\
         - Keys and group documents that came since have to be sent again.\n\
         - The keys that seal SRTCP ({keys}) {indexes}.\n{kept}"
    )
}
