//! A relay process in a namespace, and the sidecar's part of the link.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use mcx_dataplane::{Settings, Start};
use mcx_link::{CallSpec, Down, FloorControl, LegSpec, MediaMode, NatPolicy, Reply, Request, Up};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::network::Host;
use crate::{PATIENCE, wait_until};

const ORDER: &str = "MCX_TEST_RELAY";

/// A relay is the test's own program, run again with an order in its environment.
pub fn run_if_asked() {
    let Ok(order) = std::env::var(ORDER) else {
        return;
    };
    let (settings, folder, upgrade): (Settings, String, bool) =
        serde_json::from_str(&order).unwrap();
    let start = if upgrade {
        Start::Upgrade
    } else {
        Start::Fresh
    };
    let settings = settings.resolve(Path::new(&folder)).unwrap();
    let result = mcx_dataplane::run(settings, start, Command::new("false"));
    std::process::exit(
        result
            .inspect_err(|error| eprintln!("{error:#}"))
            .is_err()
            .into(),
    );
}

pub struct Relay<'a> {
    host: &'a Host,
    folder: tempfile::TempDir,
    media: Value,
    process: Process,
}

pub struct Process(Child);

impl Process {
    pub fn wait_for_exit(&mut self) -> bool {
        wait_until("the relay exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// `changes` go over a `[media]` section with AF_XDP on `media`.
fn command(
    host: &Host,
    wrapper: &[&str],
    folder: &Path,
    changes: &Value,
    upgrade: bool,
) -> Command {
    let mut media = json!({ "listen": ["10.1.0.1", "fd01::1"], "xdp": { "interface": "media" } });
    media
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    let settings = json!({ "media": media, "marks": { "capacity": 1024 } });
    let mut command = Command::new("ip");
    command
        .args(["netns", "exec", &host.name])
        .args(wrapper)
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--nocapture", "--exact"])
        .arg(std::thread::current().name().unwrap())
        .env(ORDER, json!([settings, folder, upgrade]).to_string())
        .stdout(Stdio::null());
    command
}

/// What a relay that cannot start says.
pub fn refusal(host: &Host, wrapper: &[&str], media: &Value) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = command(host, wrapper, folder.path(), media, false);
    let mut process = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    assert!(!process.wait_for_exit());
    std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap()
}

impl<'a> Relay<'a> {
    pub fn start(host: &'a Host, media: Value) -> Self {
        Self::start_under(host, &[], media)
    }

    /// `wrapper` is a command that runs the relay.
    pub fn start_under(host: &'a Host, wrapper: &[&str], media: Value) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let process = Process(
            command(host, wrapper, folder.path(), &media, false)
                .spawn()
                .unwrap(),
        );
        Self {
            host,
            folder,
            media,
            process,
        }
    }

    /// Starts another process, and gives the one before it.
    pub fn succeed(&mut self, upgrade: bool) -> Process {
        let mut command = command(self.host, &[], self.folder.path(), &self.media, upgrade);
        std::mem::replace(&mut self.process, Process(command.spawn().unwrap()))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.process.0.kill().unwrap();
        self.process.0.wait().unwrap();
    }

    /// Makes a call in which everybody may talk, and gives its RTP port.
    pub fn put_call(&self, id: &str, members: &[SocketAddr]) -> u16 {
        let (path, mut link) = (self.folder.path().join("run/relay.sock"), None);
        let hello = Down::Hello {
            version: mcx_link::VERSION,
        };
        wait_until("the relay greets", || {
            link = UnixStream::connect(&path).ok();
            link.as_mut()
                .and_then(|link| exchange(link, &hello))
                .is_some()
        });
        let leg = |(number, &rtp): (usize, _)| {
            let spec = LegSpec {
                nat: NatPolicy::Strict,
                rtcp_mux: true,
                ..LegSpec::new(rtp)
            };
            (
                serde_json::from_value(json!(number.to_string())).unwrap(),
                Arc::new(spec),
            )
        };
        let request = Request::PutCall {
            id: serde_json::from_value(json!(id)).unwrap(),
            spec: Arc::new(CallSpec {
                media: MediaMode::Opaque,
                floor_control: FloorControl::None,
                ..CallSpec::new(mcx_srtp::Ssrc(1))
            }),
            legs: members.iter().enumerate().map(leg).collect(),
            ports: None,
        };
        match exchange(&mut link.unwrap(), &Down::Request { id: 1, request }) {
            Some(Up::Reply {
                result: Ok(Reply::Ports(ports)),
                ..
            }) => ports.rtp,
            other => panic!("{other:?}"),
        }
    }

    /// How many datagrams have left in all, and how many of them by AF_XDP.
    pub fn sent(&self) -> (u64, u64) {
        self.metrics(["mcx_packets_sent_total", "mcx_packets_sent_xdp_total"])
            .into()
    }

    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        let mut stream = self
            .host
            .within(|| TcpStream::connect("127.0.0.1:9464").unwrap());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let text = std::io::read_to_string(stream).unwrap();
        names.map(|name| {
            let value = text.lines().find_map(|line| line.strip_prefix(name));
            value.expect(name).trim().parse().unwrap()
        })
    }
}

fn exchange(link: &mut UnixStream, message: &Down) -> Option<Up> {
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    link.write_all(&mcx_link::encode(message).unwrap()).ok()?;
    let mut header = [0; mcx_link::HEADER_LEN];
    link.read_exact(&mut header).ok()?;
    let mut body = vec![0; mcx_link::frame_len(header).unwrap()];
    link.read_exact(&mut body).ok()?;
    Some(mcx_link::decode(&body).unwrap())
}
