//! The command line of `mcx loadgen`.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Subcommand, ValueEnum, value_parser};

use crate::scenario::{Calls, Churn, Keying};
use crate::services::{gktp, kms};
use crate::speech::{MAX_PAYLOAD, MIN_PAYLOAD, USUAL_PAYLOAD};
use crate::traffic::Load;

/// Load a deployment with simulated clients, and check all that they hear
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Make a lab: a KMS, and settings for a relay and a sidecar that trust it
    Init {
        /// Where to write it; made if it is missing
        folder: PathBuf,
    },
    /// For tests only: serve the lab's KMS over HTTPS, giving anybody's keys for one token
    Kms(kms::Args),
    /// For tests only: print a GKTP document with a new GMK and MKFC, for POST /v1/documents
    Gktp(gktp::Args),
    /// Run calls for a while, and report rate, loss and delays
    Run {
        /// How long to run
        #[arg(long, default_value = "10", value_parser = seconds)]
        seconds: Duration,
        /// Packets a second from each talker; speech has 50
        #[arg(long, default_value = "50", value_name = "N", value_parser = rate)]
        rate: f64,
        #[command(flatten)]
        tolerance: Tolerance,
        #[command(flatten)]
        common: Common,
    },
    /// Make the talkers send ever faster, to find the highest rate with under 0.01 % loss
    Capacity {
        /// How long each trial lasts
        #[arg(long, default_value = "3", value_parser = seconds)]
        seconds: Duration,
        /// The most packets a second to try from one talker; keep it below the relay's limit
        /// for a leg
        #[arg(long, default_value = "9000", value_name = "N", value_parser = rate)]
        max_rate: f64,
        #[command(flatten)]
        common: Common,
    },
    /// Put clients with pre-established sessions into calls, and time their Connect messages
    Sessions(super::sessions::Args),
}

// The loss beyond which a run fails.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(super) struct Tolerance {
    /// Fail if more than this is lost
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub max_loss: Option<f64>,
    /// Fail if listeners miss more than this many frames at the start or end of talk bursts
    #[arg(long, value_name = "FRAMES")]
    pub max_clipped: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub(super) struct Common {
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    pub shape: Shape,
    #[command(flatten)]
    changes: Changes,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Deployment")]
pub(super) struct Target {
    /// A folder from `mcx loadgen init` [default: start a deployment just for this run]
    #[arg(long, value_name = "FOLDER")]
    pub lab: Option<PathBuf>,
    /// The sidecar's address [default: the one in the lab's keyctl.toml]
    #[arg(long, value_name = "URL", requires = "lab")]
    pub api: Option<String>,
    /// Holds the API's token [default: the lab's]
    #[arg(long, value_name = "FILE", requires = "lab")]
    pub token_file: Option<PathBuf>,
    /// The PEM certificate of the authority behind an https API [default: the system's]
    #[arg(long, value_name = "FILE", requires = "api")]
    pub ca_file: Option<PathBuf>,
    /// The clients' address [default: the one from which the API is reached]
    #[arg(long, value_name = "IP", requires = "lab")]
    pub bind: Option<IpAddr>,
    /// How keys reach the sidecar
    #[arg(long, value_enum, default_value = "mikey")]
    pub keys: Keying,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Calls")]
pub(super) struct Shape {
    /// Calls at once, each with its own groups and users
    #[arg(long, default_value = "10", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=60_000))]
    calls: u32,
    /// Members of each call besides the one who talks
    #[arg(long, default_value = "10", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=19_999))]
    listeners: u32,
    /// The share of listeners in a second group, for whom the relay re-encrypts
    #[arg(long, default_value = "0", value_name = "PERCENT", value_parser = percent)]
    second_group: f64,
    /// Who may talk
    #[arg(long, value_enum, default_value = "server")]
    floor: Floor,
    /// How long a talker keeps the floor
    #[arg(long, default_value = "5", value_name = "SECONDS", value_parser = seconds)]
    burst: Duration,
    /// The time from one talker's release to the next one's press
    #[arg(long, default_value = "0.2", value_name = "SECONDS", value_parser = pause)]
    pause: Duration,
    /// Bytes of speech in a packet; 33 is AMR-WB at 12.65 kbit/s
    #[arg(long, default_value_t = USUAL_PAYLOAD as u16, value_name = "BYTES")]
    #[arg(value_parser = value_parser!(u16).range(MIN_PAYLOAD as i64..=MAX_PAYLOAD as i64))]
    payload: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Floor {
    /// Members take turns: press, wait for the grant, talk, release
    Server,
    /// One member talks without a break
    None,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Changes a second, over all calls")]
struct Changes {
    /// Listeners who join a running call; these give the late-entry figures
    #[arg(long, default_value = "2", value_name = "N", value_parser = change_rate)]
    joins: f64,
    /// New GMKs
    #[arg(long, default_value = "0", value_name = "N", value_parser = change_rate)]
    rekeys: f64,
    /// New CSKs
    #[arg(long, default_value = "0", value_name = "N", value_parser = change_rate)]
    csk_changes: f64,
}

impl Shape {
    pub fn calls(&self) -> Calls {
        Calls {
            count: self.calls as usize,
            listeners: self.listeners as usize,
            second_group: (f64::from(self.listeners) * self.second_group / 100.0).ceil() as usize,
            floor_control: self.floor == Floor::Server,
        }
    }

    pub fn load(&self, rate: f64, duration: Duration) -> Load {
        Load {
            rate,
            duration,
            payload: self.payload.into(),
            burst: self.burst,
            pause: self.pause,
            spin: false,
        }
    }
}

impl Common {
    pub fn churn(&self) -> Churn {
        Churn {
            joins: self.changes.joins,
            rekeys: self.changes.rekeys,
            csk_changes: self.changes.csk_changes,
        }
    }
}

const MONTH: f64 = 31.0 * 86_400.0;

fn within(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("must be a number from {} to {}", range.start(), range.end()))
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    within(text, 0.05..=MONTH).map(Duration::from_secs_f64)
}

fn pause(text: &str) -> Result<Duration, String> {
    within(text, 0.0..=MONTH).map(Duration::from_secs_f64)
}

fn rate(text: &str) -> Result<f64, String> {
    within(text, 1.0..=1e6)
}

fn change_rate(text: &str) -> Result<f64, String> {
    within(text, 0.0..=1e5)
}

fn percent(text: &str) -> Result<f64, String> {
    within(text.trim_end_matches('%'), 0.0..=100.0)
}
