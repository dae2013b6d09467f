//! The first byte chooses the framing. The rest is tried as an SRTCP and as an RTCP packet.

#![no_main]

use std::sync::LazyLock;

use mcx_srtp::*;

static KEYS: LazyLock<[SrtcpKey; 4]> = LazyLock::new(|| {
    Suite::ALL
        .map(|suite| SrtcpKey::new(&MasterKey::new(suite, &[7; 44][..suite.master_len()]).unwrap()))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, packet)) = data.split_first() else {
        return;
    };
    let choice = usize::from(choice);
    let (key, suite, mki_len) = (
        &KEYS[choice % 4],
        Suite::ALL[choice % 4],
        choice / 4 % 4 * 4,
    );

    let mut buf = packet.to_vec();
    if let Ok(fields) = SrtcpFields::parse(packet, suite, mki_len)
        && key.open(&mut buf, &fields).is_err()
    {
        assert_eq!(buf, packet, "a refused packet must stay as it was");
    }

    let Ok(mki) = Mki::new(&[1; 12][..mki_len]) else {
        return;
    };
    let index = SrtcpIndex::new([0, 1, 0x1_0000, 0x7fff_ffff][choice / 64]).unwrap();
    let seal = [SrtcpKey::seal, SrtcpKey::seal_unencrypted][choice / 16 % 2];
    let mut buf = [packet, &[0; MAX_OVERHEAD]].concat();
    let Ok(len) = seal(key, &mut buf, packet.len(), index, mki) else {
        return;
    };
    let fields = SrtcpFields::parse(&buf[..len], suite, mki_len).unwrap();
    let len = key.open(&mut buf[..len], &fields).unwrap();
    assert_eq!(
        (fields.index, fields.mki, &buf[..len]),
        (index, mki, packet)
    );
});
