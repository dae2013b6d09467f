//! `mcx keyctl capture --audio`.

use super::*;

/// A frame of a raw IP capture, from and to hosts of 192.0.2.0/24.
fn frame(millis: u32, hosts: [u32; 2], packet: &[u8]) -> Vec<u8> {
    let len = 28 + packet.len() as u32;
    let header = [
        1_800_000_000 + millis / 1000,
        millis % 1000 * 1000,
        len,
        len,
    ];
    let [from, to] = hosts.map(|host| 0xc000_0200 + host);
    let ip = [0x4500_0000 + len, 0, 0x4011_0000, from, to];
    let udp = [0x138c_138c, (len - 20) << 16];
    let words = header.into_iter().chain(ip).chain(udp);
    (words
        .flat_map(u32::to_be_bytes)
        .chain(packet.iter().copied()))
    .collect()
}

#[test]
fn each_burst_of_a_capture_is_written_once() {
    let site = Site::running(Backend::Auto);
    let gmk = Key::random(KeyType::Gmk);
    let [mut engine] = site.radios(&gmk);
    let header = [0xa1b2_c3d4u32, 0x0002_0004, 0, 0, 2000, 101];
    let mut pcap = header.map(u32::to_be_bytes).concat();
    for start in [0, 2_000] {
        for number in 0..25 {
            let packet = PCMU.packet(&mut engine);
            // To the relay, and on to a listener.
            for hosts in [[7, 1], [1, 8]] {
                if !(10..15).contains(&number) {
                    pcap.extend(frame(start + 20 * number, hosts, &packet));
                }
            }
        }
    }
    fs::write(site.path("call.pcap"), pcap).unwrap();
    let keys = format!("key {} {} {}", gmk.id, json!(gmk.secret), json!(gmk.rand));
    fs::write(site.path("keys.txt"), keys.replace('"', "")).unwrap();
    let capture = || {
        let mut command = mcx();
        command.current_dir(site.path(""));
        command.args("keyctl capture call.pcap --keys keys.txt --audio heard --user".split(' '));
        command.arg(&engine.user);
        finish(command)
    };
    assert_mentions(&capture().1, &["Talk bursts written as audio: 2"]);
    for stored in Stored::all(&site.path("heard"), 2) {
        stored.assert_whole();
        let expected = json!({ "user": engine.user, "from": "192.0.2.7:5004", "lost": 5 });
        assert_has(&stored.record, expected);
    }
    assert_mentions(&capture().1, &["cannot create", "exists"]);
}
