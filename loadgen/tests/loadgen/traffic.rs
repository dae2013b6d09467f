//! The generator against a stand-in relay with known faults: it must count exactly those.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use mcx_keys::KeyType;
use mcx_loadgen::lab::Key;
use mcx_loadgen::traffic::{Call, Generator, Load, Member, Packets, Report};

const PACKETS: u64 = 40;
const TALKER: &str = "sip:engine-7@example.org";

type Route = fn(Vec<Vec<u8>>) -> Vec<(usize, Vec<u8>)>;

/// Runs a call of three, whose last member is in `last_group`. The stand-in gathers all that the
/// talker sends, and delivers what `route` makes of it, as seats and packets.
fn run(last_group: usize, route: Route) -> Report {
    let load = Load {
        rate: 1000.0,
        duration: Duration::from_millis(PACKETS),
        ..Load::default()
    };
    // A stall of the host can cut a run short, or make the stand-in miss its end.
    for _ in 0..50 {
        let relay = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = relay.local_addr().unwrap();
        let mut generator = Generator::new(Ipv4Addr::LOCALHOST.into());
        let seats = generator.seats(3).unwrap();
        let members = [0, 0, last_group].map(|group| Member {
            group,
            relay_port: address.port(),
        });
        let keys = [(); 2].map(|()| Key::random(KeyType::Gmk).media_key(TALKER));
        generator.add(Call::new(address, members.into(), keys.into()));
        let stand_in = thread::spawn(move || forward(&relay, &seats, route));
        let report = generator.run(&load, &mut |_, _| ()).unwrap();
        let Packets {
            received,
            duplicated,
            corrupt,
            ..
        } = report.packets;
        if stand_in.join().unwrap() == Some(received + duplicated + corrupt) {
            return report;
        }
    }
    panic!("the generator never accounted for every packet that it was sent");
}

/// Returns how many packets it delivered.
fn forward(relay: &UdpSocket, seats: &[SocketAddr], route: Route) -> Option<u64> {
    relay
        .set_read_timeout(Some(Duration::from_secs(2)))
        .unwrap();
    let receive = |_| {
        let mut buffer = [0; 256];
        let len = relay.recv(&mut buffer).ok()?;
        Some(buffer[..len].to_vec())
    };
    let routed = route((0..PACKETS).map(receive).collect::<Option<_>>()?);
    for (seat, packet) in &routed {
        relay.send_to(packet, seats[*seat]).unwrap();
    }
    Some(routed.len() as u64)
}

fn to_both(packets: Vec<Vec<u8>>) -> Vec<(usize, Vec<u8>)> {
    let copies = |packet: Vec<u8>| [(1, packet.clone()), (2, packet)];
    packets.into_iter().flat_map(copies).collect()
}

#[test]
fn a_faithful_relay_shows_no_fault_and_its_delay() {
    let report = run(0, to_both);
    assert_eq!(
        (report.packets.sent, report.packets.received),
        (PACKETS, 2 * PACKETS)
    );
    assert_eq!(
        (
            report.lost,
            report.packets.reordered,
            report.packets.corrupt
        ),
        (0, 0, 0)
    );
    // The first packet was held until the last was sent.
    assert!(report.latency.unwrap().max_us >= (PACKETS - 1) as f64 * 1000.0);
}

#[test]
fn loss_reordering_and_duplicates_are_told_apart() {
    let report = run(0, |mut packets| {
        packets.swap(10, 11);
        packets.insert(5, packets[4].clone());
        packets.drain(20..23);
        to_both(packets)
    });
    let packets = report.packets;
    assert_eq!(
        (report.lost, packets.reordered, packets.duplicated),
        (6, 2, 2)
    );
    assert!(packets.corrupt == 0 && !report.sustained());
}

#[test]
fn damage_and_echoes_are_corruption() {
    let report = run(0, |mut packets| {
        let echo = (0, packets[0].clone());
        packets[7][20] ^= 1;
        packets[9].truncate(5);
        [vec![echo], to_both(packets)].concat()
    });
    assert_eq!((report.packets.corrupt, report.lost), (5, 4));
}

#[test]
fn speech_that_was_not_re_encrypted_for_the_second_group_is_corruption() {
    let report = run(1, to_both);
    assert_eq!(
        (report.packets.corrupt, report.packets.received),
        (PACKETS, PACKETS)
    );
    assert!(
        report
            .first_corruption
            .unwrap()
            .contains("listener's group")
    );
}
