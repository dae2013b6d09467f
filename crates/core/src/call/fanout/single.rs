//! One stream for a listener that cannot take an SSRC for each talker.

use std::time::Duration;

use mcx_srtp::Ssrc;

use super::own_stream::OwnStream;
use crate::call::legs::LegIndex;
use crate::context::{Context, Serial};
use crate::keys::Derivation;
use crate::marks::{Record, RecordId};

/// A talker keeps the stream from one of lower rank for this long after its last packet. That
/// spans the 160 ms between AMR's silence frames.
const HOLD_AGAINST_LOWER: Duration = Duration::from_millis(200);
/// The same against one of equal rank who began later.
const HOLD_AGAINST_EQUAL: Duration = Duration::from_millis(100);
/// Without a floor server, speech after such a pause is a new burst.
const BURST_ENDS: Duration = Duration::from_secs(1);
const MAX_BURSTS: usize = 32;

/// The bursts that are going on in a call, from which each single stream takes one.
#[derive(Default)]
pub(super) struct Bursts(Vec<Burst>);

#[derive(Clone, Copy)]
pub(super) struct Burst {
    /// Later bursts have higher ones.
    pub serial: Serial,
    leg: LegIndex,
    ssrc: Ssrc,
    rank: u16,
    last_heard: Duration,
    /// Its leg has since begun another SSRC, and has sent nothing more under this one.
    is_replaced: bool,
}

impl Bursts {
    /// Notes a packet of speech, and gives the burst that it belongs to. Behind a trunk, another
    /// SSRC is another talker.
    pub fn note(
        &mut self,
        cx: &mut Context,
        leg: LegIndex,
        is_trunk: bool,
        ssrc: Ssrc,
        rank: u16,
    ) -> Burst {
        let now = cx.now.monotonic;
        self.0.retain(|burst| now < burst.last_heard + BURST_ENDS);
        if let Some(burst) = self
            .0
            .iter_mut()
            .find(|burst| burst.leg == leg && burst.ssrc == ssrc)
        {
            burst.rank = rank;
            burst.last_heard = now;
            burst.is_replaced = false;
            return *burst;
        }
        for earlier in &mut self.0 {
            earlier.is_replaced |= earlier.leg == leg && !is_trunk;
        }
        let burst = Burst {
            serial: cx.serial(),
            leg,
            ssrc,
            rank,
            last_heard: now,
            is_replaced: false,
        };
        if self.0.len() < MAX_BURSTS {
            self.0.push(burst);
        }
        burst
    }

    /// Ends the bursts of one leg, or of all for `None`.
    pub fn end(&mut self, leg: Option<LegIndex>) {
        self.0
            .retain(|burst| leg.is_some_and(|leg| leg != burst.leg));
    }

    /// Whether `listener` is hearing a talker who goes before that of `burst`.
    pub fn outrank(&self, burst: Burst, listener: LegIndex) -> bool {
        self.0
            .iter()
            .filter(|other| other.leg != listener && !other.is_replaced)
            .any(|other| {
                let pause = burst.last_heard.saturating_sub(other.last_heard);
                if other.rank == burst.rank {
                    other.serial < burst.serial && pause < HOLD_AGAINST_EQUAL
                } else {
                    other.rank > burst.rank && pause < HOLD_AGAINST_LOWER
                }
            })
    }
}

/// The listener of a single stream, and the notes by which the stream outlives this process.
///
/// A stream is resumed only where the marks are known to have every index that it has used: on
/// the same host, before it reboots. Anywhere else a new SSRC is what keeps the nonces unique.
pub(super) struct SingleListener {
    pub leg: LegIndex,
    ssrc_note: RecordId,
    /// The stream that the notes are about, and the note of its newest packet.
    noted: Option<(Ssrc, Record)>,
}

impl SingleListener {
    pub fn new(leg: LegIndex, leg_record: RecordId) -> Self {
        Self {
            leg,
            ssrc_note: leg_record.child(b"single stream"),
            noted: None,
        }
    }

    pub fn position_note(&self) -> Option<&Record> {
        self.noted.as_ref().map(|(_, note)| note)
    }

    /// For a listener that may have lost its state, and could not follow a resumed stream.
    pub fn erase(&mut self, cx: &Context) {
        self.noted = None;
        cx.marks
            .write_note(&mut self.ssrc_note.into(), 0, cx.now.wall);
    }

    #[inline]
    pub fn save(&mut self, cx: &Context, stream: &OwnStream, key: Option<Derivation>) {
        let Some((seq, timestamp)) = stream.newest() else {
            return;
        };
        self.noted.take_if(|(ssrc, _)| *ssrc != stream.ssrc);
        let (_, note) = self.noted.get_or_insert_with(|| {
            cx.marks.write_note(
                &mut self.ssrc_note.into(),
                stream.ssrc.0.into(),
                cx.now.wall,
            );
            (stream.ssrc, position_note(cx, stream.ssrc, key).into())
        });
        cx.marks.write_note(
            note,
            u64::from(seq) << 32 | u64::from(timestamp),
            cx.now.wall,
        );
    }

    /// The stream that an earlier process was sending under `key`.
    pub fn resume(&self, cx: &Context, key: Option<Derivation>) -> Option<OwnStream> {
        let ssrc = Ssrc(cx.marks.read_note(self.ssrc_note, cx.now.wall)?.value as u32);
        let position = cx
            .marks
            .read_note(position_note(cx, ssrc, key), cx.now.wall)?;
        let highest = match key {
            Some(key) => cx.marks.highest(key.nonces(ssrc))?,
            None => position.value >> 32,
        };
        let sent_at = cx
            .now
            .monotonic
            .saturating_sub(Duration::from_secs(position.age_secs.into()));
        Some(OwnStream::resume(
            ssrc,
            highest + 1,
            Some((position.value as u32, sent_at)),
        ))
    }
}

fn position_note(cx: &Context, ssrc: Ssrc, key: Option<Derivation>) -> RecordId {
    let tag = key.map_or(0, |key| key.tag.0);
    cx.boot.child(&tag.to_be_bytes()).variant(ssrc.0.into())
}
