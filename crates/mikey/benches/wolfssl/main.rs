//! Opening an I_MESSAGE, side by side with wolfSSL; each also checks what the other makes.
//!
//! The two take turns on the same messages and are timed in CPU time. Our figure includes MIKEY
//! parsing and the key parameters; wolfSSL's is ECCSI and SAKKE alone. Both build tables while
//! they open their first messages, which shows in the "most" column.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use mcx_ibc::eccsi::SIGNATURE_LEN;
use mcx_ibc::sakke::ENCAPSULATED_LEN;
use mcx_keys::{KeyId, KeyType, Tgk};
use mcx_mikey::{
    KeyParameters, KeySet, Keyring, LabKms, Layout, MessageBuilder, Signer, Timestamp,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::time::{ClockId, clock_gettime};

const MESSAGES: usize = 101;
const CLIENT: &str = "sip:engine-7@example.org";
/// Parameter set, ID scheme and length, which come just before the encapsulated data.
const SAKKE_HEADER: [u8; 4] = [1, 2, 0x01, 0x11];

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("peer");
    if !compile(&program) {
        return;
    }
    let rng = &mut StdRng::seed_from_u64(1);
    let kms = LabKms::generate("kms.example.org", 2_592_000, 0, rng).unwrap();
    let now = Timestamp::from_unix(1_800_000_000);
    let period = kms.certificate().period_number(now);
    let server = kms.issue("sip:mcptt.example.org", period, rng).unwrap();
    let client = kms.issue_signer(CLIENT, period, rng).unwrap();
    let mut peer = Peer::start(&program, &server, &client);
    let version = peer.line();
    let recipient = server.identity().recipient();
    let keyring = Keyring::new([], [server]);

    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..MESSAGES {
        let (id, key) = (
            KeyId::new(KeyType::Csk, rng.random()),
            Tgk::new(rng.random()),
        );
        let message = MessageBuilder::new(id, &key, &rng.random::<[u8; 16]>().into(), now)
            .hide_identities()
            .parameters(KeyParameters::default(), Layout::Ts33180)
            .build(&client, &recipient, rng)
            .unwrap();
        let (signed, signature) = message.split_at(message.len() - SIGNATURE_LEN);
        let header = signed.windows(4).position(|w| w == SAKKE_HEADER).unwrap();
        let sealed = &signed[header + 4..][..ENCAPSULATED_LEN];

        assert_eq!(peer.ask("open", &[signed, signature, sealed]), key.expose());
        theirs.push(Duration::from_nanos(peer.line().parse().unwrap()));

        // SAKKE is deterministic, so with wolfSSL's signature this is wolfSSL's message.
        assert_eq!(peer.ask("seal", &[key.expose()]), sealed);
        let message = [signed, &peer.ask("sign", &[signed])].concat();
        let start = cpu_time();
        let opened = keyring.open(&message, [CLIENT]).unwrap();
        ours.push(cpu_time() - start);
        assert_eq!(opened.key, key);
    }
    peer.finish();

    println!("{MESSAGES} messages agree in both directions. CPU ms to open one:");
    println!("{:16}{:>8}{:>8}{:>8}", "", "median", "least", "most");
    let ratio = report(&format!("wolfSSL {version}"), theirs) / report("mcx-mikey", ours);
    println!("ratio of the medians: {ratio:.1}");
}

/// Prints a row and returns its median.
fn report(name: &str, mut times: Vec<Duration>) -> f64 {
    times.sort();
    let [median, least, most] =
        [times.len() / 2, 0, times.len() - 1].map(|rank| times[rank].as_secs_f64() * 1e3);
    println!("{name:16}{median:8.2}{least:8.2}{most:8.2}");
    median
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

fn compile(program: &Path) -> bool {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/wolfssl/peer.c");
    let mut cc = Command::new("cc");
    cc.args(["-O2", source, "-lwolfssl", "-o"]).arg(program);
    let cause = match cc.output() {
        Ok(output) if output.status.success() => return true,
        Ok(output) => String::from_utf8_lossy(&output.stderr).into(),
        Err(error) => format!("cc: {error}"),
    };
    println!("Nothing compared: this needs a C compiler and wolfSSL (Debian: libwolfssl-dev).");
    println!("{cause}");
    false
}

/// The running `peer.c`.
struct Peer {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Peer {
    fn start(program: &Path, server: &KeySet, client: &Signer) -> Self {
        let mut command = Command::new(program);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut peer = Self { child, output };
        let kms = server.identity().kms();
        peer.send(&[&kms.z(), &kms.kpak()]);
        peer.send(&[&server.identity().uid().0, &*server.expose_rsk()]);
        peer.send(&[
            &client.identity().uid().0,
            &*client.expose_ssk(),
            &client.pvt(),
        ]);
        peer
    }

    fn ask(&mut self, command: &str, values: &[&[u8]]) -> Vec<u8> {
        self.write(command);
        self.send(values);
        hex::decode(self.line()).unwrap()
    }

    fn send(&mut self, values: &[&[u8]]) {
        values
            .iter()
            .for_each(|value| self.write(&hex::encode(value)));
    }

    fn write(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    fn line(&mut self) -> String {
        (&mut self.output)
            .lines()
            .next()
            .expect("wolfSSL to answer")
            .unwrap()
    }

    /// Waiting closes the peer's input, which ends it.
    fn finish(mut self) {
        assert!(self.child.wait().unwrap().success());
    }
}
