//! The old relay's side of a handover.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mcx_core::CallState;
use mcx_link::{CallId, Event};
use sd_notify::NotifyState;

use super::message::{
    CallSnapshot, Message, NamedKeyChain, NetworkSockets, ProcessState, RunningCall, UnusedIndexes,
    VERSION,
};
use super::wire::Wire;
use crate::control::calls::CallRecord;
use crate::control::listeners::Listeners;
use crate::control::process::notify;
use crate::control::workers::Workers;
use crate::control::{Relay, link};

/// How long the new relay may take over one message while this one is still relaying.
const TIMEOUT_WHILE_RELAYING: Duration = Duration::from_secs(4);
/// The same once this one has paused, and speech is waiting.
const TIMEOUT_WHILE_PAUSED: Duration = Duration::from_secs(1);
const INDEX_BLOCKS_PER_MESSAGE: usize = 4096;

/// How the marks reach the new relay.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MarkPassage {
    /// It has the same table mapped.
    SharedTable,
    /// It reads `marks.file`, which must be up to date once this relay has paused.
    File,
}

/// Serves a connection to the upgrade socket, and returns whether the peer has taken over. If it has
/// not, `relay` goes on as before.
pub(in crate::control) async fn hand_over(
    relay: &mut Relay,
    stream: tokio::net::UnixStream,
    listeners: &Listeners,
) -> bool {
    if !link::is_trusted(&stream, None) {
        return false;
    }
    let successor = stream.peer_cred().ok().and_then(|peer| peer.pid());
    let open = || Wire::new(stream.into_std()?, TIMEOUT_WHILE_RELAYING);
    let Ok(mut wire) = open() else {
        return false;
    };
    // A relay that starts afresh connects only to see whether one is running, and sends nothing.
    let Ok(request) = wire.receive() else {
        return false;
    };
    let wants_xdp_link = matches!(&request, Message::Ask(request) if request.wants_xdp_link);
    let passage = match check_request(relay, request) {
        Ok(passage) => passage,
        Err(error) => {
            tracing::warn!("an upgrade was refused: {error:#}");
            let _ = wire.send(&Message::Refuse(error.to_string()));
            return false;
        }
    };
    if let Err(error) = give(relay, &mut wire, listeners, passage, wants_xdp_link).await {
        tracing::error!("the upgrade failed, and this relay goes on: {error:#}");
        relay.mark_store.start_saving();
        let workers = &relay.workers;
        workers.send_to_all(|worker| worker.set_paused(false)).await;
        return false;
    }
    if passage == MarkPassage::File {
        relay.mark_store.retire();
    }
    // The new relay says this too. But if this process exited first, systemd would stop both.
    if let Some(pid @ 1..) = successor {
        notify(&[NotifyState::MainPid(pid as u32)]);
    }
    true
}

fn check_request(relay: &Relay, request: Message) -> Result<MarkPassage> {
    let Message::Ask(request) = request else {
        bail!("the peer did not ask for a handover")
    };
    ensure!(
        request.version >= VERSION,
        "the new relay reads version {} of the handover, and this one writes {VERSION}",
        request.version
    );
    ensure!(!relay.drain.has_begun(), "it is draining");
    let store = &relay.mark_store;
    if request.marks_table.is_some() && request.marks_table == store.table_id().map(Into::into) {
        return Ok(MarkPassage::SharedTable);
    }
    ensure!(
        Some(request.marks) == store.file_id().map(Into::into),
        "marks.file must be the file that it has open"
    );
    Ok(MarkPassage::File)
}

async fn give(
    relay: &mut Relay,
    wire: &mut Wire,
    listeners: &Listeners,
    passage: MarkPassage,
    wants_xdp_link: bool,
) -> Result<()> {
    // From here on only packets change anything. The sidecar reconnects to whichever relay remains.
    relay.sidecar.disconnect().await;
    send_calls(relay, wire, listeners, passage, wants_xdp_link).await?;
    end_step(wire)?;

    wire.set_timeout(TIMEOUT_WHILE_PAUSED)?;
    let states = snapshot(&relay.workers, true).await?;
    if passage == MarkPassage::File {
        relay.mark_store.save_for_successor()?;
    }
    for state in states {
        wire.send(&Message::State(state))?;
    }
    let remaining = relay.key_chains.indexes().remaining();
    for blocks in remaining.chunks(INDEX_BLOCKS_PER_MESSAGE) {
        let blocks = blocks
            .iter()
            .map(|&(key, block)| UnusedIndexes { key, block });
        wire.send(&Message::Indexes(blocks.collect()))?;
    }
    let queue = relay.sidecar.events();
    let events: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
    let result = finish(wire, &events);
    if result.is_err() {
        events.into_iter().for_each(|event| queue.push(event));
    }
    result
}

/// The first step, which holds the bulk of the data. Packets are still relayed during it.
async fn send_calls(
    relay: &Relay,
    wire: &mut Wire,
    listeners: &Listeners,
    passage: MarkPassage,
    wants_xdp_link: bool,
) -> Result<()> {
    let xdp_link = match &relay.workers.steering {
        Some(steering) if wants_xdp_link => steering.link_for_successor(),
        _ => None,
    };
    wire.send(&Message::Listeners(ProcessState {
        was_reconciled: relay.reconciliation.has_its_calls(),
        serve_until_ms: relay.workers.serve_until_ms(),
        shares_marks: passage == MarkPassage::SharedTable,
        has_xdp_link: xdp_link.is_some(),
    }))?;
    wire.send_descriptors(&[
        listeners.link.as_fd(),
        listeners.upgrade.as_fd(),
        listeners.http.as_fd(),
    ])?;
    if let Some(link) = xdp_link {
        wire.send_descriptors(&[link.as_fd()])?;
    }
    for (id, chain) in relay.key_chains.all() {
        wire.send(&Message::KeyChain(NamedKeyChain {
            id: id.clone(),
            chain: chain.clone(),
        }))?;
    }
    for CallSnapshot { id, state } in snapshot(&relay.workers, false).await? {
        let call = &relay.calls.all()[&id];
        send_call(wire, id, call, state)?;
    }
    Ok(())
}

fn send_call(wire: &mut Wire, id: CallId, call: &CallRecord, state: CallState) -> Result<()> {
    let main = call.port_set.main.iter();
    let mut sockets: Vec<_> = main.map(|port| &port.socket).collect();
    let channels = sockets.iter().map(|socket| socket.channel().into());
    let channels: Vec<_> = channels.collect();
    // How many descriptors go together: the main network's, and then each other network's.
    let mut counts = vec![channels.len()];
    let mut networks = BTreeMap::new();
    for (name, ports) in &call.port_set.networks {
        let mut network = NetworkSockets::default();
        for port in ports {
            let is_same = |&socket: &&Arc<_>| Arc::ptr_eq(socket, &port.socket);
            if let Some(place) = sockets.iter().position(is_same) {
                network.shared.push(place);
            } else {
                network.channels.push(port.socket.channel().into());
                sockets.push(&port.socket);
            }
        }
        counts.push(network.channels.len());
        networks.insert(name.clone(), network);
    }
    wire.send(&Message::Call(Box::new(RunningCall {
        id,
        spec: call.definition.spec.clone(),
        legs: call.definition.legs.clone(),
        ports: call.port_set.ports,
        channels,
        networks,
        state,
    })))?;
    let mut descriptors = sockets.into_iter().map(AsFd::as_fd);
    for count in counts {
        wire.send_descriptors(&descriptors.by_ref().take(count).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// The state of every call. With `pause`, the workers first stop reading packets.
async fn snapshot(workers: &Workers, pause: bool) -> Result<Vec<CallSnapshot>> {
    let by_worker = workers.run_on_all(move |worker| {
        worker.set_paused(pause)?;
        Ok(worker.engine.snapshot())
    });
    let states = by_worker.await?.into_iter().flatten();
    Ok(states
        .map(|(id, state)| CallSnapshot { id, state })
        .collect())
}

fn finish(wire: &mut Wire, events: &[Event]) -> Result<()> {
    for event in events {
        wire.send(&Message::Event(event.clone()))?;
    }
    end_step(wire)?;
    wire.send(&Message::Go)
}

fn end_step(wire: &mut Wire) -> Result<()> {
    wire.send(&Message::End)?;
    ensure!(
        matches!(wire.receive()?, Message::Ready),
        "the new relay answered out of turn"
    );
    Ok(())
}
