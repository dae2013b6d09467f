//! Debian's libsrtp, in a small program that is compiled when a test first needs it.
//!
//! libsrtp 2.5 has no RCC, so the ROC is added and stripped around it. The value that is added,
//! and that a carried one is compared with, is libsrtp's own count.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use crate::harness::{Keying, run};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/libsrtp/endpoint.c");
    let program = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("libsrtp-endpoint");
    let mut compile = Command::new("cc");
    run(compile.args([source, "-lsrtp2", "-o"]).arg(&program));
    program
});

/// One SSRC in one direction.
pub struct Stream {
    child: Child,
    answers: BufReader<ChildStdout>,
    carries_roc: bool,
}

impl Stream {
    pub fn new(keying: &Keying, ssrc: u32, roc: u32) -> Self {
        assert!(keying.roc_rate <= 1, "only RCC at every packet is added");
        let mut child = Command::new(&*PROGRAM)
            .arg(keying.master.suite().name())
            .args([keying.master.expose(), keying.mki.as_bytes()].map(hex::encode))
            .args([ssrc, roc].map(|number| number.to_string()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            answers: BufReader::new(child.stdout.take().unwrap()),
            child,
            carries_roc: keying.roc_rate == 1,
        }
    }

    #[track_caller]
    pub fn protect(&mut self, rtp: &[u8]) -> Vec<u8> {
        let (roc, mut packet) = self.apply("protect", rtp);
        if self.carries_roc {
            packet.extend(roc.to_be_bytes());
        }
        packet
    }

    /// The stream's ROC, and the RTP.
    #[track_caller]
    pub fn unprotect(&mut self, packet: &[u8]) -> (u32, Vec<u8>) {
        if !self.carries_roc {
            return self.apply("unprotect", packet);
        }
        let (packet, carried) = packet.split_last_chunk().unwrap();
        let (roc, rtp) = self.apply("unprotect", packet);
        assert_eq!(u32::from_be_bytes(*carried), roc, "the carried ROC");
        (roc, rtp)
    }

    #[track_caller]
    pub fn protect_rtcp(&mut self, rtcp: &[u8]) -> Vec<u8> {
        self.apply("protect_rtcp", rtcp).1
    }

    #[track_caller]
    pub fn unprotect_rtcp(&mut self, packet: &[u8]) -> Vec<u8> {
        self.apply("unprotect_rtcp", packet).1
    }

    #[track_caller]
    fn apply(&mut self, operation: &str, packet: &[u8]) -> (u32, Vec<u8>) {
        let (packet, mut answer) = (hex::encode(packet), String::new());
        writeln!(self.child.stdin.as_ref().unwrap(), "{operation} {packet}").unwrap();
        self.answers.read_line(&mut answer).unwrap();
        let ["0", roc, result] = Vec::from_iter(answer.split_whitespace())[..] else {
            panic!("libsrtp's answer to {operation} {packet} is {answer}");
        };
        (roc.parse().unwrap(), hex::decode(result).unwrap())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // This closes its input first, which ends it.
        let _ = self.child.wait();
    }
}
