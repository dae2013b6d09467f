//! Seeded checks of the replay window, the limits, and the parsers.

use std::collections::BTreeSet;

use mcx_srtp::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn master(suite: Suite) -> MasterKey {
    MasterKey::new(suite, &vec![9; suite.master_len()]).unwrap()
}

fn deliver(
    stream: &mut RtpStream,
    framing: Framing,
    index: PacketIndex,
) -> Result<PacketIndex, Error> {
    let key = SrtpKey::new(&master(framing.suite()));
    let mut buf = [0x80; 64];
    buf[2..4].copy_from_slice(&index.seq().to_be_bytes());
    let len = key.seal(&mut buf, 20, index, Mki::NONE, framing).unwrap();
    let fields = SrtpFields::parse(&buf[..len], framing)?;
    Ok(stream.unprotect(&key, &mut buf[..len], &fields)?.index)
}

#[test]
fn the_window_agrees_with_a_plain_set() {
    let mut rng = StdRng::seed_from_u64(1);
    let (mut window, mut seen) = (ReplayWindow::default(), BTreeSet::new());
    for _ in 0..50_000 {
        let highest: u64 = seen.last().copied().unwrap_or(0);
        let reach = if rng.random_ratio(1, 200) { 400 } else { 4 };
        let index = (highest + rng.random_range(0..140 + reach)).saturating_sub(140);
        let expected = if index + 128 <= highest {
            Err(Error::TooOld)
        } else if seen.contains(&index) {
            Err(Error::Replayed)
        } else {
            Ok(())
        };
        assert_eq!(window.check(index), expected);
        if expected.is_ok() {
            assert_eq!(window.commit(index), seen.is_empty() || index > highest);
            seen.insert(index);
        }
    }
}

#[test]
fn a_first_packet_just_after_a_wrap_gets_one_retry() {
    for suite in Suite::ALL {
        let framing = Framing::new(suite, 0, 0).unwrap();
        let first = |index| deliver(&mut RtpStream::default(), framing, index);
        assert_eq!(first(PacketIndex::new(1, 1)), Ok(PacketIndex::new(1, 1)));
        assert_eq!(first(PacketIndex::new(2, 1)), Err(Error::Authentication));
    }
}

#[test]
fn indexes_end_at_their_limits() {
    for rate in [0, 1] {
        let framing = Framing::new(Suite::Aes128Gcm, 0, rate).unwrap();
        let (mut stream, last) = (
            RtpStream::at_roc(u32::MAX),
            PacketIndex::new(u32::MAX, u16::MAX),
        );
        assert_eq!(deliver(&mut stream, framing, last), Ok(last));
        assert_eq!(
            deliver(&mut stream, framing, PacketIndex::new(0, 0)),
            Err(Error::IndexExhausted)
        );
    }
    assert!(SrtcpIndex::new((1 << 31) - 1).is_ok());
    assert_eq!(SrtcpIndex::new(1 << 31), Err(Error::IndexExhausted));
}

#[test]
fn unsupported_framings_are_refused() {
    assert_eq!(
        Framing::new(Suite::Aes128Gcm, 5, 0),
        Err(SetupError::MkiLength(5))
    );
    let cm = Suite::Aes128CmSha1_80;
    assert_eq!(Framing::new(cm, 0, 1), Err(SetupError::RccWithoutGcm(cm)));
}

#[test]
fn random_bytes_never_open() {
    let mut rng = StdRng::seed_from_u64(2);
    for suite in Suite::ALL {
        let (srtp, srtcp) = (SrtpKey::new(&master(suite)), SrtcpKey::new(&master(suite)));
        for _ in 0..5_000 {
            let mut buf: Vec<u8> = (0..rng.random_range(1..90)).map(|_| rng.random()).collect();
            buf[0] = buf[0] & 0x33 | 0x80;
            let mki_len = 4 * rng.random_range(0..3);
            let Ok(framing) = Framing::new(suite, mki_len, rng.random_range(0..3)) else {
                continue;
            };
            if let Ok(fields) = SrtpFields::parse(&buf, framing) {
                assert!(
                    RtpStream::default()
                        .unprotect(&srtp, &mut buf, &fields)
                        .is_err()
                );
            }
            if let Ok(fields) = SrtcpFields::parse(&buf, suite, mki_len) {
                assert_eq!(srtcp.open(&mut buf, &fields), Err(Error::Authentication));
            }
        }
    }
}
