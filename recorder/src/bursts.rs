//! Cuts what one call's port receives into talk bursts.
//!
//! Floor messages say who talks and when they stop. They come from the relay itself, so this works
//! while the sidecar is down. Without them, a pause ends a burst.

use std::sync::Arc;
use std::time::Duration;

use mcx_audio::Format;
use mcx_floor::{FullMessage, Indicator, Kind, Release};
use mcx_srtp::{RtpHeader, Ssrc};
use serde::{Deserialize, Serialize};

use crate::Shared;
use crate::matching::{BurstRecord, Heard, Records};
use crate::spool::{Facts, SpoolFile};

/// The pause that ends a burst, as in the relay.
const PAUSE: Duration = Duration::from_secs(1);
/// The same where a Floor Idle should have come first.
const PAUSE_UNDER_FLOOR_SERVER: Duration = Duration::from_secs(30);
/// A longer burst goes on in another file.
const LONGEST: Duration = Duration::from_secs(300);
/// For this long after its end a burst takes packets that were overtaken on their way.
const STRAGGLERS: Duration = Duration::from_millis(300);
/// For this long it waits for its record.
const RECORD_WAIT: Duration = Duration::from_secs(3);
/// The most bursts of one call that may be open or waiting.
const MAX_BURSTS: usize = 4096;

/// What the sidecar has said of a call.
#[derive(Default)]
pub struct CallFacts {
    pub group: Option<String>,
    pub format: Option<Format>,
    pub has_floor_server: bool,
}

/// A talker, as Floor Taken names one.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Talker {
    pub user: Option<String>,
    pub alias: Option<String>,
    pub emergency: bool,
}

/// Why the recorder has ended a file.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// A floor message said that the talker no longer has the floor.
    Floor,
    Silence,
    Continued,
    /// The call has ended, or the recorder's leg in it.
    LegEnded,
    RecorderStopped,
    RecorderCrashed,
}

/// The bursts of one call that have not gone to the archive yet.
pub struct Bursts {
    shared: Arc<Shared>,
    call: String,
    facts: CallFacts,
    /// The talkers who have the floor, each with the SSRC that was announced.
    announced: Vec<(Option<Ssrc>, Talker)>,
    /// The oldest first.
    bursts: Vec<Burst>,
    records: Records,
}

struct Burst {
    file: SpoolFile,
    facts: Facts,
    /// The SSRC of its latest packet, while it takes more.
    ssrc: Option<Ssrc>,
    last_packet: Duration,
    packets: u64,
    /// When the recorder found that it is over.
    ended: Option<Duration>,
}

impl Bursts {
    pub fn new(shared: Arc<Shared>, call: String) -> Self {
        Self {
            shared,
            call,
            facts: CallFacts::default(),
            announced: Vec::new(),
            bursts: Vec::new(),
            records: Records::default(),
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.bursts.is_empty()
    }

    pub fn learn(&mut self, facts: CallFacts) {
        self.facts = facts;
        // Speech can come before the answer to joining.
        for burst in &mut self.bursts {
            burst.facts.group.clone_from(&self.facts.group);
            burst.facts.format = self.facts.format;
            burst.file.write_facts(&burst.facts);
        }
    }

    pub fn attach(&mut self, record: BurstRecord) {
        // A call's codec may be settled only after the recorder has joined.
        if record.is_opus() {
            self.facts.format = Some(Format::Opus);
        }
        self.records.add(crate::spool::now(), record);
    }

    /// Takes a clear RTP packet. Times are since 1970.
    pub fn hear(&mut self, now: Duration, ssrc: Ssrc, rtp: &[u8]) {
        let known = self
            .bursts
            .iter()
            .position(|burst| burst.ssrc == Some(ssrc));
        let is_keep_alive =
            || RtpHeader::parse(rtp).is_ok_and(|header| header.payload(rtp).is_empty());
        if known.is_none() && is_keep_alive() {
            return;
        }
        let Some(position) = known.or_else(|| self.find_or_begin(now, ssrc)) else {
            return self.shared.metrics.packets_dropped.add(1);
        };
        let burst = &mut self.bursts[position];
        burst.ssrc = Some(ssrc);
        burst.last_packet = now;
        burst.packets += 1;
        burst.file.write_packet(now, rtp);
    }

    /// Takes clear RTCP, which may hold floor messages.
    pub fn follow_floor(&mut self, now: Duration, rtcp: &[u8]) {
        for message in mcx_floor::full_messages(rtcp, Release::default()).flatten() {
            let ssrc = message.base.ssrc.map(Ssrc);
            let has = |bit| (message.base.indicator).is_some_and(|bits| bits.contains(bit));
            match message.base.kind {
                Kind::Taken => {
                    let is_shared = has(Indicator::DUAL_FLOOR) || has(Indicator::MULTI_TALKER);
                    let talker = Talker::of(&message, has(Indicator::EMERGENCY));
                    self.on_taken(now, ssrc, talker, is_shared);
                }
                // Only the overriding talker has stopped, who was announced last.
                Kind::Idle if has(Indicator::DUAL_FLOOR) => {
                    if let [_, .., (ssrc, talker)] = &self.announced.clone()[..] {
                        self.on_released(now, *ssrc, talker.user.as_deref());
                    }
                }
                Kind::Idle => {
                    self.announced.clear();
                    self.end_if(now, Ending::Floor, |_| true);
                }
                Kind::ReleaseMultiTalker => self.on_released(now, ssrc, message.base.user_id),
                _ => {}
            }
        }
    }

    /// Writes what has been heard to the spool, and passes on the bursts that are complete.
    pub fn tick(&mut self, now: Duration) {
        let pause = match self.facts.has_floor_server {
            true => PAUSE_UNDER_FLOOR_SERVER,
            false => PAUSE,
        };
        self.end_if(now, Ending::Silence, |burst| {
            now >= burst.last_packet + pause
        });
        self.end_if(now, Ending::Continued, |burst| {
            now >= burst.facts.start + LONGEST
        });
        let mut position = 0;
        while let Some(burst) = self.bursts.get_mut(position) {
            burst.file.flush();
            // A clock that was set back ends the wait too.
            let waited = burst.ended.map(|ended| now.abs_diff(ended));
            if waited.is_some_and(|waited| waited >= STRAGGLERS) {
                burst.ssrc = None;
                burst.facts.record = self.records.take(&burst.heard(&self.facts));
            }
            if burst.facts.record.is_some() || waited.is_some_and(|waited| waited >= RECORD_WAIT) {
                let burst = self.bursts.remove(position);
                self.pass_on(burst);
            } else {
                position += 1;
            }
        }
    }

    /// Passes on all bursts at once.
    pub fn close(&mut self, ending: Ending) {
        self.end_if(crate::spool::now(), ending, |_| true);
        for mut burst in std::mem::take(&mut self.bursts) {
            if burst.facts.ending != Ending::RecorderStopped {
                burst.facts.record = self.records.take(&burst.heard(&self.facts));
            }
            self.pass_on(burst);
        }
    }

    fn on_taken(&mut self, now: Duration, ssrc: Option<Ssrc>, talker: Talker, is_shared: bool) {
        let user = talker.user.as_deref();
        if !is_shared {
            self.announced.clear();
            self.end_if(now, Ending::Floor, |burst| !burst.is_of(ssrc, user));
        }
        for burst in &mut self.bursts {
            if burst.ended.is_some() {
                // The next packet under its SSRC begins a new burst.
                burst
                    .ssrc
                    .take_if(|own| ssrc.is_none_or(|ssrc| ssrc == *own));
            } else if burst.is_of(ssrc, user) {
                burst.facts.talker = talker.clone();
                burst.file.write_facts(&burst.facts);
            }
        }
        self.forget(ssrc, user);
        if self.announced.len() < MAX_BURSTS {
            self.announced.push((ssrc, talker));
        }
    }

    fn on_released(&mut self, now: Duration, ssrc: Option<Ssrc>, user: Option<&str>) {
        self.forget(ssrc, user);
        self.end_if(now, Ending::Floor, |burst| burst.is_of(ssrc, user));
    }

    fn forget(&mut self, ssrc: Option<Ssrc>, user: Option<&str>) {
        self.announced.retain(|(other, talker)| {
            *other != ssrc && (user.is_none() || talker.user.as_deref() != user)
        });
    }

    /// The position of the burst for an SSRC that no burst has.
    fn find_or_begin(&mut self, now: Duration, ssrc: Ssrc) -> Option<usize> {
        let by_ssrc = self
            .announced
            .iter()
            .find(|(named, _)| *named == Some(ssrc));
        let talker = match (by_ssrc, &self.announced[..]) {
            (Some((_, talker)), _) | (None, [(None, talker)]) => talker.clone(),
            // An external floor server may not know under which SSRC its talker is heard.
            (None, [(_, talker)]) if self.bursts.iter().all(|burst| burst.ended.is_some()) => {
                talker.clone()
            }
            _ => Talker::default(),
        };
        // The relay may give a talker another SSRC in mid-burst.
        let goes_on =
            |burst: &Burst| burst.ended.is_none() && burst.is_of(None, talker.user.as_deref());
        if let Some(position) = self.bursts.iter().position(goes_on) {
            return Some(position);
        }
        if self.bursts.len() >= MAX_BURSTS {
            return None;
        }
        let facts = Facts {
            id: rand::random(),
            call: self.call.clone(),
            group: self.facts.group.clone(),
            format: self.facts.format,
            talker,
            ssrc: ssrc.0,
            start: now,
            end: None,
            ending: Ending::RecorderCrashed,
            record: None,
        };
        self.bursts.push(Burst {
            file: self.shared.spool.create(&facts)?,
            facts,
            ssrc: Some(ssrc),
            last_packet: now,
            packets: 0,
            ended: None,
        });
        self.shared.metrics.talkers.add(1);
        Some(self.bursts.len() - 1)
    }

    fn end_if(&mut self, now: Duration, ending: Ending, is_over: impl Fn(&Burst) -> bool) {
        for burst in &mut self.bursts {
            if burst.ended.is_some() || !is_over(burst) {
                continue;
            }
            burst.ended = Some(now);
            burst.facts.ending = ending;
            burst.facts.end = Some(match ending {
                Ending::Silence => burst.last_packet,
                _ => now,
            });
            if ending != Ending::Floor {
                burst.ssrc = None;
            }
            burst.file.write_facts(&burst.facts);
            self.shared.metrics.talkers.subtract(1);
        }
    }

    fn pass_on(&self, mut burst: Burst) {
        burst.facts.format = self.facts.format;
        burst.file.write_facts(&burst.facts);
        self.shared.archive.store(burst.file.close());
    }
}

impl Burst {
    /// Whether it is that of a talker who is named by either.
    fn is_of(&self, ssrc: Option<Ssrc>, user: Option<&str>) -> bool {
        match self.facts.talker.user.as_deref().zip(user) {
            Some((own, named)) => own == named,
            None => ssrc.is_some() && self.ssrc == ssrc,
        }
    }

    fn heard(&self, call: &CallFacts) -> Heard<'_> {
        Heard {
            user: self.facts.talker.user.as_deref(),
            ssrc: self.facts.ssrc,
            // A grant comes some time before its first packet.
            start: (!call.has_floor_server).then_some(self.facts.start),
            end: self.facts.end.unwrap_or(self.last_packet),
            packets: self.packets,
        }
    }
}

impl Talker {
    fn of(taken: &FullMessage<'_>, emergency: bool) -> Self {
        let named = |text: Option<&str>| text.filter(|text| !text.is_empty()).map(String::from);
        Self {
            user: named(taken.base.granted_party),
            alias: named(taken.alias),
            emergency,
        }
    }
}
