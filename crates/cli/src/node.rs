//! The commands about one node as a whole: `status`, `drain` and `log`.

use clap::{Args, ValueEnum};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use super::client::{Client, Target};
use super::output::{self, Column, harmless};

const STATUS: &[Column] = &[
    ("Sidecar", "/version"),
    ("  node", "/cluster/node"),
    ("  reaches etcd", "/cluster/quorum"),
    ("  may send", "/cluster/serving"),
    ("  calls", "/calls"),
    ("  sessions", "/sessions"),
    ("  keys", "/keys"),
    ("  groups", "/groups"),
    ("  KMS", "/kms"),
    ("  access token", "/token"),
    ("Relay", "/relay/state"),
    ("  cause", "/relay/detail"),
    ("  addresses", "/relay/info/advertised"),
    ("  back end", "/relay/info/io"),
    ("  workers", "/relay/info/workers"),
    ("  busy", "/relay/load/busy"),
    ("  calls", "/relay/load/calls"),
    ("  legs", "/relay/load/legs"),
    ("  room for calls", "/relay/load/free_calls"),
];
const NODE: &[Column] = &[
    ("NODE", "/name"),
    ("LIVE", "/live"),
    ("VERSION", "/version"),
    ("ADDRESSES", "/advertised"),
    ("STANDBY", "/standby"),
    ("CALLS", "/load/calls"),
    ("LEGS", "/load/legs"),
    ("DRAINING", "/load/draining"),
];
const FILTERS: &[Column] = &[("sidecar", "/sidecar"), ("relay", "/relay")];

#[derive(Debug, Args)]
pub struct Status {
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        let mut status = client.call(Method::GET, &["status"])?;
        if let Some(cluster) = cluster(&client)? {
            status["cluster"] = cluster;
        }
        Ok(match self.target.json {
            true => output::json(&status),
            false => describe(status),
        })
    }
}

/// `None` for a single node.
fn cluster(client: &Client) -> anyhow::Result<Option<Value>> {
    let response = client.begin(client.request(Method::GET, &["cluster"])?)?;
    if response.status() == StatusCode::NOT_FOUND {
        return Ok(None);
    }
    client.read(response).map(Some)
}

fn describe(mut status: Value) -> String {
    let relay = &mut status["relay"];
    let state = if relay["connected"] != true {
        "AWAY"
    } else if relay["load"]["draining"] == true {
        "DRAINING"
    } else {
        "connected"
    };
    relay["state"] = state.into();
    if let Some(busy) = relay["load"]["busy"].as_f64() {
        relay["load"]["busy"] = format!("{:.0}%", 100.0 * busy).into();
    }
    for server in ["kms", "token"] {
        if let Some(health) = status.get_mut(server) {
            *health = match health["detail"].as_str() {
                Some(detail) => format!("FAILING: {detail}").into(),
                None => "works".into(),
            };
        }
    }
    let mut text = output::fields(STATUS, &status);
    if let Some(nodes) = status["cluster"]["nodes"].as_array() {
        text += &format!("\n{}", output::table(NODE, nodes));
    }
    let troubles = status["troubles"].as_array().map_or(&[][..], Vec::as_slice);
    if troubles.is_empty() {
        text += "\nNo troubles.\n";
    }
    for trouble in troubles {
        let [kind, detail, advice] = ["kind", "detail", "advice"]
            .map(|name| harmless(trouble[name].as_str().unwrap_or_default()));
        text += &format!("\nTROUBLE {kind}: {detail}\n  -> {advice}\n");
    }
    text
}

#[derive(Debug, Args)]
pub struct Drain {
    #[command(flatten)]
    target: Target,
}

impl Drain {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        // Asked first, since a relay without calls exits at once.
        let status = client.call(Method::GET, &["status"])?;
        client.call(Method::POST, &["drain"])?;
        let calls = status["relay"]["load"]["calls"].as_u64().unwrap_or(0);
        Ok(match self.target.json {
            true => output::json(&json!({ "draining": true, "calls": calls })),
            false => format!(
                "The relay takes no new calls. It exits once its calls ({calls}) have ended, or \
                 after drain.seconds.\n"
            ),
        })
    }
}

#[derive(Debug, Args)]
pub struct Log {
    /// error, warn, info, debug or trace, or filters such as info,mcx_keyctl=debug. Without it,
    /// nothing changes.
    filter: Option<String>,
    /// Change only this process.
    #[arg(long, value_name = "PROCESS", requires = "filter")]
    only: Option<Process>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
enum Process {
    Sidecar,
    Relay,
}

impl Log {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        let filters = match self.filter {
            Some(filter) => {
                let change = json!({ "filter": filter, "process": self.only });
                client.send(client.request(Method::PUT, &["log"])?.json(&change))?
            }
            None => client.call(Method::GET, &["log"])?,
        };
        Ok(match self.target.json {
            true => output::json(&filters),
            false => output::fields(FILTERS, &filters),
        })
    }
}
