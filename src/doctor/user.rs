//! Looks at files as the user of a service would. Root can read a key that the service cannot.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_gid, set_thread_groups, set_thread_uid};

/// Runs `check` with the rights of the folder's owner if we are root, and otherwise with our own.
pub fn as_owner_of<T: Send>(
    folder: Option<PathBuf>,
    check: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let owner = match folder.and_then(|folder| folder.metadata().ok()) {
        Some(owner) if geteuid().is_root() && owner.uid() != 0 => owner,
        _ => return check(),
    };
    let groups = groups_of(owner.uid());
    // Linux gives each thread its own user, so the other checks keep root's rights.
    let as_owner = || {
        set_thread_groups(&groups)?;
        set_thread_gid(Gid::from_raw(owner.gid()))?;
        set_thread_uid(Uid::from_raw(owner.uid()))?;
        check()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(as_owner).join());
    let outcome = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    outcome.with_context(|| format!("as user {}, who owns the store", owner.uid()))
}

/// `id` also knows the groups that come from a directory service.
fn groups_of(user: u32) -> Vec<Gid> {
    let output = Command::new("id").args(["-G", &user.to_string()]).output();
    let text = output.map(|output| output.stdout).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let numbers = text.split_whitespace().flat_map(str::parse);
    numbers.map(Gid::from_raw).collect()
}
