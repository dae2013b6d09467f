//! AES-128-GCM in `aes-gcm` and in `ring`, and with all of SRTP around it in `mcx-srtp`.
//!
//! They take turns and are timed in CPU time. With 1,000 keys each packet has the next key, as when
//! every listener has a key of its own, so the size of a key's state counts too.

use std::fmt;
use std::hint::black_box;
use std::time::Duration;

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes128Enc;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use anyhow::{Result, ensure};
use mcx_loadgen::interrupt;
use mcx_srtp::{Framing, MasterKey, Mki, PacketIndex, SrtpKey, Suite};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustix::time::{ClockId, clock_gettime};

use super::Work;
use crate::Bench;

pub const SPEECH: usize = 33;
pub const VIDEO: usize = 1200;
pub const KEY_COUNTS: [usize; 2] = [1, 1000];

const PACKETS_A_TURN: usize = 4000;
const TURNS_A_REPEAT: u32 = 10;
const HEADER_LEN: usize = 12;
const TAG_LEN: usize = 16;
const NONCE: [u8; 12] = [7; 12];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Library {
    AesGcm,
    Ring,
    Srtp,
}

impl Library {
    pub const ALL: [Self; 3] = [Self::AesGcm, Self::Ring, Self::Srtp];
}

/// One library encrypting packets of one size, under `keys` keys in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trial {
    pub library: Library,
    pub payload: usize,
    pub keys: usize,
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            library,
            payload,
            keys,
        } = self;
        write!(f, "{library:?}, {payload} bytes, {keys} keys")
    }
}

/// A key that encrypts an RTP packet in place. The packet ends with room for the tag.
trait Key {
    fn numbered(number: u128) -> Self;
    fn encrypt(&self, packet: &mut [u8]);
}

type RustCrypto = AesGcm<Aes128Enc, U12>;

impl Key for RustCrypto {
    fn numbered(number: u128) -> Self {
        Self::new(&number.to_le_bytes().into())
    }

    fn encrypt(&self, packet: &mut [u8]) {
        let [header, payload, tag] = parts(packet);
        let sealed = self.encrypt_inout_detached(&NONCE.into(), header, payload.into());
        tag.copy_from_slice(&sealed.expect("a packet is short"));
    }
}

impl Key for LessSafeKey {
    fn numbered(number: u128) -> Self {
        Self::new(UnboundKey::new(&AES_128_GCM, &number.to_le_bytes()).expect("16 bytes"))
    }

    fn encrypt(&self, packet: &mut [u8]) {
        let [header, payload, tag] = parts(packet);
        let nonce = Nonce::assume_unique_for_key(NONCE);
        let sealed = self.seal_in_place_separate_tag(nonce, Aad::from(header), payload);
        tag.copy_from_slice(sealed.expect("a packet is short").as_ref());
    }
}

struct Srtp {
    key: SrtpKey,
    framing: Framing,
}

impl Key for Srtp {
    fn numbered(number: u128) -> Self {
        Self {
            key: SrtpKey::new(&MasterKey::aes_128_gcm(&number.to_le_bytes(), &NONCE)),
            framing: Framing::new(Suite::Aes128Gcm, 0, 0).expect("the plainest framing"),
        }
    }

    fn encrypt(&self, packet: &mut [u8]) {
        let len = packet.len() - TAG_LEN;
        let index = PacketIndex::new(0, 0);
        let sealed = self.key.seal(packet, len, index, Mki::NONE, self.framing);
        sealed.expect("the packet is RTP, and has room");
    }
}

/// The header, the payload, and the room for the tag.
fn parts(packet: &mut [u8]) -> [&mut [u8]; 3] {
    let (header, rest) = packet.split_at_mut(HEADER_LEN);
    let (payload, tag) = rest.split_at_mut(rest.len() - TAG_LEN);
    [header, payload, tag]
}

fn blank_packet(payload: usize) -> Vec<u8> {
    let mut packet = vec![0; HEADER_LEN + payload + TAG_LEN];
    packet[0] = 0x80;
    packet
}

/// The nanoseconds that each packet of one turn takes.
fn turn<K: Key>(trial: Trial) -> f64 {
    let keys: Vec<_> = (0..trial.keys as u128).map(K::numbered).collect();
    let mut packet = blank_packet(trial.payload);
    let began = cpu_time();
    for key in keys.iter().cycle().take(PACKETS_A_TURN) {
        key.encrypt(black_box(&mut packet));
    }
    (cpu_time() - began).as_nanos() as f64 / PACKETS_A_TURN as f64
}

fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.try_into().expect("CPU time is not negative")
}

fn encrypted<K: Key>(payload: usize) -> Vec<u8> {
    let mut packet = blank_packet(payload);
    K::numbered(1).encrypt(&mut packet);
    packet
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    let mut trials = Vec::new();
    for payload in [SPEECH, VIDEO] {
        let agree = encrypted::<RustCrypto>(payload) == encrypted::<LessSafeKey>(payload);
        ensure!(agree, "the two libraries do not do the same work");
        for keys in KEY_COUNTS {
            trials.extend(Library::ALL.map(|library| Trial {
                library,
                payload,
                keys,
            }));
        }
    }
    for _ in 0..TURNS_A_REPEAT * u32::from(bench.repeats) {
        interrupt::check()?;
        for &trial in &trials {
            let time = match trial.library {
                Library::AesGcm => turn::<RustCrypto>(trial),
                Library::Ring => turn::<LessSafeKey>(trial),
                Library::Srtp => turn::<Srtp>(trial),
            };
            bench.results.record_time(Work::Encrypt(trial), time);
        }
        if bench.budget.has_used(1.0) {
            break;
        }
    }
    Ok(())
}
