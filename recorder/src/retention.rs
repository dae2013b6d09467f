//! Deletes recordings that have outlasted `recordings.retention_s`.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::archive::HOUR_LEN;
use crate::metrics::Metrics;
use crate::settings::Recordings;

const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// How the name of a recording begins, where a 0 stands for any digit.
const PATTERN: &str = "00000000T000000.000Z_";

/// Starts the thread, if there is a retention time.
pub fn start(settings: &Recordings, metrics: Arc<Metrics>) -> io::Result<()> {
    let Some(retention) = settings.retention_s.map(Duration::from_secs) else {
        return Ok(());
    };
    let folder = settings.folder.clone();
    let run = move || {
        loop {
            let limit = crate::spool::now().saturating_sub(retention);
            if let Err(error) = sweep(&folder, &mcx_audio::file_stem(limit, "", 0), &metrics) {
                metrics.write_failures.add(1);
                tracing::error!(?folder, %error, "cannot delete old recordings");
            }
            std::thread::sleep(SWEEP_EVERY.min(retention));
        }
    };
    let thread = std::thread::Builder::new().name("retention".into());
    thread.spawn(run).map(drop)
}

/// Deletes the files whose names sort before `limit`, which is the name of one that begins at the
/// limit. It touches nothing that is not named as the recorder names things, and goes on after an
/// error.
fn sweep(folder: &Path, limit: &str, metrics: &Metrics) -> io::Result<()> {
    let mut result = Ok(());
    for hour in fs::read_dir(folder)? {
        let hour = hour?;
        let name = hour.file_name().into_string().unwrap_or_default();
        let is_ours = name.len() == HOUR_LEN && begins_like(&name, &PATTERN[..HOUR_LEN]);
        if is_ours && *name <= limit[..HOUR_LEN] && hour.file_type()?.is_dir() {
            result = result.and(sweep_hour(&hour.path(), limit, metrics));
            if *name < limit[..HOUR_LEN] {
                _ = fs::remove_dir(hour.path());
            }
        }
    }
    result
}

fn sweep_hour(folder: &Path, limit: &str, metrics: &Metrics) -> io::Result<()> {
    let mut result = Ok(());
    for file in fs::read_dir(folder)? {
        let file = file?;
        let name = file.file_name().into_string().unwrap_or_default();
        if begins_like(&name, PATTERN) && *name < *limit {
            let removed = fs::remove_file(file.path());
            if removed.is_ok() && name.ends_with(".json") {
                metrics.expired.add(1);
            }
            result = result.and(removed);
        }
    }
    result
}

fn begins_like(name: &str, pattern: &str) -> bool {
    let fits = |(byte, wanted): (u8, u8)| byte == wanted || wanted == b'0' && byte.is_ascii_digit();
    name.len() >= pattern.len() && name.bytes().zip(pattern.bytes()).all(fits)
}
