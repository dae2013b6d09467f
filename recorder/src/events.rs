//! Follows `/v1/events`. Each sidecar has a thread, so none is waited for when another fails.

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use mcx_cli::Client;
use reqwest::Method;
use serde_json::Value;
use tokio::sync::mpsc::Sender;

use crate::Shared;
use crate::matching::BurstRecord;
use crate::supervisor::Notice;

const RECONNECT: Duration = Duration::from_millis(250);
const MAX_LINE_LEN: u64 = 1 << 20;

/// Starts the threads, which run until the process ends.
pub fn follow(shared: &Arc<Shared>, notices: &Sender<Notice>) -> std::io::Result<()> {
    for number in 0..shared.sidecar.clients().len() {
        let mut reader = Reader {
            shared: shared.clone(),
            notices: notices.clone(),
            last_id: String::new(),
            has_warned: false,
        };
        let thread = std::thread::Builder::new().name("events".into());
        thread.spawn(move || reader.run(number))?;
    }
    Ok(())
}

struct Reader {
    shared: Arc<Shared>,
    notices: Sender<Notice>,
    last_id: String,
    has_warned: bool,
}

impl Reader {
    fn run(&mut self, number: usize) {
        let shared = self.shared.clone();
        let client = &shared.sidecar.clients()[number];
        while !self.notices.is_closed() {
            if let Err(error) = self.connect(client)
                && !std::mem::replace(&mut self.has_warned, true)
            {
                let error = format!("{error:#}");
                tracing::warn!(url = %client.url, error, "cannot follow a sidecar's events; trying on");
            }
            std::thread::sleep(RECONNECT);
        }
    }

    fn connect(&mut self, client: &Client) -> anyhow::Result<()> {
        let request = client.request(Method::GET, &["events"])?;
        let response = request.header("Last-Event-ID", &self.last_id).send()?;
        let stream = BufReader::new(response.error_for_status()?);
        tracing::info!(url = %client.url, "following a sidecar's events");
        self.has_warned = false;
        self.shared.metrics.sidecars.add(1);
        _ = self.notices.blocking_send(Notice::EventsMissed);
        let result = self.read(stream);
        self.shared.metrics.sidecars.subtract(1);
        result
    }

    fn read(&mut self, mut stream: impl BufRead) -> anyhow::Result<()> {
        let mut line = String::new();
        loop {
            line.clear();
            stream.by_ref().take(MAX_LINE_LEN).read_line(&mut line)?;
            ensure!(line.ends_with('\n'), "the stream has ended");
            if let Some(id) = line.strip_prefix("id:") {
                self.last_id = id.trim().into();
            } else if let Some(json) = line.strip_prefix("data:")
                && let Some(notice) = self.notice(serde_json::from_str(json)?)
                && self.notices.blocking_send(notice).is_err()
            {
                return Ok(());
            }
        }
    }

    fn notice(&self, event: Value) -> Option<Notice> {
        let settings = &self.shared.settings;
        let call = event["call"].as_str().map(String::from);
        match event["type"].as_str()? {
            "call_started" if settings.wants(event["group"].as_str()) => call.map(Notice::Check),
            "recorder_left" if event["leg"] == *settings.name => call.map(Notice::Check),
            "burst_ended" => Some(Notice::Burst(call?, BurstRecord::of_event(event)?)),
            "events_lost" => Some(Notice::EventsMissed),
            _ => None,
        }
    }
}
