//! Brings the relay into line with the state: after it connects, or after a change has failed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use mcx_link::{CallId, KeyTag, LegId, LinkError, LinkErrorKind, Ports, Reply, Request};

use super::ledger::{Fallback, Ledger};
use crate::events::Event;
use crate::model::{CallRecord, KeyChainName, Location};
use crate::plan::Change;
use crate::relay::{Answer, Connection, Lost, RelayKeys, Update};
use crate::state::{State, Write};
use crate::store::IndexRequest;

/// Calls are restored in parts, each after the key chains that it needs and one commit of their
/// indexes. The parts double in size, so the relay starts early and then always has work.
const FIRST_CALLS: usize = 16;
const MOST_CALLS: usize = 256;

/// How many legs of one call a restarted relay may refuse before the call is given up.
const MAX_LEFT_OUT: usize = 64;

/// One try at giving a call to the relay.
struct Restore {
    id: CallId,
    keep_ports: bool,
    /// A session that the call needs may yet be restored, or be given up by another call.
    awaits_sessions: bool,
    left_out: BTreeSet<LegId>,
}

/// Sends one relay the key chains and calls that it should hold.
pub struct Reconciler<'a> {
    ledger: &'a mut Ledger,
    relay_keys: &'a mut RelayKeys,
    connection: &'a Arc<Connection>,
}

impl<'a> Reconciler<'a> {
    pub fn new(
        ledger: &'a mut Ledger,
        relay_keys: &'a mut RelayKeys,
        connection: &'a Arc<Connection>,
    ) -> Self {
        Self {
            ledger,
            relay_keys,
            connection,
        }
    }

    /// Takes on `calls`, which have come, gone or changed in another node's commit or by a
    /// takeover.
    pub fn adopt(&mut self, calls: BTreeSet<CallId>) {
        // Clients take an index below the last node's for a replay, so a key that the relay
        // already has needs a new block too.
        let state = self.ledger.state();
        let ours = calls.iter().filter(|id| state.owns(id));
        let legs = ours.flat_map(|id| state.calls()[id].legs.values());
        let chains: HashSet<_> = legs.flat_map(|leg| &leg.chains).collect();
        for chain in chains {
            self.relay_keys.want_fresh(state, chain, self.ledger.now());
        }
        self.send_blocks(Fallback::Standby);
        let chains = self.ledger.take_changed_chains();
        self.repair(&chains, calls);
    }

    /// Reserves further SRTCP indexes for the keys in `asked`, and sends them. If the store fails,
    /// the relay will ask again.
    pub fn add_indexes(&mut self, asked: &HashMap<KeyTag, u32>, fallback: Fallback) {
        for (key, len) in asked {
            self.relay_keys.want_more(*key, *len);
        }
        self.send_blocks(fallback);
    }

    /// Tries again for the keys that have gone without a block.
    pub fn serve_waiting_keys(&mut self) {
        if self.relay_keys.recheck_waiting() {
            self.send_blocks(Fallback::None);
        }
    }

    fn send_blocks(&mut self, fallback: Fallback) {
        for request in self.with_blocks(Update::default(), fallback) {
            self.connection.send(request);
        }
    }

    /// Without blocks speech still flows, and the relay asks for them until it has them.
    fn with_blocks(&mut self, mut update: Update, fallback: Fallback) -> Vec<Request> {
        let mut reserve = |wanted: &[IndexRequest]| self.ledger.reserve(wanted, fallback);
        self.relay_keys.reserve_blocks(&mut update, &mut reserve);
        update.into_requests()
    }

    /// Gives the relay every key chain and call, and has it drop the rest. If the link fails on the
    /// way it is closed, and the next one starts over.
    pub fn reconcile(&mut self) {
        // Freeing it takes a while, so that waits until the calls are back.
        let _stale = self.relay_keys.reset(self.ledger.state());
        self.ledger.take_changed_chains();
        let chains: Vec<_> = self.ledger.state().chains_in_use().cloned().collect();
        let calls = self
            .ledger
            .state()
            .own_calls()
            .map(|(id, _)| id.clone())
            .collect();
        self.restore(&chains, calls, true);
    }

    /// As [`Self::reconcile`], for only these. That costs the other keys no block of indexes.
    pub fn repair(&mut self, chains: &[KeyChainName], calls: BTreeSet<CallId>) {
        self.restore(chains, calls, false);
        let spent = self
            .relay_keys
            .release(self.ledger.state(), chains, self.ledger.now());
        spent
            .into_iter()
            .for_each(|request| self.connection.send(request));
    }

    fn restore(&mut self, chains: &[KeyChainName], calls: BTreeSet<CallId>, whole: bool) {
        let mut change = Change::default();
        let tried = calls.clone();
        if self.synchronise(chains, calls, whole, &mut change).is_err() {
            self.connection
                .close("it did not confirm the reconciliation");
        }
        // The calls are where they are, so memory says so even if the store cannot.
        for write in &change.writes {
            self.ledger.apply(write.clone());
        }
        let events = change.take_events();
        if let Some(follower) = self.ledger.follower_mut() {
            follower.refused.note(&tried, &events);
        }
        self.ledger.store_locations(change);
        self.ledger.publish(&events);
    }

    fn synchronise(
        &mut self,
        chains: &[KeyChainName],
        calls: BTreeSet<CallId>,
        whole: bool,
        change: &mut Change,
    ) -> Result<(), Lost> {
        let (ours, gone): (Vec<_>, Vec<_>) = calls
            .into_iter()
            .partition(|id| self.ledger.state().owns(id));
        let opening = (whole.then_some(Request::BeginSync).into_iter())
            .chain(gone.into_iter().map(|id| Request::DeleteCall { id }));
        let connection = self.connection;
        let ask = |request| connection.request(request);
        let mut opening: Vec<_> = opening.map(ask).collect();
        let mut round: Vec<_> = ours
            .into_iter()
            .map(|id| Restore {
                id,
                keep_ports: true,
                awaits_sessions: true,
                left_out: BTreeSet::new(),
            })
            .collect();
        let mut unsent: HashSet<_> = chains.iter().collect();
        let mut answers = Vec::new();
        while answers.len() < round.len() {
            let len = answers.len().clamp(FIRST_CALLS, MOST_CALLS);
            let part = round[answers.len()..].iter().take(len);
            let calls = part
                .clone()
                .map(|restore| &self.ledger.state().calls()[&restore.id]);
            let named = calls.flat_map(|call| call.legs.values().flat_map(|leg| &leg.chains));
            let needed: Vec<_> = named
                .filter_map(|name| unsent.take(name).cloned())
                .collect();
            opening.extend(self.chain_requests(&needed).map(ask));
            answers.extend(part.map(|restore| ask(self.put_call_request(restore))));
        }
        let rest: Vec<_> = unsent.into_iter().cloned().collect();
        opening.extend(self.chain_requests(&rest).map(ask));
        // Calls that must move wait for the next round, so that they take no other call's ports.
        while !round.is_empty() {
            let mut again = Vec::new();
            for (restore, answer) in round.into_iter().zip(answers) {
                let answer = self.ledger.runtime().block_on(answer)?;
                again.extend(self.on_answer(restore, answer, change));
            }
            answers = again
                .iter()
                .map(|restore| ask(self.put_call_request(restore)))
                .collect::<Vec<_>>();
            round = again;
        }
        let closing = whole.then(|| ask(Request::EndSync));
        for answer in opening.into_iter().chain(closing) {
            if let Err(refusal) = self.ledger.runtime().block_on(answer)? {
                self.connection
                    .close(format_args!("it refused the reconciliation: {refusal}"));
            }
        }
        Ok(())
    }

    fn chain_requests(&mut self, chains: &[KeyChainName]) -> impl Iterator<Item = Request> + use<> {
        let update = self
            .relay_keys
            .update(self.ledger.state(), chains, self.ledger.now());
        self.with_blocks(update, Fallback::Standby).into_iter()
    }

    fn put_call_request(&self, restore: &Restore) -> Request {
        let call = &self.ledger.state().calls()[&restore.id];
        let legs = call
            .legs
            .iter()
            .filter(|(id, _)| !restore.left_out.contains(id));
        let location = if restore.keep_ports {
            call.record.location.as_ref()
        } else {
            None
        };
        Request::PutCall {
            id: restore.id.clone(),
            spec: call.record.spec.clone(),
            legs: legs
                .map(|(id, leg)| (id.clone(), leg.spec.clone()))
                .collect(),
            ports: location.map(|location| location.ports),
        }
    }

    /// Returns the next try, if there is one to make.
    fn on_answer(
        &self,
        mut restore: Restore,
        answer: Answer,
        change: &mut Change,
    ) -> Option<Restore> {
        let LinkError {
            kind,
            leg,
            field,
            detail,
        } = match answer {
            Ok(Reply::Ports(ports)) => {
                change.absorb(record_ports(
                    self.ledger.state(),
                    self.connection,
                    &restore.id,
                    ports,
                ));
                return None;
            }
            Ok(_) => return None,
            Err(refusal) => refusal,
        };
        if kind == LinkErrorKind::PortsTaken && restore.keep_ports {
            restore.keep_ports = false;
            return Some(restore);
        }
        if field.as_deref() == Some("session") && restore.awaits_sessions {
            restore.awaits_sessions = false;
            return Some(restore);
        }
        let room = restore.left_out.len() < MAX_LEFT_OUT;
        let leg = leg.filter(|leg| room && restore.left_out.insert(leg.clone()));
        let call = restore.id.clone();
        let again = leg.is_some();
        tracing::error!(
            ?call,
            ?leg,
            ?detail,
            "the relay refused a stored call or leg"
        );
        change
            .events
            .push(Event::RestoreFailed { call, leg, detail });
        again.then_some(restore)
    }
}

/// The change that records where the relay has put a call.
pub fn record_ports(state: &State, connection: &Connection, id: &CallId, ports: Ports) -> Change {
    let mut change = Change::default();
    let (Some(info), Some(call)) = (connection.info(), state.calls().get(id)) else {
        return change;
    };
    let addresses = info.advertised.clone();
    let location = Location {
        addresses,
        ports,
        node: state.node().cloned(),
        networks: info.networks.clone(),
    };
    if call.record.location.as_ref() == Some(&location) {
        return change;
    }
    let moved = call.record.location.as_ref().is_some_and(|before| {
        let networks = call.legs.values().map(|leg| leg.spec.network.as_ref());
        let mut networks = networks.chain([None]);
        before.ports != ports
            || networks.any(|name| before.advertised(name) != location.advertised(name))
    });
    let record = CallRecord {
        location: Some(location),
        ..(*call.record).clone()
    };
    if moved {
        change.events.push(Event::CallMoved {
            call: id.clone(),
            addresses: record.addresses(call.legs.values().next().map(|leg| leg.spec.rtp)),
        });
    }
    change
        .writes
        .push(Write::Call(id.clone(), Some(Arc::new(record))));
    change
}
