//! `mcx init`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write them; it is made if it is missing
    #[arg(default_value = ".")]
    folder: PathBuf,
}

pub fn run(Args { folder }: &Args) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let token = hex::encode(rand::random::<[u8; 32]>()) + "\n";
    let mut report = String::new();
    for (name, content, mode) in [
        ("relay.toml", include_str!("../configs/relay.toml"), 0o644),
        ("keyctl.toml", include_str!("../configs/keyctl.toml"), 0o644),
        ("api.token", &token, 0o600),
    ] {
        let file = folder.join(name);
        report += &match create(&file, content, mode) {
            Ok(()) => format!("Wrote {}\n", file.display()),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                format!("Kept {}, which was already there\n", file.display())
            }
            Err(error) => return Err(error).context(format!("cannot write {}", file.display())),
        };
    }
    report += "\nIn that folder, run:\n  mcx relay --config relay.toml\n  \
               mcx keyctl serve --config keyctl.toml\n  mcx doctor\n";
    crate::print(report.as_bytes())
}

/// Leaves no part of a file behind, which the next run would keep.
fn create(path: &Path, content: &str, mode: u32) -> io::Result<()> {
    let mut options = File::options();
    let mut file = options.write(true).create_new(true).mode(mode).open(path)?;
    file.write_all(content.as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(path)))
}
