//! Multicast legs, over a veth between two network namespaces.

use std::net::{IpAddr, SocketAddr};

use mcx_floor::BearerMessage;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::harness::*;

const TTL: u8 = 7;

/// A socket on the clients' host that has joined `group`.
fn member_of(site: &Site, group: IpAddr) -> Port {
    site.network.as_ref().unwrap()[1].within(|| {
        let address = SocketAddr::new(group, 0);
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None).unwrap();
        let index = rustix::net::netdevice::name_to_index(&socket, Site::INTERFACE).unwrap();
        socket.bind(&address.into()).unwrap();
        let joined = match group {
            IpAddr::V4(ip) => {
                socket.join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(index))
            }
            IpAddr::V6(ip) => socket.join_multicast_v6(&ip, index),
        };
        joined.unwrap();
        Port::from(std::net::UdpSocket::from(socket))
    })
}

/// Whoever listens to the bearer. Its `rtcp` socket is the general purpose subchannel.
fn bearer(site: &Site, gmk: &Key, group: IpAddr) -> Radio {
    let [mut bearer] = site.radios(gmk);
    [bearer.rtp, bearer.rtcp, bearer.floor] = [(); 3].map(|()| member_of(site, group));
    bearer.csks = vec![
        site.key(KeyType::Mkfc, json!({ "group": FIRE })),
        site.key(KeyType::Mscck, json!({})),
    ];
    bearer
}

fn put_bearer(site: &Site, call: &Call, bearer: &Radio) {
    let announcement = json!({
        "control": bearer.rtcp.address(), "key": bearer.csks[1].id, "tmgi": "0a0b0c00f110",
    });
    let leg = json!({
        "rtp": bearer.rtp.address(),
        "floor": bearer.floor.address(),
        "multicast": { "interface": Site::INTERFACE, "ttl": TTL, "bearer": announcement },
    });
    site.put(&call.leg_path("bearer"), leg);
}

fn each_family_and_backend(test: impl Fn(&Site, IpAddr)) {
    for group in ["239.1.2.3", "ff35::1234"] {
        for backend in [Backend::Auto, Backend::Mmsg, Backend::Xdp] {
            test(&Site::wired(backend).started(), group.parse().unwrap());
        }
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn a_bearer_gets_one_copy_with_its_ttl_between_map_and_unmap() {
    each_family_and_backend(|site, group| {
        let gmk = site.group_key(FIRE);
        let [mut engine, mut ladder, mut medic] = site.radios(&gmk);
        let bearer = bearer(site, &gmk, group);
        let call = site.floor_call([&mut engine]);
        put_bearer(site, &call, &bearer);
        for listener in [&mut ladder, &mut medic] {
            listener.options["listening_to"] = "bearer".into();
            site.join(&call, listener);
        }
        let key_id = |packet: &[u8]| u32::from_be_bytes(*packet.last_chunk().unwrap());
        let [mkfc, mscck] = [0, 1].map(|at| bearer.csks[at].id.0);

        engine.takes_the_floor();
        let map = bearer.open_rtcp(bearer.rtcp.receive());
        assert_eq!(key_id(&map.packet), mscck);
        let Some(BearerMessage::Map {
            group: FIRE,
            tmgi,
            subchannel,
            ..
        }) = announced(&map.rtcp)
        else {
            panic!("no Map Group To Bearer: {:?}", map.rtcp);
        };
        assert_eq!(tmgi.service_id, [10, 11, 12]);
        let media = SocketAddr::new(subchannel.address, subchannel.media_port);
        assert_eq!(media, bearer.rtp.address());
        assert_eq!(subchannel.floor_port, bearer.floor.address().port());

        assert_eq!(bearer.floor.envelope().ttl, TTL);
        assert_eq!(key_id(&bearer.gets(Kind::Taken).packet), mkfc);
        engine.say(b"one copy");
        assert_eq!(bearer.rtp.envelope().ttl, TTL);
        bearer.hears(&engine, b"one copy");
        engine.reaches([&bearer]);

        // An answer to one listener stays on unicast, and is all that it got there since joining.
        ladder.press();
        let next_kind = || Some(ladder.open_rtcp(ladder.floor.receive()).message().kind);
        let mut kinds = std::iter::from_fn(next_kind).filter(|&kind| kind != Kind::Idle);
        assert_eq!(kinds.next(), Some(Kind::Deny));
        engine.release();
        bearer.gets(Kind::Idle);
        assert!(ladder.rtp.waiting().is_none() && medic.rtp.waiting().is_none());

        site.delete(&call.path);
        let unmap = bearer.open_rtcp(bearer.floor.receive());
        assert_eq!(key_id(&unmap.packet), mscck);
        let message = announced(&unmap.rtcp);
        assert!(matches!(
            message,
            Some(BearerMessage::Unmap { group: FIRE, .. })
        ));
    });
}

fn announced(rtcp: &[u8]) -> Option<BearerMessage<'_>> {
    BearerMessage::parse(mcx_floor::packets(rtcp).next()?.unwrap()).unwrap()
}

/// The bearer carries every packet. So the member loses none if unicast stops only after its
/// report that it listens, and is back by the reply to its report that it no longer does.
#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn a_member_switches_to_multicast_and_back_without_loss() {
    each_family_and_backend(|site, group| {
        let gmk = site.group_key(FIRE);
        let [mut engine, mut ladder] = site.radios(&gmk);
        let bearer = bearer(site, &gmk, group);
        let call = site.open_call([&mut engine, &mut ladder]);
        put_bearer(site, &call, &bearer);
        socket2::SockRef::from(&ladder.rtp.0)
            .set_recv_buffer_size(1 << 20)
            .unwrap();

        let (first, mut times, mut unicast) = (engine.index, Vec::new(), Vec::new());
        under_load(&mut engine, &[&bearer], |load| {
            for listening_to in [json!("bearer"), Value::Null] {
                ladder.options["listening_to"] = listening_to;
                times.push(load.heard());
                site.join(&call, &mut ladder);
                times.push(load.with_talker(|talker| talker.index));
                load.goes_on();
                unicast.extend(ladder.rtp.drain());
            }
        });
        unicast.extend(ladder.rtp.drain());
        let heard = Vec::from_iter(unicast.iter().map(|packet| ladder.open(&engine, packet).0));
        let [asked_on, on, asked_off, off] = times[..] else {
            unreachable!()
        };
        assert!(
            (first..asked_on)
                .chain(off..engine.index)
                .all(|index| heard.contains(&index))
        );
        assert!((on..asked_off).all(|index| !heard.contains(&index)));
    });
}
