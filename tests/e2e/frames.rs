//! The benchmark's clients, which make their own frames, against the kernel's IP stack.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use mcx_loadgen::traffic::{Call, Generator, Load, Member, Segment};

use crate::harness::*;

const RELAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn frames_reach_a_socket_and_what_it_sends_is_counted_exactly() {
    let (host, clients) = (Namespace::new(), Namespace::new());
    host.connect(&clients, "wire");
    host.ip("link set wire address 02:00:00:00:00:01");
    host.add_address("wire", RELAY.into());
    host.ip("neighbour add 192.0.2.3 lladdr 02:00:00:00:00:03 dev wire nud permanent");
    let relay = host.within(|| UdpSocket::bind((RELAY, 5004)).unwrap());
    let segment = Segment {
        interface: "wire".into(),
        ip: Ipv4Addr::new(192, 0, 2, 3),
        mac: [2, 0, 0, 0, 0, 3],
        relay_mac: [2, 0, 0, 0, 0, 1],
    };
    let open = || Generator::with_frames(Ipv4Addr::LOCALHOST.into(), &segment);
    let mut generator = clients.within(open).unwrap();
    let seats = generator.seats(3).unwrap();
    let member = Member {
        group: 0,
        relay_port: 5004,
    };
    let key = Key::random(KeyType::Gmk).media_key("sip:engine-7@example.org");
    let address = relay.local_addr().unwrap();
    generator.add(Call::new(address, vec![member; 3], vec![key]));

    // The last listener's first packet is damaged, and its second goes to its RTCP port.
    let stand_in = std::thread::spawn(move || {
        relay
            .set_read_timeout(Some(Duration::from_secs(2)))
            .unwrap();
        let (mut buffer, mut count) = ([0; 256], 0);
        while let Ok((len, from)) = relay.recv_from(&mut buffer) {
            assert_eq!(from, seats[0]);
            relay.send_to(&buffer[..len], seats[1]).unwrap();
            buffer[20] ^= u8::from(count == 0);
            let to = (seats[2].ip(), seats[2].port() + u16::from(count == 1));
            relay.send_to(&buffer[..len], to).unwrap();
            count += 1;
        }
        count
    });
    let load = Load {
        rate: 100.0,
        duration: Duration::from_secs(1),
        ..Load::default()
    };
    let report = generator.run(&load, &mut |_, _| ()).unwrap();
    let (packets, sent) = (report.packets, stand_in.join().unwrap());
    assert_eq!((packets.sent, packets.received), (sent, 2 * sent - 2));
    assert_eq!((packets.corrupt, report.lost), (1, 2));
}
