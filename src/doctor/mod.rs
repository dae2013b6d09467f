//! `mcx doctor`: looks at the settings, the host and the running sidecar, and changes nothing.

mod host;
mod keyctl;
mod relay;
mod user;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

#[derive(clap::Args)]
pub struct Args {
    /// The relay's settings [default: relay.toml, here or in /etc/mcx]
    #[arg(long, value_name = "FILE")]
    relay: Option<PathBuf>,
    /// The sidecar's settings [default: keyctl.toml, here or in /etc/mcx]
    #[arg(long, value_name = "FILE")]
    keyctl: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let mut report = Report::default();
    let [relay, keyctl] = match [args.relay, args.keyctl] {
        [None, None] => {
            ["relay.toml", "keyctl.toml"].map(|name| Some(mcx_settings::locate(None, name)))
        }
        named => named,
    };
    let listens = relay.and_then(|file| relay::check(&file, &mut report));
    let dials = keyctl.and_then(|file| keyctl::check(&file, &mut report));
    if let Some((listens, dials)) = listens.zip(dials) {
        check_link(&listens, &dials, &mut report);
    }
    host::check_clock(&mut report);
    crate::print(report.text.as_bytes())?;
    ensure!(report.failures == 0, "checks failed: {}", report.failures);
    Ok(())
}

fn check_link(listens: &Path, dials: &Path, report: &mut Report) {
    let resolved = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    let (listens_at, dials_at) = (listens.display(), dials.display());
    if resolved(listens) == resolved(dials) {
        report.ok("link", format_args!("both use {listens_at}"));
    } else {
        let found = format_args!("the relay listens on {listens_at}, the sidecar dials {dials_at}");
        report.fail(
            "link",
            found,
            "give link.socket the same path in both files",
        );
    }
}

/// A failure keeps calls from working. A warning may be what the operator wants.
#[derive(Default)]
struct Report {
    text: String,
    failures: usize,
}

impl Report {
    fn ok(&mut self, subject: &str, found: impl Display) {
        self.line("ok", subject, found);
    }

    fn warn(&mut self, subject: &str, found: impl Display, advice: impl Display) {
        self.line("warn", subject, found);
        self.line("", "", format_args!("-> {advice}"));
    }

    fn fail(&mut self, subject: &str, found: impl Display, advice: impl Display) {
        self.failures += 1;
        self.line("FAIL", subject, found);
        self.line("", "", format_args!("-> {advice}"));
    }

    /// Passes on what was read from a settings file, or says why nothing was.
    fn settings<T>(&mut self, file: &Path, read: Result<T>) -> Option<T> {
        match &read {
            Ok(_) => self.ok("settings", file.display()),
            Err(error) if file.exists() => {
                self.fail("settings", format_args!("{error:#}"), "correct the file");
            }
            Err(error) => self.fail("settings", format_args!("{error:#}"), "run `mcx init`"),
        }
        read.ok()
    }

    fn line(&mut self, verdict: &str, subject: &str, text: impl Display) {
        let text = text.to_string().replace(char::is_control, " ");
        self.text += &format!("{verdict:4}  {subject:11}  {text}\n");
    }
}
