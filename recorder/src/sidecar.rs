//! The requests that the recorder makes. Each blocks its thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Context;
use mcx_cli::{Client, Target};
use reqwest::blocking::RequestBuilder;
use reqwest::{Method, StatusCode};
use serde_json::Value;

use crate::settings;

/// A sidecar that takes longer is passed over for the next.
const TIMEOUT: Duration = Duration::from_secs(6);

/// The sidecars of one node or cluster. Any of them can answer any request.
pub struct Sidecar {
    clients: Vec<Client>,
    /// The one that answered last.
    preferred: AtomicUsize,
}

/// Why a request came to nothing.
#[derive(Debug)]
pub enum Failure {
    NotFound,
    /// The same request would be refused again.
    Refused(String),
    /// No sidecar could serve it for now.
    Unavailable(String),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::NotFound => f.write_str("the sidecar answers 404"),
            Self::Refused(detail) | Self::Unavailable(detail) => f.write_str(detail),
        }
    }
}

impl Sidecar {
    pub fn new(settings: &settings::Sidecar) -> anyhow::Result<Self> {
        let clients = match &settings.token_file {
            None => {
                let config = mcx_settings::locate(settings.config.as_deref(), "keyctl.toml");
                let hint = "cannot find the sidecar; give --keyctl, or set sidecar.urls";
                vec![Target::of(&config).connect().context(hint)?]
            }
            Some(token_file) => {
                let connect = |url: &String| {
                    let url = url.parse::<reqwest::Url>().ok();
                    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
                    let url = url.context("sidecar.urls: each begins with http:// or https://")?;
                    Target::at(url, token_file, settings.ca_file.as_deref()).connect()
                };
                (settings.urls.iter().map(connect)).collect::<anyhow::Result<_>>()?
            }
        };
        Ok(Self {
            clients,
            preferred: AtomicUsize::new(0),
        })
    }

    pub fn clients(&self) -> &[Client] {
        &self.clients
    }

    pub fn call(&self, call: &str) -> Result<Value, Failure> {
        self.ask(Method::GET, &["calls", call], |request| request)
    }

    /// The summaries of all calls.
    pub fn calls(&self) -> Result<Vec<Value>, Failure> {
        let mut calls = Vec::new();
        let mut after: Option<String> = None;
        loop {
            let query = [("limit", Some("1000")), ("after", after.as_deref())];
            let mut page = self.ask(Method::GET, &["calls"], |request| request.query(&query))?;
            if let Value::Array(more) = page["calls"].take() {
                calls.extend(more);
            }
            after = page["next"].as_str().map(String::from);
            if after.is_none() {
                return Ok(calls);
            }
        }
    }

    pub fn join(&self, call: &str, leg: &str, body: &Value) -> Result<(), Failure> {
        let path = ["calls", call, "legs", leg];
        self.ask(Method::PUT, &path, |request| request.json(body))
            .map(drop)
    }

    pub fn leave(&self, call: &str, leg: &str) -> Result<(), Failure> {
        let path = ["calls", call, "legs", leg];
        self.ask(Method::DELETE, &path, |request| request).map(drop)
    }

    fn ask(
        &self,
        method: Method,
        path: &[&str],
        complete: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Value, Failure> {
        let first = self.preferred.load(Ordering::Relaxed);
        let mut answer = Err(Failure::Unavailable("there is no sidecar to ask".into()));
        for number in (first..self.clients.len()).chain(0..first) {
            let request = self.clients[number].request(method.clone(), path);
            let request = request.map_err(|error| Failure::Refused(error.to_string()))?;
            answer = send(complete(request).timeout(TIMEOUT));
            if !matches!(answer, Err(Failure::Unavailable(_))) {
                self.preferred.store(number, Ordering::Relaxed);
                break;
            }
        }
        answer
    }
}

fn send(request: RequestBuilder) -> Result<Value, Failure> {
    let unreachable = |error| Failure::Unavailable(format!("{:#}", anyhow::Error::new(error)));
    let response = request.send().map_err(unreachable)?;
    let status = response.status();
    if status == StatusCode::NO_CONTENT {
        return Ok(Value::Null);
    }
    let body: Value = response.json().map_err(unreachable)?;
    let detail = || format!("{} ({status})", body["detail"].as_str().unwrap_or_default());
    match status {
        StatusCode::NOT_FOUND => Err(Failure::NotFound),
        _ if status.is_client_error() => Err(Failure::Refused(detail())),
        _ if status.is_success() && body.is_object() => Ok(body),
        _ => Err(Failure::Unavailable(detail())),
    }
}
