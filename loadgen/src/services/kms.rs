//! `mcx loadgen kms`: starts the lab's KMS, and says how to reach it.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustls::pki_types::ServerName;
use tokio::net::TcpListener;
use toml::Value;

use super::annex_d::Kms;
use super::{files, https};
use crate::lab::Lab;
use crate::text::say;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder from `mcx loadgen init`; the token and the TLS certificate are kept there
    #[arg(long, value_name = "FOLDER")]
    lab: PathBuf,
    /// Where to listen; port 0 takes a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8472")]
    listen: SocketAddr,
    /// The name or IP address by which clients reach it [default: that of --listen]
    #[arg(long, value_name = "NAME", value_parser = host)]
    host: Option<ServerName<'static>>,
    /// Take only signed requests, sign the answers, and wrap keys under a transport key
    #[arg(long)]
    security_extension: bool,
}

/// Serves until the process is ended.
pub fn run(args: &Args) -> Result<()> {
    let lab = Lab::load(&args.lab)?;
    let folder = args.lab.canonicalize()?;
    ensure!(
        args.host.is_some() || !args.listen.ip().is_unspecified(),
        "--listen {} needs --host, for the certificate to name",
        args.listen
    );
    let host = (args.host.clone()).unwrap_or_else(|| args.listen.ip().into());
    let runtime = tokio::runtime::Runtime::new()?;
    let listener = runtime.block_on(TcpListener::bind(args.listen));
    let listener = listener.with_context(|| format!("cannot listen on {}", args.listen))?;
    let tls = files::tls(&folder, &host)?;
    let transport_key = args
        .security_extension
        .then(|| files::transport_key(&folder));
    let kms = Kms {
        lab,
        token: files::token(&folder)?,
        transport_key: transport_key.transpose()?,
    };
    let url = url(&host, listener.local_addr()?.port());
    say!(
        "FOR TESTS ONLY: this KMS gives anybody's keys to whoever has its token.\n\n\
         Add these lines to keyctl.toml, and take the lab's files out of identity.kms_files:\n\n\
         {}\nListening on {url} until Ctrl-C.",
        settings(&url, &folder, &kms)
    );
    runtime.block_on(https::serve(listener, tls, kms));
    Ok(())
}

fn settings(url: &str, folder: &Path, kms: &Kms) -> String {
    let path = |name| Value::from(&*folder.join(name).to_string_lossy());
    let mut lines = format!(
        "[kms]\nurl = \"{url}\"\nca_file = {}\ntoken_file = {}\n",
        path(files::CERTIFICATE),
        path(files::TOKEN),
    );
    if let Some(key) = &kms.transport_key {
        lines += &format!(
            "transport_key_file = {}\ntransport_key_id = \"{}\"\n",
            path(files::TRANSPORT_KEY),
            key.name,
        );
    }
    lines
}

fn url(host: &ServerName, port: u16) -> String {
    match host {
        ServerName::IpAddress(ip) => {
            format!("https://{}", SocketAddr::new(IpAddr::from(*ip), port))
        }
        name => format!("https://{}:{port}", name.to_str()),
    }
}

fn host(text: &str) -> Result<ServerName<'static>, &'static str> {
    ServerName::try_from(text.to_owned()).map_err(|_| "must be a host name or an IP address")
}
