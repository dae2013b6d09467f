//! The sidecar's files, and the validity of its keys.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mcx_cli::{SidecarFacts, Trouble};

use super::Report;

const HOUR: f64 = 3600.0;
/// As the alert rules have them.
const IDENTITY_NOTICE: f64 = 72.0 * HOUR;
const KEY_NOTICE: f64 = 24.0 * HOUR;

/// Gives the link's socket.
pub fn check(file: &Path, report: &mut Report) -> Option<PathBuf> {
    let facts = super::user::as_owner_of(SidecarFacts::store_folder(file), || {
        SidecarFacts::gather(file)
    });
    let facts = report.settings(file, facts)?;
    for fault in &facts.faults {
        let advice = format_args!("check {}", fault.settings);
        report.fail("start", format_args!("{:#}", fault.error), advice);
    }
    if facts.faults.is_empty() {
        report.ok(
            "start",
            "the token, the certificates and the store can be used",
        );
    }
    secrets(&facts, report);
    store(&facts.store, report);
    identity(&facts, report);
    match &facts.metrics {
        Ok(metrics) => running(metrics, report),
        Err(error) => {
            let found = format_args!("{error}: {}", error.root_cause());
            report.warn("sidecar", found, "start it, and its keys are checked too");
        }
    }
    Some(facts.link_socket)
}

fn secrets(facts: &SidecarFacts, report: &mut Report) {
    let is_open =
        |file: &&PathBuf| fs::metadata(file).is_ok_and(|f| f.permissions().mode() & 0o006 != 0);
    let open: Vec<_> = facts.secrets.iter().filter(is_open).collect();
    for file in open.iter().map(|file| file.display()) {
        let found = format_args!("{file} is open to every user");
        report.warn("secrets", found, format_args!("chmod o= {file}"));
    }
    if open.is_empty() {
        report.ok("secrets", "no token or key file is open to every user");
    }
}

fn store(file: &Path, report: &mut Report) {
    let written = fs::metadata(file).and_then(|found| found.modified());
    let ahead = written.ok().and_then(|time| time.elapsed().err());
    if let Some(ahead) = ahead.filter(|ahead| ahead.duration() > Duration::from_secs(60)) {
        let seconds = ahead.duration().as_secs();
        report.warn(
            "clock",
            format_args!("it is {seconds} s behind the last write to the store"),
            "check the time; if it is right, run `mcx keyctl store recover`",
        );
    }
}

fn identity(facts: &SidecarFacts, report: &mut Report) {
    let advice = "get key sets from the KMS: MIKEY messages cannot be opened without";
    // A running sidecar also knows the key sets that it has fetched.
    let metrics = facts.metrics.as_deref().unwrap_or_default();
    let live = series(metrics, "mcx_identity_expiry_seconds")
        .map(|(_, left)| left)
        .next();
    let seconds = match &facts.identity_seconds {
        Ok(from_files) => live.or(*from_files).filter(|left| left.is_finite()),
        Err(error) => {
            let found = format_args!("{error:#}");
            return report.fail("identity", found, "correct identity.kms_files");
        }
    };
    let Some(left) = seconds else {
        let found = "no key set is held, so keys can only be provisioned directly";
        return report.warn("identity", found, advice);
    };
    let found = format!("key sets last for {}", span(left));
    match left {
        ..=0.0 => report.fail("identity", "no key set is valid now", advice),
        ..IDENTITY_NOTICE => report.warn("identity", found, advice),
        _ => report.ok("identity", found),
    }
    if !facts.trusts_a_group_manager {
        let found = "nobody may sign a group key";
        report.warn(
            "trust",
            found,
            "name the group manager in trust.group_managers",
        );
    }
}

fn running(metrics: &str, report: &mut Report) {
    if series(metrics, "mcx_relay_connected").any(|(_, value)| value == 1.0) {
        report.ok("sidecar", "it runs, and the relay is connected");
    } else {
        let advice = "start the relay; if it runs, the sidecar's log has the cause";
        report.fail("sidecar", "it runs, but has no relay", advice);
    }
    for trouble in Trouble::ALL.iter().map(|trouble| trouble.describe()) {
        let label = format!("\"{}\"", trouble.name);
        let holds = |(labels, value): (&str, f64)| labels.contains(&label) && value == 1.0;
        if series(metrics, "mcx_trouble").any(holds) {
            report.warn(trouble.subject, trouble.summary, trouble.advice);
        }
    }
    for (subject, metric) in [("kms", "mcx_kms_failing"), ("oidc", "mcx_token_failing")] {
        if series(metrics, metric).any(|(_, value)| value == 1.0) {
            let advice = "the sidecar's log and GET /v1/status have the cause";
            report.warn(subject, "the last exchange with this server failed", advice);
        }
    }
    let soon =
        series(metrics, "mcx_key_next_expiry_seconds").filter(|(_, left)| *left < KEY_NOTICE);
    // Clients replace these themselves, each session or call.
    let is_short_lived = |labels: &str| labels.contains("\"csk\"") || labels.contains("\"pck\"");
    let soon: Vec<_> = soon.filter(|(labels, _)| !is_short_lived(labels)).collect();
    for (labels, left) in &soon {
        let kind = labels.split('"').nth(1).unwrap_or(labels);
        let found = format_args!("a {kind} expires in {} with no successor", span(*left));
        report.warn(
            "keys",
            found,
            "send its successor; `mcx keyctl keys list` shows which it is",
        );
    }
    if soon.is_empty() {
        report.ok("keys", "none expires within a day without a successor");
    }
}

/// The labels and value of each series of a metric.
fn series<'a>(metrics: &'a str, name: &'a str) -> impl Iterator<Item = (&'a str, f64)> {
    metrics.lines().filter_map(move |line| {
        let (labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
        let is_whole_name = labels.is_empty() || labels.starts_with('{');
        if !is_whole_name {
            return None;
        }
        Some((labels, value.parse().ok()?))
    })
}

fn span(seconds: f64) -> String {
    match seconds / HOUR {
        ..2.0 => format!("{:.0} min", seconds / 60.0),
        hours @ ..72.0 => format!("{hours:.0} h"),
        hours => format!("{:.0} days", hours / 24.0),
    }
}
