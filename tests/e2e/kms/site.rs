use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use mcx_keys::KeyType;
use mcx_loadgen::lab::{Deployment, Key, Launch};
use mcx_mikey::{KeyParameters, LabKms, Layout, MessageBuilder, Timestamp};
use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use serde_json::Value;

use super::mock::{MockKms, Server, now};

pub const MCX: &str = env!("CARGO_BIN_EXE_mcx");
pub const SERVER: &str = "sip:mcptt.example.org";
pub const MANAGER: &str = "sip:gms@example.org";
pub const USER: &str = "sip:engine-7@example.org";
pub const GROUP: &str = "sip:fire@example.org";
pub const MONTH: u64 = 30 * 86_400;

pub struct Site {
    pub deployment: Deployment,
    pub kms: MockKms,
    /// Kept running for as long as the site.
    pub issuer: Option<super::mock::Issuer>,
}

/// The settings that reach `server`.
pub fn reach(server: &Server, url_key: &str) -> String {
    let (url, ca_file) = (server.url(), server.ca_file());
    format!("{url_key} = {url:?}\nca_file = {ca_file:?}\ntimeout_s = 120\n")
}

impl Site {
    /// `more` continues the `[kms]` section.
    pub fn start(kms: MockKms, more: &str) -> Self {
        let mut launch = Launch::new(MCX);
        launch.ports = 100;
        launch.keyctl_settings = format!(
            "[identity]\nuris = [{SERVER:?}]\nkms_files = []\n\
             [trust]\ngroup_managers = [{MANAGER:?}]\n[kms]\n{}{more}",
            reach(&kms.server, "url"),
        );
        Self {
            deployment: Deployment::start(&launch).unwrap(),
            kms,
            issuer: None,
        }
    }

    /// With a token from a file, after a first good round.
    pub fn keyed(kms: MockKms, more: &str) -> Self {
        let token = kms.server.file("token", "good");
        let site = Self::start(kms, &format!("token_file = {token:?}\n{more}"));
        eventually(|| site.metric("mcx_kms_successes_total") > 0.0);
        site
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.deployment
            .api()
            .metrics()
            .unwrap()
            .sum(name, &[])
            .expect(name)
    }

    /// The first event whose JSON has all of `words`, past or future.
    pub fn event(&self, words: &[&str]) -> Value {
        let request = self.deployment.api().request(Method::GET, "/v1/events");
        let (stream, start) = (
            request.header("last-event-id", 0).send().unwrap(),
            Instant::now(),
        );
        let lines = BufReader::new(stream).lines().map(Result::unwrap);
        let mut lines = lines.take_while(|_| start.elapsed() < Duration::from_secs(120));
        let line =
            lines.find(|line| line.starts_with("data:") && words.iter().all(|w| line.contains(w)));
        serde_json::from_str(&line.expect(words[0])["data:".len()..]).unwrap()
    }

    pub fn audit(&self) -> String {
        std::fs::read_to_string(self.deployment.folder().join("state/audit.log")).unwrap()
    }

    /// The I_MESSAGE in which `user` of the KMS `theirs` hands us `key`.
    pub fn message(&self, theirs: &LabKms, user: &str, key: &Key, time: u64) -> Vec<u8> {
        let (time, rng, ours) = (Timestamp::from_unix(time), &mut rand::rng(), self.kms.lab());
        let [from, to] = [theirs, &ours].map(|kms| kms.certificate().period_number(time));
        let mut builder = MessageBuilder::new(key.id, &key.secret, &key.rand, time);
        if key.id.key_type() == Some(KeyType::Gmk) {
            let parameters = KeyParameters {
                groups: vec![GROUP.into()],
                ..Default::default()
            };
            builder = builder.parameters(parameters, Layout::default());
        }
        let signer = theirs.issue_signer(user, from, rng).unwrap();
        let recipient = ours.identity(SERVER, to).unwrap().recipient();
        builder.build(&signer, &recipient, rng).unwrap()
    }

    pub fn post(&self, message: Vec<u8>) -> RequestBuilder {
        self.deployment
            .api()
            .request(Method::POST, "/v1/mikey")
            .body(message)
    }

    /// A request with a new CSK of one of our own users.
    pub fn upload(&self, user: &str) -> RequestBuilder {
        self.post(self.message(&self.kms.lab(), user, &Key::random(KeyType::Csk), now()))
    }
}

#[track_caller]
pub fn answers(request: RequestBuilder, status: u16, words: &str) {
    let response = request.send().unwrap();
    let (actual, text) = (response.status(), response.text().unwrap());
    assert!(actual == status && text.contains(words), "{actual} {text}");
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120));
        std::thread::sleep(Duration::from_millis(50));
    }
}
