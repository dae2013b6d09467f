//! The RTP streams that a leg sends.

use std::time::Duration;

use mcx_link::{DropReason, KeyTag, StreamStatus};
use mcx_srtp::{PacketIndex, RtpHeader, RtpStream, SrtpKey, Ssrc};

use super::history::{History, Trace};
use crate::context::{Context, Serial};
use crate::footprint::Footprint;
use crate::keys::Derivation;
use crate::marks::{Marks, Record};

/// A longer gap is the pause between two bursts, not jitter.
const BURST_GAP: Duration = Duration::from_secs(1);

/// A sender that has been silent for this long may have started its numbering again.
const RESTART_PAUSE: Duration = Duration::from_millis(500);

/// The streams of one leg, by SSRC.
#[derive(Default)]
pub(crate) struct MediaStreams(Vec<(Ssrc, Box<Stream>)>);

/// What the relay keeps of one SSRC that a leg sends speech under.
#[repr(C)]
pub(super) struct Stream {
    /// Changes whenever the sender's numbering starts anew.
    pub epoch: Serial,
    pub state: RtpStream,
    /// What was received in this call, also before a rejoin or restart.
    window: Record,
    /// What the call's listeners have been sent under this SSRC, once any of it was forwarded.
    pub forwarded: Option<Record>,
    /// The index of the first of that.
    pub first_forwarded: u64,
    /// The SSRC is this leg's in the call.
    pub is_speaker: bool,
    /// Listeners could not follow the sender's own numbering.
    pub is_broken: bool,
    /// Since its last packet the leg has done what a sender does after a reboot.
    expects_restart: bool,
    pub last_heard: Duration,
    quality: Quality,
    pub history: History,
    /// The key that its last packet came under.
    pub key: Option<ReceiveKey>,
}

/// The session keys under which one stream is received.
pub(crate) struct ReceiveKey {
    pub(super) derivation: Derivation,
    /// The sender's own use of the key, which the relay's packets must keep clear of.
    pub(super) nonces: Record,
    pub(super) cipher: SrtpKey,
}

/// How far a leg's latest stream has come, from which its next burst can be foreseen.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub ssrc: Ssrc,
    pub index: PacketIndex,
    pub is_broken: bool,
}

#[derive(Default)]
struct Quality {
    packets: u64,
    /// The packets of earlier epochs, and those of the present one up to its first.
    expected_offset: i64,
    last_timestamp: u32,
    jitter_secs: f32,
}

impl MediaStreams {
    pub fn status(&self, now: Duration) -> Vec<StreamStatus> {
        self.0
            .iter()
            .map(|(ssrc, stream)| stream.status(*ssrc, now))
            .collect()
    }

    /// Wipes the session keys that were derived from other keys than those `in_force`.
    pub fn retain_keys(&mut self, in_force: impl Fn(KeyTag) -> bool) {
        for (_, stream) in &mut self.0 {
            stream.key.take_if(|key| !in_force(key.derivation.tag));
        }
    }

    /// Lets the next packet of each stream start its numbering again, without a pause before it.
    pub fn expect_restart(&mut self) {
        for (_, stream) in &mut self.0 {
            stream.expects_restart = true;
        }
    }

    /// Has listeners get the stream with `ssrc` under the relay's own numbering from now on.
    pub fn mark_broken(&mut self, ssrc: Ssrc) {
        if let Some(slot) = self.slot_of(ssrc) {
            self.get_mut(slot).is_broken = true;
        }
    }

    /// The stream with this SSRC, or for `None` the one that was heard last.
    pub fn position_of(&self, ssrc: Option<Ssrc>) -> Option<Position> {
        let wanted = self
            .0
            .iter()
            .filter(|(other, _)| ssrc.is_none_or(|ssrc| ssrc == *other));
        let (ssrc, stream) = wanted.max_by_key(|(_, stream)| stream.last_heard)?;
        Some(Position {
            ssrc: *ssrc,
            index: stream.state.highest()?,
            is_broken: stream.is_broken,
        })
    }

    /// Adds the stream that was heard last, with its records.
    pub fn add_to_footprint(&self, marks: &Marks, footprint: &mut Footprint) {
        let Some((_, stream)) = self.0.iter().max_by_key(|(_, stream)| stream.last_heard) else {
            return;
        };
        footprint.add(&self.0[..]);
        footprint.add(&**stream);
        let nonces = stream.key.as_ref().map(|key| &key.nonces);
        for record in [Some(&stream.window), stream.forwarded.as_ref(), nonces]
            .into_iter()
            .flatten()
        {
            footprint.add(marks.memory_of(record));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn slot_of(&self, ssrc: Ssrc) -> Option<usize> {
        self.0.iter().position(|(other, _)| *other == ssrc)
    }

    pub(super) fn get(&self, slot: usize) -> &Stream {
        &self.0[slot].1
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> &mut Stream {
        &mut self.0[slot].1
    }

    pub(super) fn add(&mut self, ssrc: Ssrc, stream: Stream) -> usize {
        self.0.push((ssrc, Box::new(stream)));
        self.0.len() - 1
    }

    pub(super) fn remove_all(&mut self) -> Vec<Ssrc> {
        self.0.drain(..).map(|(ssrc, _)| ssrc).collect()
    }

    pub(super) fn remove_idlest(&mut self) -> Option<Ssrc> {
        let idlest = (0..self.0.len()).min_by_key(|&at| self.0[at].1.last_heard)?;
        Some(self.0.swap_remove(idlest).0)
    }
}

impl Stream {
    pub fn new(cx: &mut Context, state: RtpStream, history: History) -> Self {
        Self {
            epoch: cx.serial(),
            state,
            window: history.window().into(),
            forwarded: None,
            first_forwarded: 0,
            is_speaker: false,
            is_broken: false,
            expects_restart: true,
            last_heard: Duration::ZERO,
            quality: Quality::default(),
            history,
            key: None,
        }
    }

    pub fn highest(&self) -> Option<u64> {
        self.state.highest().map(PacketIndex::get)
    }

    /// Whether it has had a packet lately.
    pub fn is_running(&self, now: Duration) -> bool {
        self.quality.packets > 0 && now < self.last_heard + RESTART_PAUSE
    }

    /// Whether `timestamp` is too far from its last packet's for a duplicate that the network made.
    pub fn is_far_in_time(&self, timestamp: u32) -> bool {
        let ticks = timestamp.wrapping_sub(self.quality.last_timestamp) as i32;
        self.quality.packets > 0 && ticks.unsigned_abs() > 1 << 18
    }

    /// A running stream does not start again, so there a stale packet is not worth a closer look.
    pub fn may_restart(&self, now: Duration) -> bool {
        self.expects_restart || !self.is_running(now)
    }

    /// Gives the stream an empty replay window, for a numbering that begins at `first`.
    pub fn begin_epoch(&mut self, cx: &mut Context, first: PacketIndex) {
        let highest = self.highest();
        self.history.begin_epoch(&cx.marks, highest, cx.now.wall);
        self.epoch = cx.serial();
        self.state = RtpStream::default();
        self.window = self.history.window().into();
        self.quality.expected_offset +=
            highest.map_or(0, |index| index as i64 + 1) - first.get() as i64;
    }

    /// Takes the packet's index in the marks, and says whether it is the highest of its epoch.
    #[inline]
    pub fn take_index(&mut self, cx: &Context, packet: Trace) -> Result<bool, DropReason> {
        let is_newest = match cx
            .marks
            .receive_in_call(&mut self.window, packet.index, cx.now.wall)
        {
            // The stream's own window still protects it, and speech matters more.
            Err(DropReason::MarksFull | DropReason::Overloaded) => false,
            taken => taken?,
        };
        self.history.record(&cx.marks, packet, cx.now.wall);
        Ok(is_newest)
    }

    #[inline]
    pub fn record(&mut self, header: &RtpHeader, index: PacketIndex, now: Duration) {
        self.state.commit(index);
        let quality = &mut self.quality;
        let gap = now.saturating_sub(self.last_heard);
        if quality.packets == 0 {
            quality.expected_offset = -(index.get() as i64);
        } else if gap < BURST_GAP {
            let ticks = header.timestamp.wrapping_sub(quality.last_timestamp) as i32;
            let expected = ticks as f32 / usual_clock_rate(header.payload_type) as f32;
            // RFC 3550 §6.4.1.
            quality.jitter_secs +=
                ((gap.as_secs_f32() - expected).abs() - quality.jitter_secs) / 16.0;
        }
        quality.packets += 1;
        quality.last_timestamp = header.timestamp;
        self.last_heard = now;
        self.expects_restart = false;
    }

    fn status(&self, ssrc: Ssrc, now: Duration) -> StreamStatus {
        let highest = self.state.highest().unwrap_or(PacketIndex::new(0, 0));
        let expected = (highest.get() + 1).saturating_add_signed(self.quality.expected_offset);
        StreamStatus {
            ssrc,
            key_id: self.key.as_ref().and_then(|key| key.derivation.key_id),
            roc: highest.roc(),
            seq: highest.seq(),
            packets: self.quality.packets,
            lost: expected.saturating_sub(self.quality.packets),
            jitter_ms: self.quality.jitter_secs * 1000.0,
            idle_ms: now.saturating_sub(self.last_heard).as_millis() as u64,
        }
    }
}

/// The RTP clock in hertz, where signalling has not given it: that of telephony for the static
/// payload types, and that of AMR-WB for the others.
pub(crate) fn usual_clock_rate(payload_type: u8) -> u32 {
    if payload_type < 96 { 8_000 } else { 16_000 }
}
