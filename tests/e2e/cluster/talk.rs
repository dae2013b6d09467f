//! Two calls on each node: one in which somebody talks all the time, and one with floor control.
//!
//! The listener is in another group than the talker, so the relays encrypt all that it hears, and
//! all of that goes into a nonce audit.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::*;
use crate::nonces::{Ledger, Protocol};

const FRAME: Duration = Duration::from_millis(20);

/// The calls, and the thread that talks in them until this is dropped.
pub struct Talk {
    speech: Arc<Mutex<Speech>>,
    /// For each node, the member who asks for the floor and the one who does not.
    dispatchers: [[Radio; 2]; 3],
}

struct Speech {
    conversations: [Conversation; 3],
    ledger: Ledger,
    frames_sent: u64,
}

struct Conversation {
    talker: Radio,
    listener: Radio,
    /// The numbers of the frames that the listener has heard.
    heard: BTreeSet<u64>,
}

impl Speech {
    fn step(&mut self) {
        self.frames_sent += 1;
        for each in &mut self.conversations {
            let frame = [self.frames_sent.to_be_bytes(), rand::random()].concat();
            each.talker.say(&frame);
            for packet in each.listener.rtp.drain() {
                let keys = each.listener.hears_under(&each.talker);
                self.ledger.record(Protocol::Srtp, &keys, &packet);
                let (_, frame) = each.listener.open(&each.talker, &packet);
                each.heard
                    .insert(u64::from_be_bytes(*frame.first_chunk().unwrap()));
            }
        }
    }
}

impl Talk {
    pub fn start(cluster: &Cluster) -> Self {
        let desk = &cluster.desk;
        let [fire, police] = [FIRE, POLICE].map(|group| desk.group_key(group));
        let conversations = NAMES.map(|node| {
            let [mut talker, mut listener] = desk.radios(&fire);
            listener.gmks = vec![police.clone()];
            listener.options["group"] = POLICE.into();
            let fields = json!({ "floor_control": "none" });
            desk.call(
                &format!("speech-{node}?node={node}"),
                fields,
                [&mut talker, &mut listener],
            );
            Conversation {
                talker,
                listener,
                heard: BTreeSet::new(),
            }
        });
        let dispatchers = NAMES.map(|node| {
            let mut radios = desk.radios(&fire);
            desk.call(
                &format!("floor-{node}?node={node}"),
                json!({}),
                radios.each_mut(),
            );
            radios
        });
        let speech = Arc::new(Mutex::new(Speech {
            conversations,
            ledger: Ledger::default(),
            frames_sent: 0,
        }));
        let shared = Arc::downgrade(&speech);
        std::thread::spawn(move || {
            while let Some(speech) = shared.upgrade() {
                speech.lock().unwrap().step();
                std::thread::sleep(FRAME);
            }
        });
        let talk = Self {
            speech,
            dispatchers,
        };
        talk.goes_on();
        talk
    }

    fn speech(&self) -> MutexGuard<'_, Speech> {
        self.speech.lock().expect("the talkers' thread has failed")
    }

    /// The number of the latest frame.
    pub fn now(&self) -> u64 {
        self.speech().frames_sent
    }

    /// Whether the call that began on `node` has been heard since frame `since`.
    pub fn is_heard(&self, node: usize, since: u64) -> bool {
        self.speech().conversations[node].heard.last() > Some(&since)
    }

    /// Waits until every listener has heard something that is not yet said.
    #[track_caller]
    pub fn goes_on(&self) {
        let said = self.now();
        for (node, name) in NAMES.iter().enumerate() {
            wait_until(&format!("speech-{name}"), || self.is_heard(node, said));
        }
    }

    /// How many frames each listener has missed, of those after `since`.
    #[track_caller]
    pub fn missed(&self, since: u64) -> [usize; 3] {
        let said = self.now();
        self.goes_on();
        self.speech().conversations.each_ref().map(|each| {
            let frames = since + 1..=said;
            frames.filter(|frame| !each.heard.contains(frame)).count()
        })
    }

    /// Tells the members where their calls are now, as the application server would.
    pub fn follow(&mut self, cluster: &Cluster) {
        for (node, name) in NAMES.iter().enumerate() {
            let [speech, floor] = ["speech", "floor"].map(|kind| {
                let path = format!("/v1/calls/{kind}-{name}");
                Call::new(&path, &cluster.desk.get(&path))
            });
            self.speech().conversations[node].talker.call = Some(speech);
            self.dispatchers[node][0].call = Some(floor);
        }
    }

    /// In each call with floor control, a member gets the floor and gives it back.
    #[track_caller]
    pub fn floors_work(&mut self) {
        for [dispatcher, _] in &mut self.dispatchers {
            let mut packets = dispatcher.floor.drain();
            packets.push(dispatcher.takes_the_floor().packet);
            packets.push(dispatcher.leaves_the_floor().packet);
            let keys = [Keying::control(&dispatcher.csks[0])];
            let ledger = &mut self.speech.lock().unwrap().ledger;
            for packet in packets {
                ledger.record(Protocol::Srtcp, &keys, &packet);
            }
        }
    }

    /// Every call is heard, every floor works, and no nonce was used twice.
    #[track_caller]
    pub fn end(mut self) {
        self.goes_on();
        self.floors_work();
        let ledger = &self.speech().ledger;
        assert_eq!(ledger.repeats, []);
        assert!(ledger.count(Protocol::Srtp) > 10 && ledger.count(Protocol::Srtcp) >= 6);
    }
}
