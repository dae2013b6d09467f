//! The calls that `mcx demo --stay` keeps going. Nothing is checked here, since the user may be
//! changing them: a radio talks when it is given the floor, and stops when it loses it.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use jiff::Timestamp;
use mcx_audio::g711::Law;
use mcx_floor::Indicator;
use mcx_keys::KeyType;
use serde_json::{Value, json};

use super::script::{Cue, Fault, GROUPS, SCENES, Scene, Unit};
use super::speaker;
use crate::interrupt;
use crate::lab::{Api, CallAddresses, Deployment, Key};
use crate::radio::{Handset, Keys, PCMU, Voice};

const STEP: Duration = Duration::from_millis(10);
/// From one line's press to the next one's, if that does not wait its turn.
const INTERRUPT_AFTER: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(900);
/// A radio whose leg was ended while it was queued would wait for ever.
const MAX_WAIT: Duration = Duration::from_secs(20);

/// The running calls, each on a thread of its own.
pub struct Shift(Vec<JoinHandle<Result<()>>>);

impl Shift {
    pub fn start(deployment: &Deployment) -> Result<Self> {
        let mut gmks = HashMap::new();
        for group in GROUPS {
            let gmk = Key::random(KeyType::Gmk);
            let expiry = Timestamp::now() + Duration::from_secs(group.key_hours * 3600);
            let body = json!({
                "key": gmk.secret, "rand": gmk.rand, "group": group.uri, "expiry": expiry,
            });
            (deployment.api()).put(&format!("/v1/keys/{}", gmk.id), &body)?;
            gmks.insert(group.uri, gmk);
        }
        let mut threads = Vec::new();
        for scene in &SCENES {
            let crew = Crew::gather(deployment, scene, &gmks)?;
            threads.push(thread::spawn(|| crew.perform()));
        }
        Ok(Self(threads))
    }

    /// Fails if a call has stopped.
    pub fn check(&mut self) -> Result<()> {
        match self.0.iter().position(JoinHandle::is_finished) {
            Some(stopped) => {
                (self.0.remove(stopped).join().ok()).context("a radio has panicked")?
            }
            None => Ok(()),
        }
    }
}

/// The radios of one call, in the order of the scene's units.
struct Crew {
    scene: &'static Scene,
    api: Api,
    handsets: Vec<Handset>,
    relay: CallAddresses,
}

impl Crew {
    fn gather(
        deployment: &Deployment,
        scene: &'static Scene,
        gmks: &HashMap<&str, Key>,
    ) -> Result<Self> {
        let api = deployment.api().clone();
        let mut handsets = Vec::new();
        for (voice, unit) in scene.units.iter().enumerate() {
            let user = format!("sip:{}@example.org", unit.name);
            let csk = Key::random(KeyType::Csk);
            if unit.fault != Some(Fault::NotRegistered) {
                api.post_mikey(&deployment.lab().client_message(&csk, &user)?)?;
            }
            let keys = Keys::member(&user, &gmks[unit.group], &csk);
            let mut handset =
                Handset::new(Ipv4Addr::LOCALHOST.into(), keys, Voice::new(Law::Mu, 0))?;
            let name = unit.name.replace('-', " ");
            let answer =
                format!("This is {name}. I have the floor, and I read you loud and clear.");
            handset.answer = speaker::sound(&answer, voice);
            handset.priority = unit.priority;
            handset.loses_one_in = (unit.fault == Some(Fault::LosesPackets)).then_some(12);
            handsets.push(handset);
        }
        // The demo's first part has left a call of this name.
        api.delete(&format!("/v1/calls/{}", scene.call))?;
        Ok(Self {
            relay: assemble(&api, scene, &handsets)?,
            scene,
            api,
            handsets,
        })
    }

    /// Goes on until Ctrl-C.
    fn perform(mut self) -> Result<()> {
        let scene = self.scene;
        let mut lines = Vec::new();
        for line in scene.lines {
            let seat = scene.units.iter().position(|unit| unit.name == line.unit);
            let seat = seat.context("the script names a unit that is not in the call")?;
            lines.push((line.cue, seat, speaker::sound(line.words, seat)));
        }
        loop {
            let mut in_emergency = None;
            for (cue, seat, speech) in &lines {
                let mut indicator = Indicator::NORMAL;
                if *cue == Cue::InTurn {
                    self.run_until_quiet()?;
                    if let Some(seat) = in_emergency.take() {
                        self.declare(seat, false)?;
                    }
                } else {
                    self.run_for(INTERRUPT_AFTER)?;
                }
                if *cue == Cue::Emergency {
                    self.declare(*seat, true)?;
                    in_emergency = Some(*seat);
                    indicator = Indicator::EMERGENCY;
                }
                self.handsets[*seat].say(speech, indicator);
            }
            self.run_until_quiet()?;
            // Whoever the user has removed comes back. If that is refused, the rest carry on.
            if let Ok(relay) = assemble(&self.api, scene, &self.handsets) {
                self.relay = relay;
            }
        }
    }

    /// Tells the sidecar that a unit's emergency has begun or ended, as its SIP server would.
    fn declare(&self, seat: usize, emergency: bool) -> Result<()> {
        let unit = &self.scene.units[seat];
        let mut leg = leg(unit, &self.handsets[seat])?;
        leg["emergency"] = emergency.into();
        // The user may have ended the call.
        let _ = self.api.put(&leg_path(self.scene, unit), &leg);
        Ok(())
    }

    fn run_until_quiet(&mut self) -> Result<()> {
        let began = Instant::now();
        while !self.handsets.iter().all(Handset::is_at_rest) && began.elapsed() < MAX_WAIT {
            self.run_for(STEP)?;
        }
        self.run_for(PAUSE)
    }

    fn run_for(&mut self, time: Duration) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < time {
            for handset in &mut self.handsets {
                handset.step(self.relay)?;
            }
            interrupt::sleep(STEP)?;
        }
        Ok(())
    }
}

/// Makes the call with all its units. Legs that others have added stay.
fn assemble(api: &Api, scene: &Scene, handsets: &[Handset]) -> Result<CallAddresses> {
    let relay = api.put_call(scene.call, &json!({ "group": scene.group, "codec": PCMU }))?;
    for (unit, handset) in scene.units.iter().zip(handsets) {
        api.put(&leg_path(scene, unit), &leg(unit, handset)?)?;
    }
    Ok(relay)
}

fn leg_path(scene: &Scene, unit: &Unit) -> String {
    format!("/v1/calls/{}/legs/{}", scene.call, unit.name)
}

fn leg(unit: &Unit, handset: &Handset) -> Result<Value> {
    let mut leg = handset.leg(true)?;
    leg["group"] = unit.group.into();
    Ok(leg)
}
