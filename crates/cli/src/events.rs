//! `mcx keyctl events`.

use std::io::{self, BufRead, BufReader, Write};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use reqwest::Method;
use reqwest::blocking::Response;
use serde_json::{Map, Value};

use super::client::{Client, Target};
use super::output;

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
pub struct Events {
    /// Begin with the earlier events that the sidecar still keeps.
    #[arg(long)]
    all: bool,
    /// Only the events of this call.
    #[arg(long, value_name = "ID")]
    call: Option<String>,
    /// Only the types that begin so, such as floor or key_revoked. Give several with commas.
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<String>,
    /// Stop after so many events.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    target: Target,
}

/// How far the events have been read.
struct Progress {
    last_id: Option<String>,
    printed: u64,
}

impl Events {
    /// Prints each event as it comes. A wrong address or token is an error, while a sidecar that
    /// goes away later is waited for.
    pub fn run(self) -> anyhow::Result<String> {
        let mut progress = Progress {
            last_id: self.all.then(|| "0".into()),
            printed: 0,
        };
        let mut stream = open(&self.target.connect()?, &progress)?;
        while self.print(stream, &mut progress)?.is_continue() {
            eprintln!("The events have broken off; waiting for the sidecar.");
            stream = self.reopen(&progress)?;
        }
        Ok(String::new())
    }

    /// Reads the token anew each time, since its change ends a stream too.
    fn reopen(&self, progress: &Progress) -> anyhow::Result<Response> {
        loop {
            std::thread::sleep(RECONNECT_PAUSE);
            match open(&self.target.connect()?, progress) {
                Err(error) if error.is::<reqwest::Error>() || error.is::<Unavailable>() => {}
                outcome => return outcome,
            }
        }
    }

    /// Breaks once enough events are printed, or nobody reads them. Continues if the stream ends.
    fn print(&self, stream: Response, progress: &mut Progress) -> anyhow::Result<ControlFlow<()>> {
        let mut id = None;
        for line in BufReader::new(stream).lines().map_while(Result::ok) {
            if let Some(text) = line.strip_prefix("id:") {
                id = Some(text.trim().to_owned());
            }
            // Anything else is a comment, or a line that was cut short.
            let Some(Ok(event)) = line.strip_prefix("data:").map(serde_json::from_str) else {
                continue;
            };
            progress.last_id.clone_from(&id);
            if !self.wants(&event) {
                continue;
            }
            let text = match self.target.json {
                true => Value::Object(event).to_string(),
                false => describe(event),
            };
            match writeln!(io::stdout(), "{text}") {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    return Ok(ControlFlow::Break(()));
                }
                written => written?,
            }
            progress.printed += 1;
            if Some(progress.printed) == self.count {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Lost events may have been wanted ones, so their loss is always shown.
    fn wants(&self, event: &Map<String, Value>) -> bool {
        let field = |name: &str| event.get(name).and_then(Value::as_str);
        let kind = field("type").unwrap_or_default();
        let is_of_type =
            self.types.is_empty() || self.types.iter().any(|t| kind.starts_with(t.as_str()));
        let is_of_call = self.call.is_none() || self.call.as_deref() == field("call");
        (is_of_type && is_of_call) || kind == "events_lost"
    }
}

/// Marks a refusal that may pass, as while a node waits for etcd.
#[derive(Debug)]
struct Unavailable;

impl std::fmt::Display for Unavailable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the sidecar has no events to give now")
    }
}

fn open(client: &Client, progress: &Progress) -> anyhow::Result<Response> {
    let mut request = client.request(Method::GET, &["events"])?;
    if let Some(id) = &progress.last_id {
        request = request.header("Last-Event-ID", id);
    }
    let response = client.begin(request)?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let refusal = client
        .read(response)
        .err()
        .context("the reply is no stream of events")?;
    Err(match status.is_server_error() {
        true => refusal.context(Unavailable),
        false => refusal,
    })
}

/// The time, the type, what it is about, and then the other fields.
fn describe(mut event: Map<String, Value>) -> String {
    let [time, kind] = ["time", "type"].map(|name| output::cell(event.remove(name).as_ref()));
    let subjects = ["call", "leg", "user"].map(|name| event.remove_entry(name));
    let fields = subjects.into_iter().flatten().chain(event);
    let field = |(name, value): (String, Value)| {
        format!(
            "  {}={}",
            output::harmless(&name),
            output::cell(Some(&value))
        )
    };
    let fields: String = fields.map(field).collect();
    format!("{time:24}  {kind}{fields}")
}
