//! The first byte chooses the framing. The rest is tried as an SRTP and as an RTP packet.

#![no_main]

use std::sync::LazyLock;

use mcx_srtp::*;

static KEYS: LazyLock<[SrtpKey; 4]> = LazyLock::new(|| {
    Suite::ALL
        .map(|suite| SrtpKey::new(&MasterKey::new(suite, &[7; 44][..suite.master_len()]).unwrap()))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, packet)) = data.split_first() else {
        return;
    };
    let choice = usize::from(choice);
    let (key, suite) = (&KEYS[choice % 4], Suite::ALL[choice % 4]);
    let Ok(framing) = Framing::new(
        suite,
        choice / 4 % 4 * 4,
        [0, 1, 3, u16::MAX][choice / 16 % 4],
    ) else {
        return;
    };
    let roc = [0, 1, 0x1_0000, u32::MAX][choice / 64];

    let mut buf = packet.to_vec();
    if let Ok(fields) = SrtpFields::parse(packet, framing)
        && RtpStream::at_roc(roc)
            .unprotect(key, &mut buf, &fields)
            .is_err()
    {
        assert_eq!(buf, packet, "a refused packet must stay as it was");
    }

    let Ok(header) = RtpHeader::parse(packet) else {
        return;
    };
    assert!(header.len + header.payload(packet).len() <= packet.len());
    let mut buf = [packet, &[0; MAX_OVERHEAD]].concat();
    let (index, mki) = (PacketIndex::new(roc, header.seq), Mki::long([1; 4], [2; 4]));
    let len = key
        .seal(&mut buf, packet.len(), index, mki, framing)
        .unwrap();
    let fields = SrtpFields::parse(&buf[..len], framing).unwrap();
    let mut stream = RtpStream::at_roc(roc);
    let opened = stream.unprotect(key, &mut buf[..len], &fields).unwrap();
    assert_eq!((opened.index, &buf[..opened.len]), (index, packet));
    assert!(stream.admit(header.seq, fields.roc).is_err(), "a replay");
});
