//! The new relay's side of a handover.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::message::{
    CallSnapshot, HandoverRequest, Message, NamedKeyChain, RunningCall, SocketPurpose, VERSION,
};
use super::wire::Wire;
use crate::Settings;
use crate::control::calls::CallDefinition;
use crate::control::listeners::Listeners;
use crate::control::ports::PortSet;
use crate::control::{Relay, Start, http};
use crate::io::MediaSocket;

/// How long the old relay may take over one message.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Starts a relay with all that the running one has.
pub(in crate::control) async fn take_over(settings: &Settings) -> Result<(Relay, Listeners)> {
    let connect = || {
        UnixStream::connect(settings.upgrade_socket()).with_context(|| {
            format!(
                "--upgrade: no relay is running at {}",
                settings.link.socket.display()
            )
        })
    };
    connect()?;
    // Whatever can fail in starting does so before the running relay is disturbed.
    let mut relay = Relay::start(settings, Start::Upgrade)?;
    set_paused(&relay, true).await?;
    let mut wire = Wire::new(connect()?, TIMEOUT)?;
    let taken = take(&mut relay, &mut wire, settings).await;
    let listeners = taken.context("cannot take over")?;
    relay.mark_store.start_saving();
    set_paused(&relay, false).await?;
    tracing::info!(
        calls = relay.calls.count(),
        "took over from the running relay"
    );
    relay.publish_health();
    Ok((relay, listeners))
}

async fn take(relay: &mut Relay, wire: &mut Wire, settings: &Settings) -> Result<Listeners> {
    wire.send(&Message::Ask(HandoverRequest {
        version: VERSION,
        marks: relay.mark_store.file_id().unwrap_or_default().into(),
        marks_table: relay.mark_store.table_id().map(Into::into),
        wants_xdp_link: relay.workers.steering.is_some(),
    }))?;
    let Message::Listeners(process) = wire.receive()? else {
        bail!("the running relay answered out of turn")
    };
    let descriptors = wire.receive_descriptors(3)?;
    let [link, upgrade, http] = descriptors.try_into().expect("there are three");
    let mut xdp_link = None;
    if process.has_xdp_link {
        xdp_link = wire.receive_descriptors(1)?.pop();
    }
    let mut listeners = Listeners {
        link: link.into(),
        upgrade: upgrade.into(),
        http: http.into(),
    };
    if listeners.http.local_addr()? != settings.metrics.listen {
        listeners.http = http::bind(settings.metrics.listen)?;
    }
    relay.reconciliation.inherit(process.was_reconciled);
    relay.workers.serve_until(process.serve_until_ms).await;
    // First come the calls. Then the old relay pauses, and sends what has changed since.
    let first = wire.receive()?;
    take_step(relay, wire, first).await?;
    let first_after_pause = wire.receive()?;
    if !process.shares_marks {
        relay.mark_store.load_from_predecessor()?;
    }
    take_step(relay, wire, first_after_pause).await?;
    ensure!(
        matches!(wire.receive()?, Message::Go),
        "the running relay answered out of turn"
    );
    if let Some((steering, link)) = relay.workers.steering.as_ref().zip(xdp_link) {
        steering.inherit(link);
    }
    Ok(listeners)
}

/// Applies messages up to the end of a step, and acknowledges them once the workers have too.
async fn take_step(relay: &mut Relay, wire: &mut Wire, first: Message) -> Result<()> {
    let mut message = first;
    loop {
        let workers = &relay.workers;
        match message {
            Message::KeyChain(NamedKeyChain { id, chain }) => {
                relay.key_chains.put(workers, vec![(id, chain)]).await?;
            }
            Message::Call(call) => take_call(relay, wire, *call).await?,
            Message::State(CallSnapshot { id, state }) => {
                let sent = relay.calls.send_to_call(workers, id, |worker, id| {
                    worker.engine.restore(id, state, &BTreeMap::new());
                    None
                });
                sent.await?;
            }
            Message::Indexes(blocks) => {
                for unused in blocks {
                    relay.key_chains.add_indexes(unused.key, unused.block);
                }
            }
            Message::Event(event) => relay.sidecar.events().push(event),
            Message::End => break,
            _ => bail!("the running relay sent a message out of turn"),
        }
        message = wire.receive()?;
    }
    // The workers are paused already. Asking again waits for the commands that are queued.
    set_paused(relay, true).await?;
    wire.send(&Message::Ready)
}

async fn take_call(relay: &mut Relay, wire: &Wire, call: RunningCall) -> Result<()> {
    let allocator = relay.calls.ports();
    let mut port_set = PortSet::empty(call.ports);
    let mut all_sockets = take_sockets(wire, call.channels)?;
    for socket in &all_sockets {
        port_set.main.push(allocator.port_on(None, socket.clone()));
    }
    for (name, network) in call.networks {
        let mut sockets = take_sockets(wire, network.channels)?;
        all_sockets.extend(sockets.iter().cloned());
        for place in network.shared {
            let socket = all_sockets.get(place);
            sockets.push(socket.context("a network's socket is missing")?.clone());
        }
        let to_port = |socket| allocator.port_on(Some(&name), socket);
        let ports = sockets.into_iter().map(to_port).collect();
        port_set.networks.insert(name, ports);
    }
    let definition = CallDefinition {
        spec: call.spec,
        legs: call.legs,
    };
    relay
        .calls
        .adopt(&relay.workers, call.id, definition, port_set, call.state)
        .await;
    Ok(())
}

fn take_sockets(wire: &Wire, purposes: Vec<SocketPurpose>) -> Result<Vec<Arc<MediaSocket>>> {
    let descriptors = wire.receive_descriptors(purposes.len())?;
    let mut sockets = Vec::with_capacity(descriptors.len());
    for (descriptor, purpose) in descriptors.into_iter().zip(purposes) {
        sockets.push(Arc::new(MediaSocket::adopt(descriptor, purpose.into())?));
    }
    Ok(sockets)
}

/// Returns when the workers have done this and all that was queued before.
async fn set_paused(relay: &Relay, paused: bool) -> Result<()> {
    let workers = &relay.workers;
    workers
        .run_on_all(move |worker| worker.set_paused(paused))
        .await?;
    Ok(())
}
