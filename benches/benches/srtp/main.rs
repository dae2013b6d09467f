//! AEAD_AES_128_GCM in `mcx-srtp` and in libsrtp, doing the same work on the same packets:
//! parsing, index estimation, the replay window, and the cipher.

mod libsrtp;

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, Criterion, criterion_group, criterion_main};
use mcx_keys::{CsId, KeyId, Rand, Tgk, master_keys};
use mcx_srtp::{
    Framing, MasterKey, Mki, PacketIndex, RtpStream, SrtcpKey, SrtpFields, SrtpKey, Suite,
};

use crate::libsrtp::{Library, MAX_TRAILER, Session};

const SSRC: u32 = 0x0102_0304;
const KEY: [u8; 28] = [1; 28];
const OTHER_KEY: [u8; 28] = [2; 28];
/// AMR-WB speech, and video.
const PAYLOADS: [usize; 2] = [33, 1200];
/// Packets that are prepared at once, outside the timing; few enough to stay in the cache.
const BATCH: u64 = 64;

/// One direction of one stream.
trait Stream {
    fn protect(&mut self, buffer: &mut [u8], len: usize) -> usize;
    fn unprotect(&mut self, packet: &mut [u8]) -> usize;
}

struct Ours {
    key: SrtpKey,
    framing: Framing,
    state: RtpStream,
}

impl Ours {
    fn new(key: &[u8; 28]) -> Self {
        Self {
            key: SrtpKey::new(&master(key)),
            framing: Framing::new(Suite::Aes128Gcm, 0, 0).unwrap(),
            state: RtpStream::default(),
        }
    }
}

impl Stream for Ours {
    /// Like libsrtp, this works the index out and refuses to use one twice.
    fn protect(&mut self, buffer: &mut [u8], len: usize) -> usize {
        let seq = u16::from_be_bytes([buffer[2], buffer[3]]);
        let index = self.state.admit(seq, None).unwrap();
        self.state.commit(index);
        self.key
            .seal(buffer, len, index, Mki::NONE, self.framing)
            .unwrap()
    }

    fn unprotect(&mut self, packet: &mut [u8]) -> usize {
        let fields = SrtpFields::parse(packet, self.framing).unwrap();
        self.state
            .unprotect(&self.key, packet, &fields)
            .unwrap()
            .len
    }
}

impl Stream for Session {
    fn protect(&mut self, buffer: &mut [u8], len: usize) -> usize {
        Session::protect(self, buffer, len)
    }

    fn unprotect(&mut self, packet: &mut [u8]) -> usize {
        Session::unprotect(self, packet)
    }
}

fn master(key: &[u8; 28]) -> MasterKey {
    MasterKey::new(Suite::Aes128Gcm, key).unwrap()
}

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Protect,
    Unprotect,
    ReEncrypt,
}

/// Times `work` on `count` consecutive packets. What is unprotected was sealed by `mcx-srtp`, so
/// libsrtp's run also shows that the two agree.
fn time<S: Stream>(
    work: Work,
    payload: usize,
    count: u64,
    new: impl Fn(&[u8; 28]) -> S,
) -> Duration {
    let (mut talker, mut incoming, mut outgoing) = (Ours::new(&KEY), new(&KEY), new(&OTHER_KEY));
    let mut packets = vec![(vec![0; 12 + payload + MAX_TRAILER], 0); BATCH as usize];
    let mut total = Duration::ZERO;
    for first in (0..count).step_by(BATCH as usize) {
        let batch = &mut packets[..BATCH.min(count - first) as usize];
        for (index, (buffer, len)) in (first..).zip(&mut *batch) {
            let seq = PacketIndex::from_u64(index).unwrap().seq();
            buffer[..2].copy_from_slice(&[0x80, 96]);
            buffer[2..4].copy_from_slice(&seq.to_be_bytes());
            buffer[8..12].copy_from_slice(&SSRC.to_be_bytes());
            *len = 12 + payload;
            if work != Work::Protect {
                *len = talker.protect(buffer, *len);
            }
        }
        let began = Instant::now();
        for (buffer, len) in batch {
            if work != Work::Protect {
                *len = incoming.unprotect(&mut buffer[..*len]);
            }
            if work != Work::Unprotect {
                *len = outgoing.protect(buffer, *len);
            }
            black_box(buffer);
        }
        total += began.elapsed();
    }
    total
}

fn packets(criterion: &mut Criterion, library: Option<Library>) {
    let works = [
        ("protect", Work::Protect),
        ("unprotect", Work::Unprotect),
        ("re-encrypt", Work::ReEncrypt),
    ];
    for (name, work) in works {
        let mut group = group(criterion, name);
        for payload in PAYLOADS {
            group.bench_function(BenchmarkId::new("mcx", payload), |bencher| {
                bencher.iter_custom(|count| time(work, payload, count, Ours::new));
            });
            if let Some(library) = library {
                group.bench_function(BenchmarkId::new("libsrtp", payload), |bencher| {
                    let session = |key: &[u8; 28]| library.session(key, SSRC);
                    bencher.iter_custom(|count| time(work, payload, count, session));
                });
            }
        }
    }
}

fn derivation(criterion: &mut Criterion, library: Option<Library>) {
    let mut group = group(criterion, "derive");
    // libsrtp always derives the keys of SRTP and of SRTCP.
    group.bench_function("mcx/session keys", |bencher| {
        bencher.iter(|| {
            let master = master(black_box(&KEY));
            (SrtpKey::new(&master), SrtcpKey::new(&master))
        });
    });
    if let Some(library) = library {
        group.bench_function("libsrtp/session keys", |bencher| {
            bencher.iter(|| library.session(black_box(&KEY), SSRC));
        });
    }
    // What a new talker costs the relay. libsrtp has no MIKEY to compare with.
    let (gmk, rand) = (Tgk::new([3; 16]), Rand::from([4; 16]));
    group.bench_function("mcx/talker from GMK", |bencher| {
        bencher.iter(|| {
            let keys = master_keys(black_box(&gmk), CsId::GROUP, KeyId(7), &rand);
            SrtpKey::new(&MasterKey::aes_128_gcm(&keys.key, &keys.salt))
        });
    });
}

fn group<'a>(criterion: &'a mut Criterion, name: &str) -> BenchmarkGroup<'a, WallTime> {
    let mut group = criterion.benchmark_group(name);
    group.warm_up_time(Duration::from_millis(500));
    group.measurement_time(Duration::from_secs(2));
    group
}

fn all(criterion: &mut Criterion) {
    let library = Library::load();
    if library.is_none() {
        eprintln!("libsrtp with GCM is not installed (Debian: libsrtp2-1); measuring mcx alone.");
    }
    packets(criterion, library);
    derivation(criterion, library);
}

criterion_group!(benches, all);
criterion_main!(benches);
