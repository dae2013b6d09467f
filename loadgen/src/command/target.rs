//! The deployment under test: making a lab for it, and reaching it.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use reqwest::Url;
use zeroize::Zeroizing;

use super::args::Target;
use crate::lab::{
    self, Api, Deployment, KEYCTL_FILE, Lab, Launch, RELAY_FILE, Settings, TOKEN_FILE,
};
use crate::text::{quoted, say};

pub fn init(folder: &Path) -> Result<()> {
    let shown = folder.display();
    fs::create_dir_all(folder).with_context(|| format!("cannot make {shown}"))?;
    ensure!(
        fs::read_dir(folder)?.next().is_none(),
        "{shown} is not empty; name a new folder, so that nothing is overwritten"
    );
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    Lab::generate()?.save(folder)?;
    Settings::new(loopback(8470), loopback(9464), 20_000..=29_999).save(folder)?;

    let lab = quoted(folder);
    let relay = quoted(&folder.join(RELAY_FILE));
    say!("Made a lab in {shown}. To start a deployment from it and load it:\n");
    say!("    mcx relay --config {relay} &");
    say!(
        "    mcx keyctl serve --config {} &",
        quoted(&folder.join(KEYCTL_FILE))
    );
    say!("    mcx loadgen run --lab {lab}\n");
    say!("To load an existing deployment, add these entries to the lists in its keyctl.toml.");
    say!("Whoever has {shown} can then give it keys, so take them out afterwards.\n");
    for line in lab::trust(&folder.canonicalize()?)
        .lines()
        .filter(|line| !line.is_empty())
    {
        say!("    {line}");
    }
    say!("\nRestart its sidecar, and run:\n");
    say!("    mcx loadgen run --lab {lab} --api URL --token-file FILE");
    Ok(())
}

/// A deployment that answers and accepts the token.
pub struct Reached {
    pub api: Api,
    pub lab: Lab,
    pub client_ip: IpAddr,
    /// Present if it was started for this run.
    pub own: Option<Deployment>,
}

/// A deployment that is started for the run has ports for so many `calls`.
pub fn reach(target: &Target, calls: usize) -> Result<Reached> {
    let Some(folder) = &target.lab else {
        let own = Deployment::start(&Launch {
            ports: (calls * 4 + 1000).min(31_000) as u16,
            ..Launch::new(std::env::current_exe()?)
        })?;
        return Ok(Reached {
            api: own.api().clone(),
            lab: own.lab().clone(),
            client_ip: Ipv4Addr::LOCALHOST.into(),
            own: Some(own),
        });
    };
    let lab = Lab::load(folder)?;
    let url = match &target.api {
        Some(url) => url.clone(),
        None => url_in(&folder.join(KEYCTL_FILE))?,
    };
    let token_file = (target.token_file.clone()).unwrap_or_else(|| folder.join(TOKEN_FILE));
    let token = Zeroizing::new(read(&token_file)?);
    let authority = target.ca_file.as_deref().map(read).transpose()?;
    let api = Api::new(&url, token.trim(), authority.as_ref().map(String::as_bytes))?;
    api.get("/v1/status")?;
    ensure!(
        api.is_ready(),
        "the sidecar at {url} is not ready; is its relay running?"
    );
    let client_ip = match target.bind {
        Some(ip) => ip,
        None => {
            address_towards_api(&url).context("cannot choose the clients' address; give --bind")?
        }
    };
    ensure!(
        !client_ip.is_unspecified(),
        "--bind needs an address that the relay can send to"
    );
    Ok(Reached {
        api,
        lab,
        client_ip,
        own: None,
    })
}

fn read(path: &Path) -> Result<String> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

fn url_in(settings: &Path) -> Result<String> {
    let table = read(settings)?.parse::<toml::Table>();
    let table = table.with_context(|| settings.display().to_string())?;
    let listen = table.get("api").and_then(|api| api.get("listen")?.as_str());
    let missing = || format!("{} has no [api] listen; give --api", settings.display());
    Ok(format!("http://{}", listen.with_context(missing)?))
}

fn address_towards_api(url: &str) -> Result<IpAddr> {
    let hosts = Url::parse(url)?.socket_addrs(|| None)?;
    let host = hosts
        .iter()
        .min_by_key(|host| host.is_ipv6())
        .context("it has no address")?;
    address_towards(*host)
}

/// Our address on the way to `host`. Connecting a UDP socket consults the routing table, and sends
/// nothing.
pub fn address_towards(host: SocketAddr) -> Result<IpAddr> {
    let any: IpAddr = match host {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(host)?;
    Ok(socket.local_addr()?.ip())
}
