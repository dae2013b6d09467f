//! The demo's call: two fire units and a police patrol, each step checked as it is told.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcx_floor::{Indicator, Kind, RevokeCause};
use mcx_keys::KeyType;
use serde_json::json;

use super::narrator::Narrator;
use crate::interrupt;
use crate::lab::{Deployment, Key, Radio};
use crate::text::time;

pub const CALL: &str = "incident";
pub const FIRE: &str = "sip:fire@example.org";
pub const POLICE: &str = "sip:police@example.org";
const RTP_HEADER: usize = 12;

pub struct Incident {
    engine: Radio,
    ladder: Radio,
    patrol: Radio,
    rtp: SocketAddr,
    floor: SocketAddr,
}

impl Incident {
    pub fn key(deployment: &Deployment, narrator: &mut Narrator) -> Result<Self> {
        let lab = deployment.lab();
        let api = deployment.api();
        narrator.chapter("Keys arrive by MIKEY-SAKKE")?;
        narrator
            .aside("Each message is signed by its sender and encrypted to the server's identity.");
        let group_key = |group| -> Result<Key> {
            let gmk = Key::random(KeyType::Gmk);
            api.post_mikey(&lab.group_message(&gmk, group)?)?;
            narrator.fact(&format!(
                "The group manager sends group key {} for {group}",
                gmk.id
            ))?;
            Ok(gmk)
        };
        let fire = group_key(FIRE)?;
        let police = group_key(POLICE)?;
        let radio = |unit: &str, gmk| -> Result<Radio> {
            let radio = Radio::new(&format!("sip:{unit}@example.org"), gmk)?;
            api.post_mikey(&lab.client_message(radio.csk(), radio.user())?)?;
            narrator.fact(&format!(
                "{unit} sends key {} for its floor messages",
                radio.csk().id
            ))?;
            Ok(radio)
        };
        let engine = radio("engine-7", &fire)?;
        let ladder = radio("ladder-2", &fire)?;
        let patrol = radio("patrol-9", &police)?;

        narrator.chapter("One call across two groups")?;
        narrator
            .aside("engine-7 and ladder-2 hold only the fire key, patrol-9 only the police key.");
        let mut call = json!({
            "group": FIRE,
            "floor_control": "server",
            // Steps wait for their reader, and a busy host must not cost a talker the floor.
            "floor_server": { "end_of_media_ms": 60_000, "revoke_grace_ms": 30_000, "max_talk_ms": 0 },
            "legs": { "engine-7": engine.leg(), "ladder-2": ladder.leg(), "patrol-9": patrol.leg() },
        });
        call["legs"]["ladder-2"]["queueing"] = true.into();
        call["legs"]["patrol-9"]["group"] = POLICE.into();
        let relay = api.put_call(CALL, &call)?;
        let rtp = relay.rtp;
        let floor = relay.floor.context("the call has no floor address")?;
        narrator.fact(&format!(
            "PUT /v1/calls/{CALL}: speech goes to {rtp}, floor control to {floor}"
        ))?;
        Ok(Self {
            engine,
            ladder,
            patrol,
            rtp,
            floor,
        })
    }

    pub fn talk_across_groups(&mut self, narrator: &Narrator) -> Result<()> {
        let pressed = Instant::now();
        self.engine
            .signal(Kind::Request, Indicator::NORMAL, self.floor)?;
        self.engine.expect(Kind::Granted)?;
        let wait = time(pressed.elapsed().as_secs_f64() * 1e6);
        for listener in [&self.ladder, &self.patrol] {
            let talker = listener.expect(Kind::Taken)?.granted_party;
            ensure!(
                talker.as_deref() == Some(self.engine.user()),
                "Floor Taken names {talker:?}"
            );
        }
        narrator.fact(&format!("engine-7 presses, and has the floor {wait} later"))?;

        let words = "Smoke on the second floor";
        let sent = self.engine.speech(words.as_bytes());
        self.engine.send(&sent, self.rtp)?;
        let same_group = hears(&self.ladder, &self.engine, words)?;
        let other_group = hears(&self.patrol, &self.engine, words)?;
        ensure!(
            same_group == sent,
            "ladder-2 did not get the packet as it was sent"
        );
        ensure!(
            other_group != sent,
            "the packet was not re-encrypted for patrol-9"
        );
        let wire = |packet: &[u8], radio: &Radio| {
            format!(
                "{}… under {}",
                hex::encode(&packet[RTP_HEADER..][..6]),
                radio.gmk_id()
            )
        };
        narrator.fact(&format!(
            "engine-7 says  {words:?}  {}",
            wire(&sent, &self.engine)
        ))?;
        let ladder = wire(&same_group, &self.ladder);
        let patrol = wire(&other_group, &self.patrol);
        narrator.fact(&format!("ladder-2 hears {words:?}  {ladder}, untouched"))?;
        narrator.fact(&format!("patrol-9 hears {words:?}  {patrol}, re-encrypted"))
    }

    pub fn forge_and_replay(
        &mut self,
        deployment: &Deployment,
        narrator: &mut Narrator,
    ) -> Result<()> {
        narrator.chapter("A forged and a replayed packet")?;
        let recorded = self.engine.speech(b"Stand by");
        self.engine.send(&recorded, self.rtp)?;
        self.both_hear_engine("Stand by")?;

        let mut forged = self.engine.speech(b"All clear");
        forged[RTP_HEADER] ^= 1;
        let cases = [
            (
                "A packet with one bit changed is dropped",
                forged,
                "authentication",
            ),
            (
                "A copy of an earlier packet is dropped",
                recorded,
                "replayed",
            ),
        ];
        for (what, packet, reason) in cases {
            let before = drops(deployment, reason)?;
            self.engine.send(&packet, self.rtp)?;
            let began = Instant::now();
            while drops(deployment, reason)? == before {
                let patient = began.elapsed() < Duration::from_secs(20);
                ensure!(patient, "the relay did not count a drop as {reason}");
                interrupt::sleep(Duration::from_millis(20))?;
            }
            narrator.fact(what)?;
            let after = drops(deployment, reason)?;
            narrator.aside(&format!(
                "  mcx_packets_dropped_total{{reason=\"{reason}\"}} went from {before} to {after}"
            ));
        }
        let words = "We need more water";
        let genuine = self.engine.speech(words.as_bytes());
        self.engine.send(&genuine, self.rtp)?;
        self.both_hear_engine(words)?;
        narrator.fact(&format!(
            "Nobody got either: the next thing that both hear is {words:?}"
        ))
    }

    pub fn queue_and_preempt(&mut self, narrator: &mut Narrator) -> Result<()> {
        let floor = self.floor;
        let normal = Indicator::NORMAL;
        narrator.chapter("A queue, and an emergency")?;
        self.ladder
            .signal(Kind::Request, normal | Indicator::QUEUEING, floor)?;
        let position = self.ladder.expect(Kind::QueuePositionInfo)?.queue_position;
        ensure!(
            position == Some(1),
            "ladder-2 was queued at {position:?}, not first"
        );
        narrator.fact("ladder-2 presses while engine-7 talks, and is queued in position 1")?;

        self.patrol
            .signal(Kind::Request, Indicator::EMERGENCY, floor)?;
        let cause = self.engine.expect(Kind::Revoke)?.reject_cause;
        ensure!(
            cause == Some(RevokeCause::Preempted as u16),
            "revoked with cause {cause:?}"
        );
        narrator.fact("patrol-9 presses its emergency button, and engine-7 is pre-empted")?;
        self.engine.signal(Kind::Release, normal, floor)?;
        self.patrol.expect(Kind::Granted)?;
        let words = "Roof is going, get out now";
        speak(
            &mut self.patrol,
            [&self.engine, &self.ladder],
            words,
            self.rtp,
        )?;
        narrator.fact(&format!(
            "patrol-9 goes ahead of the queue, and both hear {words:?}"
        ))?;

        self.patrol.signal(Kind::Release, normal, floor)?;
        self.ladder.expect(Kind::Granted)?;
        let words = "Ladder 2, all out";
        speak(
            &mut self.ladder,
            [&self.engine, &self.patrol],
            words,
            self.rtp,
        )?;
        narrator.fact(&format!(
            "patrol-9 lets go, and ladder-2 has its turn: {words:?}"
        ))?;
        self.ladder.signal(Kind::Release, normal, floor)?;
        self.ladder.expect(Kind::Idle)?;
        narrator.fact("ladder-2 lets go, and the floor is idle")
    }

    fn both_hear_engine(&self, words: &str) -> Result<()> {
        hears(&self.ladder, &self.engine, words)?;
        hears(&self.patrol, &self.engine, words).map(drop)
    }
}

fn speak(talker: &mut Radio, listeners: [&Radio; 2], words: &str, relay: SocketAddr) -> Result<()> {
    let packet = talker.speech(words.as_bytes());
    talker.send(&packet, relay)?;
    (listeners.into_iter()).try_for_each(|listener| hears(listener, talker, words).map(drop))
}

/// Returns the packet as it arrived.
fn hears(listener: &Radio, talker: &Radio, words: &str) -> Result<Vec<u8>> {
    let heard = listener.hear(talker)?;
    let found = String::from_utf8_lossy(&heard.payload);
    ensure!(
        found == words,
        "{} heard {found:?} instead of {words:?}",
        listener.user()
    );
    Ok(heard.packet)
}

fn drops(deployment: &Deployment, reason: &str) -> Result<f64> {
    let metrics = deployment.relay_metrics()?;
    let count = metrics.sum("mcx_packets_dropped_total", &[("reason", reason)]);
    count.with_context(|| format!("the relay has no counter for drops as {reason}"))
}
