//! Reaches a running sidecar.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::Args;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::{Certificate, Method, Url};
use serde_json::Value;
use zeroize::Zeroizing;

use super::output;
use mcx_keyctl::files;
use mcx_keyctl::settings::{self, Settings};
use mcx_keyctl::tls::tls_provider;

/// The sidecar's settings: the file that the user named, else `keyctl.toml` here or in `/etc/mcx`.
pub fn settings_path(named: Option<&Path>) -> PathBuf {
    mcx_settings::locate(named, "keyctl.toml")
}

// The option of a command that works on the sidecar's own files.
#[derive(Debug, Args)]
pub struct SettingsFile {
    /// The sidecar's settings, by default here or in /etc/mcx [default: keyctl.toml].
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl SettingsFile {
    pub fn path(&self) -> PathBuf {
        settings_path(self.config.as_deref())
    }

    pub fn load(&self) -> anyhow::Result<Settings> {
        Settings::load(&self.path())
    }
}

// The options that say which sidecar a command talks to. A doc comment would become its help.
#[derive(Debug, Default, Args)]
pub struct Target {
    /// The sidecar's settings, which give its address and token; by default here or in /etc/mcx
    /// [default: keyctl.toml].
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// The sidecar's address, such as http://127.0.0.1:8470.
    #[arg(long, global = true)]
    url: Option<Url>,
    /// The file that holds the bearer token.
    #[arg(long, value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
    /// PEM certificates to trust for https, beside those of the system.
    #[arg(long, value_name = "FILE", global = true)]
    ca_file: Option<PathBuf>,
    /// Print JSON.
    #[arg(long, global = true)]
    pub json: bool,
}

/// A client of a running sidecar's API.
pub struct Client {
    pub http: reqwest::blocking::Client,
    pub url: Url,
    pub token: Zeroizing<String>,
}

impl Target {
    pub fn of(config: &Path) -> Self {
        Self {
            config: Some(config.into()),
            ..Self::default()
        }
    }

    /// The sidecar at `url`, without its settings.
    pub fn at(url: Url, token_file: &Path, ca_file: Option<&Path>) -> Self {
        Self {
            url: Some(url),
            token_file: Some(token_file.into()),
            ca_file: ca_file.map(PathBuf::from),
            ..Self::default()
        }
    }

    /// The settings file, unless another address was named.
    pub fn local_settings(&self) -> Option<PathBuf> {
        let config = || settings_path(self.config.as_deref());
        self.url.is_none().then(config)
    }

    pub fn connect(&self) -> anyhow::Result<Client> {
        let (url, token_file, own_certificate) = match (&self.config, &self.url, &self.token_file) {
            (None, Some(url), Some(token_file)) => (url.clone(), token_file.clone(), None),
            // The local token is not sent elsewhere unless its settings are named.
            (None, Some(_), None) => bail!("--url needs --token-file or --config"),
            (config, url, token_file) => {
                let api = Settings::load(&settings_path(config.as_deref()))?.api;
                let url = url.clone().map_or_else(|| local_url(&api), Ok)?;
                let token_file = token_file.clone().unwrap_or(api.token_file);
                (url, token_file, api.tls_certificate_file)
            }
        };
        let mut roots = Vec::new();
        for file in self.ca_file.iter().chain(&own_certificate) {
            let pem = files::read_text(file, 1 << 20)?;
            let bundle = Certificate::from_pem_bundle(pem.as_bytes());
            roots.extend(bundle.with_context(|| file.display().to_string())?);
        }
        drop(tls_provider().install_default());
        let builder = reqwest::blocking::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let builder = match url.scheme() {
            "https" => builder.tls_certs_merge(roots),
            _ => builder.tls_certs_only([]),
        };
        Ok(Client {
            http: builder.build()?,
            token: files::read_token(&token_file)?,
            url,
        })
    }
}

fn local_url(api: &settings::Api) -> anyhow::Result<Url> {
    let mut address = api.listen;
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let scheme = api.tls_key_file.as_ref().map_or("http", |_| "https");
    Ok(format!("{scheme}://{address}").parse()?)
}

impl Client {
    /// A request for the path below `/v1`, whose segments may hold any character.
    pub fn request(&self, method: Method, path: &[&str]) -> anyhow::Result<RequestBuilder> {
        // A URL drops such segments, and would then name something else.
        for segment in path {
            mcx_keyctl::check_id(segment).map_err(anyhow::Error::msg)?;
        }
        let mut url = self.url.clone();
        url.path_segments_mut()
            .map_err(|()| anyhow!("--url must begin with http:// or https://"))?
            .pop_if_empty()
            .push("v1")
            .extend(path);
        Ok(self.http.request(method, url).bearer_auth(&*self.token))
    }

    /// The reply's JSON, or null if it has none.
    pub fn send(&self, request: RequestBuilder) -> anyhow::Result<Value> {
        self.read(self.begin(request)?)
    }

    /// Sends a request, and returns once the head of the reply has come.
    pub fn begin(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let unreachable = || format!("cannot reach the sidecar at {}", self.url);
        request.send().with_context(unreachable)
    }

    /// The JSON of a reply, or null if it has none. A refusal becomes an error.
    pub fn read(&self, response: Response) -> anyhow::Result<Value> {
        let status = response.status();
        let bytes = response.bytes()?;
        let body = serde_json::from_slice::<Value>(&bytes);
        match body {
            _ if status == reqwest::StatusCode::NO_CONTENT => Ok(Value::Null),
            Ok(body) if status.is_success() => Ok(body),
            Ok(Value::Object(problem)) if problem.get("detail").is_some_and(Value::is_string) => {
                let detail = problem["detail"].as_str().unwrap_or_default();
                bail!("{} ({status})", output::harmless(detail))
            }
            _ => bail!("{} answered {status}, and not as a sidecar does", self.url),
        }
    }

    pub fn metrics(&self) -> anyhow::Result<String> {
        let request = self.http.get(self.url.join("metrics")?);
        let reply = request.send().and_then(|reply| reply.error_for_status());
        Ok(reply.context("no sidecar answers")?.text()?)
    }

    pub fn call(&self, method: Method, path: &[&str]) -> anyhow::Result<Value> {
        self.send(self.request(method, path)?)
    }

    /// Every page of `/v1/<name>`.
    pub fn list(
        &self,
        name: &str,
        filter: &[(&str, Option<String>)],
    ) -> anyhow::Result<Vec<Value>> {
        let mut items = Vec::new();
        let mut after = None;
        loop {
            let paging = [("limit", Some("1000".to_owned())), ("after", after)];
            let request = self.request(Method::GET, &[name])?;
            let page = self.send(request.query(&paging).query(filter))?;
            items.extend(page[name].as_array().into_iter().flatten().cloned());
            after = page["next"].as_str().map(String::from);
            if after.is_none() {
                return Ok(items);
            }
        }
    }
}
