//! A sidecar in a folder of its own, and a client for it.

pub mod domain;
pub mod relay;

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use mcx_keyctl::Server;
use reqwest::Method;
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};
use tempfile::TempDir;

use self::relay::{Held, Relay};

pub const TOKEN: &str = "open-sesame";
pub const FIRE: &str = "sip:fire@example.org";
pub const POLICE: &str = "sip:police@example.org";
pub const ENGINE: &str = "sip:engine-7@example.org";
pub const LADDER: &str = "sip:ladder-2@example.org";
pub const RECEIVE_KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQ==";
pub const SEND_KEY: &str = "AgICAgICAgICAgICAgICAgICAgICAgICAgICAg==";
/// With this variable, each sidecar is a cluster of one on that etcd.
pub const ETCD_URL: &str = "MCX_TEST_ETCD";
const PATIENCE: Duration = Duration::from_secs(60);

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

pub fn time(millis: u64) -> String {
    jiff::Timestamp::from_millisecond(millis as i64)
        .unwrap()
        .to_string()
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never came true");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn member(user: &str, port: u16) -> Value {
    json!({"user": user, "rtp": format!("127.0.0.1:{port}"), "floor": format!("127.0.0.1:{}", port + 2)})
}

pub fn gateway(port: u16) -> Value {
    let srtp =
        json!({"suite": "AEAD_AES_128_GCM", "receive_key": RECEIVE_KEY, "send_key": SEND_KEY});
    json!({"rtp": format!("127.0.0.1:{port}"), "srtp": srtp})
}

pub fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    base
}

pub fn secret(id: &str) -> String {
    id.repeat(4)
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub body: Value,
}

impl Reply {
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }

    /// Checks the status, and that the detail says `words`.
    #[track_caller]
    pub fn refused(self, status: u16, words: &str) -> Value {
        let problem = self.is(status);
        assert!(
            problem["detail"].as_str().unwrap().contains(words),
            "{problem}"
        );
        problem
    }
}

pub struct Rig {
    pub server: Option<Server>,
    pub relay: Option<Relay>,
    pub http: Client,
    folder: TempDir,
}

impl Rig {
    /// Files only. `settings` follow the `[api]` section, and may go on with it.
    pub fn stopped(settings: &str) -> Self {
        #[allow(deprecated, reason = "it is the provider that the sidecar uses")]
        drop(rustls::crypto::ring::default_provider().install_default());
        let http = Client::builder()
            .no_proxy()
            .timeout(PATIENCE)
            .tls_certs_only([]);
        let rig = Self {
            server: None,
            relay: None,
            http: http.build().unwrap(),
            folder: TempDir::new().unwrap(),
        };
        rig.write("api.token", format!("{TOKEN}\n"));
        rig.configure(settings);
        rig
    }

    pub fn configure(&self, settings: &str) {
        let base = "link.socket = 'relay.sock'\nstore.path = 'state'\n\
                    [api]\nlisten = '127.0.0.1:0'\ntoken_file = 'api.token'";
        // A node that comes back under the same URL goes on with its lease.
        let cluster = std::env::var(ETCD_URL).map_or(String::new(), |url| {
            format!(
                "store.etcd = ['{url}']\nstore.etcd_prefix = '{}/'\nstore.key_file = 'store.key'\n\
                 cluster = {{ node = 'a', url = 'http://127.0.0.1:1', lease_s = 60 }}\n",
                self.folder.path().display()
            )
        });
        self.write("keyctl.toml", format!("{cluster}{base}\n{settings}"));
    }

    pub fn new(settings: &str) -> Self {
        Self::stopped(settings).started()
    }

    /// With an identity, and a trusted group manager. `external` are other KMSs' certificates.
    pub fn with_identity(settings: &str, external: &str) -> Self {
        use domain::*;
        let rig = Self::stopped(&format!(
            "[identity]\nuris = ['{SERVER}']\nkms_files = ['init.xml', 'keys.xml', 'cache.xml']\n\
             [trust]\ngroup_managers = ['{MANAGER}']\n{settings}"
        ));
        rig.write(
            "init.xml",
            response("KmsInit", &lab_certificate_xml(&KMS, "")),
        );
        rig.write("keys.xml", response("KmsKeyProv", &own_key_set_xml()));
        rig.write("cache.xml", response("KmsCertCache", external));
        rig.started()
    }

    fn started(mut self) -> Self {
        self.restart();
        self.restart_relay(Held::default());
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name).display().to_string()
    }

    pub fn restart(&mut self) {
        self.server = None;
        self.server = Some(Server::start(&self.path("keyctl.toml")).unwrap());
        if self.relay.is_some() {
            self.await_ready(true);
        }
    }

    /// Why the sidecar does not start.
    pub fn start_error(&mut self) -> String {
        self.server = None;
        format!(
            "{:#}",
            Server::start(&self.path("keyctl.toml")).err().unwrap()
        )
    }

    pub fn stop_relay(&mut self) {
        self.relay = None;
        self.await_ready(false);
    }

    pub fn restart_relay(&mut self, held: Held) {
        self.stop_relay();
        self.relay = Some(Relay::start(&self.path("relay.sock"), held));
        self.await_ready(true);
    }

    pub fn await_ready(&self, ready: bool) {
        eventually(|| {
            self.http
                .get(self.url("/readyz"))
                .send()
                .unwrap()
                .status()
                .is_success()
                == ready
        });
    }

    pub fn relay(&self) -> &Relay {
        self.relay.as_ref().unwrap()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.server.as_ref().unwrap().address())
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, self.url(path)).bearer_auth(TOKEN)
    }

    /// Also checks that every refusal is a problem document.
    pub fn send(&self, request: RequestBuilder) -> Reply {
        let response = request.send().unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let body: Value = serde_json::from_slice(&response.bytes().unwrap()).unwrap_or_default();
        if status >= 400 {
            assert_eq!(headers["content-type"], "application/problem+json");
            assert_eq!(body["status"], status);
            assert_eq!(headers.contains_key("retry-after"), status == 503);
        }
        Reply { status, body }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send(self.request(Method::GET, path))
    }

    pub fn put(&self, path: &str, body: impl ToString) -> Reply {
        self.send(self.request(Method::PUT, path).body(body.to_string()))
    }

    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send(
            self.request(Method::POST, path)
                .body(body.as_ref().to_vec()),
        )
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.send(self.request(Method::DELETE, path))
    }

    pub fn put_key(&self, id: &str, fields: Value) -> Reply {
        let key = json!({"key": secret(id), "rand": "09".repeat(16)});
        self.put(&format!("/v1/keys/{id}"), with(key, fields))
    }

    pub fn key_state(&self, id: &str) -> Value {
        self.get(&format!("/v1/keys/{id}")).is(200)["state"].take()
    }

    /// Call `c` of the fire group, with the engine as leg `a`.
    pub fn fire_call(&self) -> Value {
        let call = json!({"group": FIRE, "legs": {"a": member(ENGINE, 5004)}});
        self.put("/v1/calls/c", call).is(201)
    }

    pub fn metric(&self, series: &str) -> f64 {
        let text = self
            .http
            .get(self.url("/metrics"))
            .send()
            .unwrap()
            .text()
            .unwrap();
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value
            .unwrap_or_else(|| panic!("no {series} in {text}"))
            .parse()
            .unwrap()
    }

    /// The events after `last`, with their ids.
    pub fn events(&self, last: u64) -> impl Iterator<Item = (u64, Value)> + use<> {
        let request = self
            .request(Method::GET, "/v1/events")
            .header("Last-Event-ID", last);
        let mut lines = BufReader::new(request.send().unwrap())
            .lines()
            .map(Result::unwrap);
        let start = Instant::now();
        std::iter::from_fn(move || {
            let mut in_time = lines.by_ref().take_while(|_| start.elapsed() < PATIENCE);
            let mut field =
                |name: &str| in_time.find_map(|l| Some(l.strip_prefix(name)?.to_owned()));
            let (id, kind, data) = (field("id: ")?, field("event: ")?, field("data: ")?);
            let data: Value = serde_json::from_str(&data).unwrap();
            assert!(data["type"] == kind && data["time"].is_string(), "{data}");
            Some((id.parse().unwrap(), data))
        })
    }

    /// Waits for the first event of a type.
    pub fn event(&self, kind: &str) -> Value {
        self.events(0)
            .find(|(_, event)| event["type"] == kind)
            .unwrap()
            .1
    }
}
