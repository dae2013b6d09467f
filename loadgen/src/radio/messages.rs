//! `mcx radio keys`: the two MIKEY messages with which a member's part in a group begins.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::NonEmptyStringValueParser;
use mcx_keys::KeyType;

use crate::lab::{Key, Lab};
use crate::text::say;

/// The options of `mcx radio keys`.
#[derive(Debug, clap::Args)]
pub struct KeysArgs {
    /// The folder of a lab, as `mcx loadgen init` and `mcx demo --stay` make it
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    lab: PathBuf,
    /// The group that gets a new group master key (GMK), in gmk.mikey
    #[arg(long, value_name = "URI", value_parser = NonEmptyStringValueParser::new())]
    group: String,
    /// The user who sends a new client-server key (CSK), in csk.mikey
    #[arg(long, value_name = "URI", value_parser = NonEmptyStringValueParser::new())]
    user: String,
    /// Where to write the two files; earlier ones are replaced
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    out: PathBuf,
}

/// Runs `mcx radio keys`.
pub fn write_keys(args: &KeysArgs) -> Result<()> {
    let lab = Lab::load(&args.lab)?;
    let gmk = Key::random(KeyType::Gmk);
    let csk = Key::random(KeyType::Csk);
    let of_group = lab.group_message(&gmk, &args.group).context("--group")?;
    let of_user = lab.client_message(&csk, &args.user).context("--user")?;
    for (name, message, key, owner) in [
        ("gmk.mikey", of_group, gmk, &args.group),
        ("csk.mikey", of_user, csk, &args.user),
    ] {
        let path = args.out.join(name);
        let shown = path.strip_prefix(".").unwrap_or(&path).display();
        fs::write(&path, message).with_context(|| format!("cannot write {shown}"))?;
        say!("Wrote {shown}: key {} of {}", key.id, owner.escape_debug());
    }
    Ok(())
}
