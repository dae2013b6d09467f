//! `recorder.toml`, and the options that stand in for it. `configs/recorder.toml` explains each.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use mcx_keyctl::{Uri, check_id, files};
use serde::Deserialize;

use crate::encryption::Recipients;

/// The options of `mcx record`.
#[derive(Debug, clap::Args)]
#[group(id = "record")]
pub struct Args {
    /// The settings, by default here or in /etc/mcx; with --group none are read unless named
    /// [default: recorder.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A group to record, in place of those in the settings; * is every group
    #[arg(long, value_name = "URI")]
    group: Vec<Uri>,
    /// Where the recordings go, in place of recordings.folder
    #[arg(long, value_name = "FOLDER")]
    folder: Option<PathBuf>,
    /// The sidecar's settings, which give its address and token, in place of the section sidecar
    #[arg(long, value_name = "FILE")]
    keyctl: Option<PathBuf>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The id of its leg in each call.
    pub name: String,
    groups: Vec<Uri>,
    pub sidecar: Sidecar,
    pub media: Media,
    pub recordings: Recordings,
    pub metrics: Metrics,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "recorder".into(),
            groups: Vec::new(),
            sidecar: Sidecar::default(),
            media: Media::default(),
            recordings: Recordings::default(),
            metrics: Metrics::default(),
        }
    }
}

/// `[sidecar]`: how to reach the API.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sidecar {
    /// A `keyctl.toml`, for when there are no `urls`.
    pub config: Option<PathBuf>,
    pub urls: Vec<String>,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

/// `[media]`: where the relay sends the speech.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Media {
    pub listen: IpAddr,
    advertise: Option<IpAddr>,
    pub ports: Option<Ports>,
    pub network: Option<String>,
}

impl Default for Media {
    fn default() -> Self {
        Self {
            listen: Ipv4Addr::LOCALHOST.into(),
            advertise: None,
            ports: None,
            network: None,
        }
    }
}

impl Media {
    pub fn advertised(&self) -> IpAddr {
        self.advertise.unwrap_or(self.listen)
    }
}

/// A range of ports, written `first-last`.
#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Ports(pub RangeInclusive<u16>);

impl TryFrom<String> for Ports {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let port = |text: &str| text.trim().parse().ok().filter(|&port| port > 0);
        let range =
            (text.split_once('-')).and_then(|(first, last)| Some(port(first)?..=port(last)?));
        let range = range.filter(|range| !range.is_empty());
        range
            .map(Self)
            .ok_or("expected a range such as \"30000-31999\"")
    }
}

/// `[recordings]`: the files.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recordings {
    pub folder: PathBuf,
    age_recipients: Vec<String>,
    pub retention_s: Option<u64>,
    pub spool: Option<PathBuf>,
    pub spool_megabytes: u32,
}

impl Default for Recordings {
    fn default() -> Self {
        Self {
            folder: "recordings".into(),
            age_recipients: Vec::new(),
            retention_s: None,
            spool: None,
            spool_megabytes: 1024,
        }
    }
}

impl Recordings {
    pub fn recipients(&self) -> anyhow::Result<Recipients> {
        Recipients::parse(&self.age_recipients)
    }
}

/// `[metrics]`
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
}

impl Settings {
    pub fn load(args: &Args) -> anyhow::Result<Self> {
        let has_file = args.config.is_some() || args.group.is_empty();
        let (path, bytes) = if has_file {
            let path = mcx_settings::locate(args.config.as_deref(), "recorder.toml");
            let bytes = files::read(&path, mcx_settings::MAX_LEN)?;
            (path, bytes)
        } else {
            ("the options".into(), Default::default())
        };
        let environment = std::env::vars_os();
        let mut settings: Self = mcx_settings::parse(&path, &bytes, "MCX_RECORDER", environment)?;
        settings.anchor(path.parent().unwrap_or(Path::new("")));
        if !args.group.is_empty() {
            settings.groups.clone_from(&args.group);
        }
        if let Some(folder) = &args.folder {
            settings.recordings.folder.clone_from(folder);
        }
        if args.keyctl.is_some() {
            settings.sidecar = Sidecar {
                config: args.keyctl.clone(),
                ..Sidecar::default()
            };
        }
        let checked = settings.check();
        checked.with_context(|| path.display().to_string())?;
        Ok(settings)
    }

    /// Whether the calls of `group` are to be recorded.
    pub fn wants(&self, group: Option<&str>) -> bool {
        let mut chosen = self.groups.iter();
        group.is_some_and(|group| chosen.any(|one| one.as_str() == "*" || one.is(group)))
    }

    fn check(&self) -> anyhow::Result<()> {
        check_id(&self.name).map_err(|cause| anyhow!("name: {cause}"))?;
        ensure!(
            !self.groups.is_empty(),
            "groups: name at least one group to record, or \"*\" for all"
        );
        let sidecar = &self.sidecar;
        ensure!(
            sidecar.urls.is_empty() == sidecar.token_file.is_none(),
            "sidecar.urls and sidecar.token_file must be set together"
        );
        ensure!(
            sidecar.urls.is_empty() || sidecar.config.is_none(),
            "set sidecar.config or sidecar.urls, not both"
        );
        let advertised = self.media.advertised();
        ensure!(
            !advertised.is_unspecified() && !advertised.is_multicast(),
            "media.advertise: the relay cannot send to {advertised}; name an address of this host"
        );
        ensure!(
            self.recordings.retention_s != Some(0),
            "recordings.retention_s is at least 1; leave it out to keep recordings for ever"
        );
        ensure!(
            self.recordings.spool_megabytes > 0,
            "recordings.spool_megabytes is at least 1"
        );
        self.recordings.recipients().map(drop)
    }

    /// Makes paths relative to the folder of the settings file.
    fn anchor(&mut self, folder: &Path) {
        let optional = [
            &mut self.sidecar.config,
            &mut self.sidecar.token_file,
            &mut self.sidecar.ca_file,
            &mut self.recordings.spool,
        ];
        let paths = optional.into_iter().flatten();
        for path in paths.chain([&mut self.recordings.folder]) {
            *path = folder.join(&*path);
        }
    }
}
