//! An engine with a clock and a network that the test controls.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mcx_core::*;
use mcx_keys::{CsId, KeyId, KeyType, Tgk};
use mcx_link::*;
use mcx_srtp::{MasterKey, Ssrc, Suite};

use crate::client::Client;

pub const START: UnixMillis = 1_800_000_000_000;
pub const FIRST_INDEX: u32 = 1 << 30;

#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub channel: Channel,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// The SSRC of the first speech that reached `listener`.
pub fn ssrc_for(listener: &Client, sent: &[Sent]) -> u32 {
    let packet = sent
        .iter()
        .find(|sent| sent.to == listener.spec.rtp)
        .unwrap();
    u32::from_be_bytes(*packet.bytes[8..].first_chunk().unwrap())
}

pub fn mikey_key(key_type: KeyType, number: u32) -> KeyMaterial {
    let id = KeyId::new(key_type, number);
    let key = Tgk::new((u128::from(id.0) * 0x1_0001_0001).to_be_bytes());
    let cs_id = if key_type == KeyType::Gmk {
        CsId::GROUP
    } else {
        CsId::CSK
    };
    KeyMaterial::Mikey {
        id,
        key,
        rand: [7; 16].into(),
        cs_id,
    }
}

pub fn gmk(number: u32) -> KeyMaterial {
    mikey_key(KeyType::Gmk, number)
}

pub fn gateway_key(number: u16) -> KeyMaterial {
    let key_and_salt = number.to_be_bytes().repeat(14);
    KeyMaterial::Master(MasterKey::new(Suite::Aes128Gcm, &key_and_salt).unwrap())
}

/// The ring that holds just this key.
pub fn ring_of(key: &KeyMaterial) -> KeyChainId {
    key.tag().to_string().into()
}

pub fn in_force(material: &KeyMaterial) -> KeyContext {
    KeyContext {
        material: material.clone(),
        accept_from: 0,
        active_from: 0,
        until: None,
        indexes: None,
    }
}

pub fn call_spec(floor_control: FloorControl) -> CallSpec {
    let floor = mcx_floor::Config {
        idle_repeats: 0,
        ..Default::default()
    };
    CallSpec {
        floor_control,
        floor,
        ..CallSpec::new(Ssrc(0x5e4e))
    }
}

pub struct Sim {
    pub engine: Engine,
    pub outbox: Outbox,
    pub counters: Arc<Counters>,
    pub shared: SharedState,
    pub now: Now,
    pub book: IndexBook,
    restarts: u64,
    calls: HashMap<String, CallHandle>,
    /// What the sidecar would have stored.
    rings: BTreeMap<KeyChainId, KeyChain>,
    reserved: HashMap<KeyTag, u32>,
    pub specs: BTreeMap<String, (CallSpec, BTreeMap<LegId, Arc<LegSpec>>)>,
}

impl Sim {
    pub fn new() -> Self {
        let shared = SharedState::new(
            Marks::in_memory(1 << 14),
            Arc::default(),
            Limits::default(),
            1,
        );
        let (counters, now) = (
            Arc::<Counters>::default(),
            Now {
                monotonic: Duration::from_secs(1000),
                wall: START,
            },
        );
        let engine = Engine::new(shared.clone(), counters.clone(), now, 0);
        let (outbox, book, calls, rings, reserved, specs) = Default::default();
        Self {
            engine,
            outbox,
            counters,
            shared,
            now,
            book,
            restarts: 0,
            calls,
            rings,
            reserved,
            specs,
        }
    }

    /// One call, "call", with these members, after the announcements that open it.
    pub fn with_call(floor_control: FloorControl, members: &[&Client]) -> Self {
        let mut sim = Self::new();
        sim.put_call("call", call_spec(floor_control), members);
        sim
    }

    pub fn put_ring(&mut self, id: &KeyChainId, mut ring: KeyChain) {
        self.rings.insert(id.clone(), ring.clone());
        for key in ring.keys.iter_mut().filter(|key| key.indexes.is_none()) {
            let end = self
                .reserved
                .entry(key.material.tag())
                .or_insert(FIRST_INDEX);
            let start = std::mem::replace(end, *end + 50_000);
            key.indexes = Some(IndexBlock {
                first: FIRST_INDEX,
                start,
                end: *end,
                last: false,
                shared_end: 0,
            });
        }
        self.engine
            .put_key_chain(id, ChainKeys::new(&ring, &mut self.book));
    }

    pub fn provide(&mut self, key: &KeyMaterial) {
        if !self.rings.contains_key(&ring_of(key)) {
            self.put_ring(
                &ring_of(key),
                KeyChain {
                    keys: vec![in_force(key)],
                    withdrawn: vec![],
                },
            );
        }
    }

    pub fn put_call(&mut self, id: &str, spec: CallSpec, members: &[&Client]) -> Vec<Sent> {
        members
            .iter()
            .flat_map(|member| member.keys())
            .for_each(|key| self.provide(key));
        let legs = members
            .iter()
            .map(|member| (member.id(), Arc::new(member.spec.clone())))
            .collect();
        self.specs.insert(id.into(), (spec, legs));
        self.install(id, Arrival::New);
        self.drain()
    }

    fn open(&mut self, id: &str) -> (Arc<CallSpec>, BTreeMap<LegId, Arc<LegSpec>>) {
        let (spec, legs) = self.specs[id].clone();
        let (spec, mut sockets) = (Arc::new(spec), CallSockets::default());
        for channel in Channel::ALL {
            sockets.insert(
                channel,
                "127.0.0.1:1".parse().unwrap(),
                SocketId(channel as u32),
            );
        }
        self.calls
            .entry(id.into())
            .or_insert_with(|| self.engine.open_call(id.into(), spec.clone(), |_| sockets));
        (spec, legs)
    }

    fn install(&mut self, id: &str, arrival: Arrival) {
        let (spec, legs) = self.open(id);
        self.engine.put_call(&id.into(), spec, legs, arrival);
    }

    pub fn join(&mut self, call: &str, member: &Client) -> Vec<Sent> {
        member.keys().for_each(|key| self.provide(key));
        let spec = Arc::new(member.spec.clone());
        self.specs
            .get_mut(call)
            .unwrap()
            .1
            .insert(member.id(), spec.clone());
        self.engine.put_leg(&call.into(), member.id(), spec);
        self.drain()
    }

    pub fn leave(&mut self, call: &str, member: &Client) -> Vec<Sent> {
        self.specs.get_mut(call).unwrap().1.remove(&member.id());
        self.engine.delete_leg(&call.into(), &member.id());
        self.drain()
    }

    /// A new process with the same marks: after a kill, or with the old one's state.
    pub fn restart(&mut self, upgrade: bool) -> Vec<Sent> {
        self.restart_with(upgrade, Arrival::Restored)
    }

    pub fn restart_with(&mut self, upgrade: bool, arrival: Arrival) -> Vec<Sent> {
        let states = self.engine.snapshot();
        self.restarts += 1;
        self.engine = Engine::new(
            self.shared.clone(),
            self.counters.clone(),
            self.now,
            self.restarts,
        );
        (self.book, self.calls) = Default::default();
        self.rings
            .clone()
            .into_iter()
            .for_each(|(id, ring)| self.put_ring(&id, ring));
        for (id, state) in states {
            if upgrade {
                let state = serde_json::from_str(&serde_json::to_string(&state).unwrap()).unwrap();
                let (_, legs) = self.open(id.as_str());
                self.engine.restore(&id, state, &legs);
            } else {
                self.install(id.as_str(), arrival);
            }
        }
        self.drain()
    }

    pub fn handle(&self, call: &str) -> CallHandle {
        self.calls[call]
    }

    pub fn send_to(
        &mut self,
        call: &str,
        channel: Channel,
        from: SocketAddr,
        packet: &[u8],
    ) -> Vec<Sent> {
        self.engine.receive(self.calls[call], channel, from, packet);
        self.drain()
    }

    pub fn send(&mut self, channel: Channel, from: SocketAddr, packet: &[u8]) -> Vec<Sent> {
        self.send_to("call", channel, from, packet)
    }

    /// The member's next packet of speech.
    pub fn talk(&mut self, member: &mut Client) -> Vec<Sent> {
        let packet = member.speech(b"speech");
        self.send(Channel::Rtp, member.spec.rtp, &packet)
    }

    pub fn floor(&mut self, member: &mut Client, kind: mcx_floor::Kind) -> Vec<Sent> {
        let packet = member.floor_message(kind);
        self.send(Channel::Floor, member.floor_address(), &packet)
    }

    pub fn send_floor(
        &mut self,
        member: &mut Client,
        message: &mcx_floor::FullMessage<'_>,
    ) -> Vec<Sent> {
        let packet = member.encode_full(message);
        self.send(Channel::Floor, member.floor_address(), &packet)
    }

    /// Lets 20 ms pass, and then has the member send a frame with the timestamp of that moment.
    pub fn frame(&mut self, member: &mut Client, payload_type: u8, payload: &[u8]) -> Vec<Sent> {
        let mut sent = self.advance(Duration::from_millis(20));
        let ticks_per_ms = if payload_type < 96 { 8 } else { 16 };
        let timestamp = self.now.monotonic.as_millis() as u32 * ticks_per_ms;
        let packet = member.rtp(payload_type, timestamp, payload);
        sent.extend(self.send(Channel::Rtp, member.spec.rtp, &packet));
        sent
    }

    /// One batch.
    pub fn transmit(&mut self) -> Vec<Sent> {
        self.engine.transmit(&mut self.outbox);
        let sent = |datagram: Datagram<'_>| Sent {
            channel: Channel::ALL[datagram.socket.0 as usize],
            to: datagram.to,
            bytes: datagram.payload.to_vec(),
        };
        let batch = self.outbox.datagrams().map(sent).collect();
        self.engine.sent(&mut self.outbox);
        batch
    }

    pub fn drain(&mut self) -> Vec<Sent> {
        let mut sent = Vec::new();
        while self.engine.has_output() {
            sent.extend(self.transmit());
        }
        sent
    }

    pub fn advance(&mut self, time: Duration) -> Vec<Sent> {
        let (end, mut sent) = (self.now.monotonic + time, Vec::new());
        while self.now.monotonic < end {
            let next = self
                .engine
                .next_timer()
                .map_or(end, |at| at.clamp(self.now.monotonic, end));
            self.now.wall += (next - self.now.monotonic).as_millis() as u64;
            self.now.monotonic = next;
            self.engine.set_time(self.now);
            self.engine.run_timers();
            sent.extend(self.drain());
        }
        sent
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.counters.dropped[reason as usize].get()
    }

    /// Checks that `act` sends nothing and drops one packet, for `reason`.
    #[track_caller]
    pub fn assert_drops(&mut self, reason: DropReason, act: impl FnOnce(&mut Self) -> Vec<Sent>) {
        let before: Vec<_> = DropReason::ALL
            .iter()
            .map(|&reason| self.dropped(reason))
            .collect();
        assert_eq!(act(self), []);
        let counts = DropReason::ALL
            .iter()
            .zip(before)
            .map(|(&reason, before)| (reason, self.dropped(reason) - before));
        assert_eq!(
            counts.filter(|(_, count)| *count > 0).collect::<Vec<_>>(),
            [(reason, 1)]
        );
    }

    pub fn status(&self, call: &str) -> CallStatus {
        self.engine.inspect(&call.into(), None).unwrap()
    }

    /// Takes all events, and gives those that are not about bursts.
    pub fn events(&self) -> Vec<Event> {
        let events = std::iter::from_fn(|| self.shared.events.pop());
        events
            .filter(|event| !matches!(event, Event::Burst(_)))
            .collect()
    }

    /// Takes all events, and gives the others.
    pub fn bursts(&self) -> Vec<Burst> {
        let events = std::iter::from_fn(|| self.shared.events.pop());
        let burst = |event| match event {
            Event::Burst(burst) => Some(burst),
            _ => None,
        };
        events.filter_map(burst).collect()
    }
}
