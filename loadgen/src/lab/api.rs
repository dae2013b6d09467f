//! The sidecar's API, as an application server uses it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Certificate, Method, StatusCode, Url};
use serde::Deserialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::Key;
use crate::interrupt;

const TIMEOUT: Duration = Duration::from_secs(60);
/// How long a MIKEY message is offered again while the sidecar's queue is full.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// The relay's addresses for a call.
#[derive(Clone, Copy, Debug, Deserialize)]
#[non_exhaustive]
pub struct CallAddresses {
    pub rtp: SocketAddr,
    pub rtcp: Option<SocketAddr>,
    pub floor: Option<SocketAddr>,
}

/// A blocking client that threads can share. Paths begin with `/`.
#[derive(Clone)]
pub struct Api {
    client: Client,
    url: String,
    token: Zeroizing<String>,
}

impl Api {
    /// `authority` is the PEM certificate that an `https` server's must come from, in place of
    /// the system's.
    pub fn new(url: &str, token: &str, authority: Option<&[u8]>) -> Result<Self> {
        let scheme = Url::parse(url).map(|url| url.scheme().to_owned());
        let secure = match scheme.as_deref() {
            Ok("http") => false,
            Ok("https") => true,
            _ => bail!("the API's address must be like http://127.0.0.1:8470, not {url:?}"),
        };
        // Fails only if a provider is already installed.
        #[allow(deprecated, reason = "the other provider needs a large C build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut builder = Client::builder().no_proxy().timeout(TIMEOUT);
        if let Some(pem) = authority {
            let certificates = Certificate::from_pem_bundle(pem)?;
            ensure!(
                !certificates.is_empty(),
                "the CA file holds no PEM certificate"
            );
            builder = builder.tls_certs_only(certificates);
        } else if !secure {
            // Plain HTTP must work on a host without any system certificates.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self::with_client(builder.build()?, url, token))
    }

    /// For a caller that has set up HTTP and TLS by itself.
    pub fn with_client(client: Client, url: &str, token: &str) -> Self {
        Self {
            client,
            url: url.trim_end_matches('/').into(),
            token: Zeroizing::new(token.into()),
        }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// A request with the token set, for whatever the other methods do not cover.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.url));
        request.bearer_auth(&*self.token)
    }

    /// Like the following methods, this fails unless the status is 2xx, and quotes the reason.
    pub fn get(&self, path: &str) -> Result<Value> {
        self.exchange(self.request(Method::GET, path))?.success()
    }

    /// As [`get`](Self::get), but `None` if the thing is not there.
    pub(crate) fn find(&self, path: &str) -> Result<Option<Value>> {
        let reply = self.exchange(self.request(Method::GET, path))?;
        if reply.status == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        reply.success().map(Some)
    }

    pub fn put(&self, path: &str, body: &Value) -> Result<Value> {
        self.exchange(self.request(Method::PUT, path).json(body))?
            .success()
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<Value> {
        self.exchange(self.request(Method::POST, path).json(body))?
            .success()
    }

    /// Also succeeds if the thing is not there.
    pub fn delete(&self, path: &str) -> Result<()> {
        let reply = self.exchange(self.request(Method::DELETE, path))?;
        if reply.status != StatusCode::NOT_FOUND {
            reply.success()?;
        }
        Ok(())
    }

    pub fn put_call(&self, id: &str, call: &Value) -> Result<CallAddresses> {
        let reply = self.put(&format!("/v1/calls/{id}"), call)?;
        CallAddresses::deserialize(&reply).context("the reply to a call lacks its addresses")
    }

    pub fn post_mikey(&self, message: &[u8]) -> Result<Value> {
        let began = Instant::now();
        loop {
            let request = self.request(Method::POST, "/v1/mikey");
            let request = request.header(CONTENT_TYPE, "application/mikey");
            let reply = self.exchange(request.body(message.to_vec()))?;
            if !matches!(reply.status.as_u16(), 429 | 503) || began.elapsed() > BUSY_TIMEOUT {
                return reply.success();
            }
            interrupt::sleep(Duration::from_millis(50))?;
        }
    }

    /// Provisions a group's key without MIKEY.
    pub fn put_group_key(&self, key: &Key, group: &str) -> Result<Value> {
        let body = json!({ "key": key.secret, "rand": key.rand, "groups": [group] });
        self.put(&format!("/v1/keys/{}", key.id), &body)
    }

    /// Provisions a CSK without MIKEY.
    pub(crate) fn put_client_key(&self, key: &Key, user: &str) -> Result<Value> {
        let body = json!({ "key": key.secret, "rand": key.rand, "user": user });
        self.put(&format!("/v1/keys/{}", key.id), &body)
    }

    pub fn is_ready(&self) -> bool {
        let reply = self.request(Method::GET, "/readyz").send();
        reply.is_ok_and(|reply| reply.status().is_success())
    }

    pub fn metrics(&self) -> Result<Metrics> {
        let reply = self.request(Method::GET, "/metrics").send()?;
        Ok(Metrics(reply.error_for_status()?.text()?))
    }

    fn exchange(&self, request: RequestBuilder) -> Result<Reply> {
        let request = request.build()?;
        let asked = format!("{} {}", request.method(), request.url().path());
        let unanswered = || format!("no answer to {asked} from {}", self.url);
        let reply = self.client.execute(request).with_context(unanswered)?;
        Ok(Reply {
            status: reply.status(),
            body: reply.bytes().with_context(unanswered)?.into(),
            asked,
        })
    }
}

struct Reply {
    asked: String,
    status: StatusCode,
    body: Vec<u8>,
}

impl Reply {
    fn success(self) -> Result<Value> {
        let Self {
            asked,
            status,
            body,
        } = self;
        let json = serde_json::from_slice::<Value>(&body);
        if !status.is_success() {
            let problem = json.unwrap_or_default();
            let detail = problem["detail"].as_str().unwrap_or("no reason given");
            bail!(
                "{asked} was answered with {status}: {}",
                detail.replace(char::is_control, " ")
            );
        }
        match body.is_empty() {
            true => Ok(Value::Null),
            false => json.with_context(|| format!("the answer to {asked} is not JSON")),
        }
    }
}

/// One scrape, in Prometheus's text format.
pub struct Metrics(pub String);

impl Metrics {
    /// The sum of the series called `name` that have all of `labels`, or `None` if there is none.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let wanted: Vec<_> = (labels.iter())
            .map(|(label, value)| format!("{label}=\"{value}\""))
            .collect();
        let value = |line: &str| {
            let (series, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let present: Vec<_> = series.split(['{', ',', '}']).collect();
            let matches = wanted.iter().all(|label| present.contains(&&**label));
            (present[0].is_empty() && matches).then(|| value.parse::<f64>().ok())?
        };
        self.0
            .lines()
            .filter_map(value)
            .reduce(|sum, next| sum + next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metrics_are_matched_by_whole_names_and_labels() {
        let text = "# TYPE drops counter\ndrops{why=\"a\",worker=\"0\"} 2\n\
                    drops{why=\"a\",worker=\"1\"} 3\ndrops{why=\"ab\"} 7\ndrops_more 100\nup 1\n";
        let metrics = Metrics(text.into());
        assert_eq!(metrics.sum("drops", &[("why", "a")]), Some(5.0));
        assert_eq!(metrics.sum("drops", &[]), Some(12.0));
        assert_eq!(metrics.sum("up", &[]), Some(1.0));
        assert_eq!(metrics.sum("down", &[]), None);
    }
}
