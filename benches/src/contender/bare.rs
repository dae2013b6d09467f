//! The bare forwarder, as a process of its own.

use std::fs;
use std::net::SocketAddr;

use anyhow::Result;
use mcx_loadgen::lab::{Key, Process};
use mcx_loadgen::traffic::{Call, Member};

use super::{Contender, Peer, wait_until};
use crate::case::Case;
use crate::forwarder::{self, Card, Plan};
use crate::null_card;
use crate::stage::Stage;

/// Below those of mcx and rtpengine, which pass over ports that are taken.
const FIRST_PORT: u16 = 5_000;
const FIRST_XDP_PORT: u16 = 6_000;

pub fn start(stage: &Stage, contender: Contender, case: Case) -> Result<Peer> {
    let network = &stage.network;
    let calls = case.calls();
    let mut generator = stage.generator()?;
    let listeners = match case.place_on_null_card() {
        Some(_) => null_card::listeners(network, calls.listeners),
        None => generator.seats(calls.listeners + 1)?.split_off(1),
    };
    let by_xdp = contender == Contender::BareXdp;
    let first_port = if by_xdp { FIRST_XDP_PORT } else { FIRST_PORT };
    let address = |port| SocketAddr::from((network.cable.relay_ip, port));
    let plan = Plan {
        calls: (first_port..).take(calls.count).map(address).collect(),
        listeners,
        card: by_xdp.then(|| Card {
            interface: network.null_card.clone(),
            // The queues before it are those of mcx.
            queue: Case::NULL_CARD.len() as u32,
            own_mac: network.relay_mac,
            next_hop: network.frames_mac,
        }),
    };
    for &relay in &plan.calls {
        let member = Member {
            group: 0,
            relay_port: relay.port(),
        };
        // The packets and the generator's work are the same as with mcx.
        let key = Key::random(mcx_keys::KeyType::Gmk).media_key("sip:unit-0@example.org");
        generator.add(Call::new(
            relay,
            vec![member; calls.listeners + 1],
            vec![key],
        ));
    }

    let folder = tempfile::tempdir()?;
    let file = folder.path().join("plan.json");
    fs::write(&file, serde_json::to_vec(&plan)?)?;
    let mut command = stage.command(std::env::current_exe()?);
    command.arg(forwarder::COMMAND).arg(file);
    let mut process = Process::start(command, &folder.path().join("log"))?;
    wait_until(&mut process, |process| {
        process.log().contains(forwarder::READY)
    })?;
    Ok(Peer {
        process,
        generator: generator.into(),
        _folder: folder,
    })
}
