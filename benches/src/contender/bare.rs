//! The bare forwarder, as a process of its own.

use std::fs;
use std::net::SocketAddr;

use anyhow::Result;
use mcx_loadgen::lab::{Key, Process};
use mcx_loadgen::scenario::Calls;
use mcx_loadgen::traffic::{Call, Member};

use super::{Peer, wait_until};
use crate::forwarder::{self, Plan};
use crate::stage::Stage;

/// Below those of the other contenders, which pass over ports that are taken.
const FIRST_PORT: u16 = 5_000;

pub fn start(stage: &Stage, calls: Calls) -> Result<Peer> {
    let mut generator = stage.generator()?;
    let seats = generator.seats(calls.listeners + 1)?;
    let address = |port| SocketAddr::from((stage.network.relay_ip, port));
    let plan = Plan {
        calls: (FIRST_PORT..).take(calls.count).map(address).collect(),
        listeners: seats[1..].to_vec(),
    };
    for &relay in &plan.calls {
        let member = Member {
            group: 0,
            relay_port: relay.port(),
        };
        // The packets and the generator's work are the same as with mcx.
        let key = Key::random(mcx_keys::KeyType::Gmk).media_key("sip:unit-0@example.org");
        generator.add(Call::new(relay, vec![member; seats.len()], vec![key]));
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
