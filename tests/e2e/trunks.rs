//! One group over several relays.

use std::net::SocketAddr;

use crate::harness::*;

/// Two sites, each in namespaces of its own, with a further veth between their relays.
fn neighbours(backend: Backend) -> [Site; 2] {
    let mut sites = [(); 2].map(|()| Site::wired(backend));
    let [near, far] = sites.each_ref().map(|site| site.network.as_ref().unwrap());
    // Both sites' networks are numbered alike, so the far relay takes another address.
    let (near_ip, far_ip) = (sites[0].ip, sites[1].host(200));
    far[0].ip(&format!("address del {near_ip}/24 dev {}", Site::INTERFACE));
    far[0].add_address(Site::INTERFACE, far_ip);
    near[0].connect(&far[0], "trunk");
    near[0].ip(&format!("route add {far_ip} dev trunk"));
    far[0].ip(&format!("route add {near_ip} dev trunk"));
    sites[1].ip = far_ip;
    sites[1].relay_settings["media"]["listen"] = json!([far_ip]);
    sites.map(Site::started)
}

/// A GMK that both have.
fn shared_gmk([near, far]: &[Site; 2]) -> Key {
    let gmk = near.group_key(FIRE);
    let message = far.lab.group_message(&gmk, FIRE).unwrap();
    far.api.post_mikey(&message).unwrap();
    gmk
}

fn trunk_to(call: &Call, more: Value) -> Value {
    let leg = json!({ "trunk": true, "rtp": call.rtp, "rtcp": call.rtcp, "floor": call.floor });
    merged(leg, &more)
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn two_relays_share_one_floor_server() {
    for backend in [Backend::Auto, Backend::Mmsg] {
        let sites = neighbours(backend);
        let (gmk, [near, far]) = (shared_gmk(&sites), &sites);
        let [mut engine] = near.radios(&gmk);
        let [_, mut ladder, mut medic, mut rescue] = far.radios(&gmk);
        // Both relays seal under the SPK, so each has its own half of the indexes.
        let spk = near.key(KeyType::Spk, json!({ "srtcp_indexes": [0, (1 << 30) - 1] }));
        far.provision(&spk, json!({ "srtcp_indexes": [1 << 30, i32::MAX] }));

        let near_call = near.floor_call([&mut engine]);
        let external = json!({ "floor_control": "external", "follow_grants": true });
        let far_call = far.call("incident", external, [&mut ladder, &mut medic]);
        let to_near = trunk_to(
            &near_call,
            json!({ "floor_key": spk.id, "controller": true }),
        );
        far.put(&far_call.leg_path("trunk"), to_near);
        let to_far = trunk_to(&far_call, json!({ "floor_key": spk.id }));
        near.put(&near_call.leg_path("trunk"), to_far);

        engine.takes_the_floor();
        assert_eq!(
            ladder.gets(Kind::Taken).message().granted_party,
            Some(&*engine.user)
        );
        engine.reaches([&ladder, &medic]);
        ladder.press();
        ladder.gets(Kind::Deny);
        ladder.say(b"out of turn");
        far.drops("not_permitted", 1);
        engine.leaves_the_floor();
        ladder.gets(Kind::Idle);

        ladder.takes_the_floor();
        assert_eq!(
            engine.gets(Kind::Taken).message().granted_party,
            Some(&*ladder.user)
        );
        ladder.reaches([&engine, &medic]);
        medic.press();
        medic.gets(Kind::Deny);
        far.join(&far_call, &mut rescue);
        assert_eq!(
            rescue.gets(Kind::Taken).message().granted_party,
            Some(&*ladder.user)
        );
        ladder.reaches([&engine, &medic, &rescue]);

        ladder.leaves_the_floor();
        medic.takes_the_floor();
        medic.reaches([&engine, &ladder, &rescue]);
        assert_eq!(near.metric("mcx_packets_dropped_total"), 0);
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn a_loop_of_trunks_dies_out() {
    for media in ["verified", "opaque"] {
        let sites = neighbours(Backend::Auto);
        let (gmk, [near, far]) = (shared_gmk(&sites), &sites);
        let [mut engine, mut ladder] = near.radios(&gmk);
        let [_, _, mut medic] = far.radios(&gmk);

        // The relays have a direct trunk, and a second one through a forwarder that we play.
        let fields = json!({ "floor_control": "none", "media": media });
        let near_call = near.call("ring", fields.clone(), [&mut engine, &mut ladder]);
        let far_call = far.call("ring", fields, [&mut medic]);
        let (near_end, far_end) = (near.port(near.host(2)), far.port(far.host(2)));
        let by = |address: SocketAddr| json!({ "trunk": true, "rtp": address });
        near.put(&near_call.leg_path("direct"), by(far_call.rtp));
        far.put(&far_call.leg_path("direct"), by(near_call.rtp));
        near.put(&near_call.leg_path("around"), by(near_end.address()));
        far.put(&far_call.leg_path("around"), by(far_end.address()));

        for round in 1..=20 {
            engine.reaches([&ladder, &medic]);
            far_end.send(&near_end.receive(), far_call.rtp);
            near_end.send(&far_end.receive(), near_call.rtp);
            for site in &sites {
                let dropped = || site.metric("mcx_packets_dropped_total");
                wait_until("the copy to be dropped", || dropped() == round);
            }
        }
        for port in [&engine.rtp, &ladder.rtp, &medic.rtp, &near_end, &far_end] {
            assert!(
                port.waiting().is_none(),
                "a copy went on in the {media} call"
            );
        }
        for site in &sites {
            assert_eq!(site.metric("mcx_packets_received_total"), 40);
        }
    }
}
