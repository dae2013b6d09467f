//! The marks: a table that records which packet indexes of each stream have been used.
//!
//! Each record is a sliding window like SRTP's replay window (RFC 3711 §3.3.2): it accepts an
//! index only once. For received packets that refuses replays. For packets that the relay
//! protects, it keeps a key stream from being used twice.
//!
//! The table is shared by all workers and lies in shared memory, so its records outlive a leg, a
//! call, an upgrade and a killed process, at the price of a plain memory write. It holds no secrets.
//!
//! A record fills one cache line:
//!
//! ```text
//! | id | highest index + 1 | holder, second of last use | 5 window words |
//! ```
//!
//! A window word has the number of a block of 16 indexes and a bit for each of them, so that one
//! compare-and-swap settles an index.

mod notes;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use mcx_link::{DropReason, UnixMillis, UsedIndexes};
use sha2::{Digest, Sha256};

const SLOT_WORDS: usize = 8;
const BUCKET_SLOTS: usize = 16;
const BUCKET_WORDS: usize = BUCKET_SLOTS * SLOT_WORDS;

// The words of a slot.
const ID: usize = 0;
/// One more than the highest index.
const NEXT: usize = 1;
/// The holder, for whom the relay last protected a packet (0 for nobody),
/// in the high half, and the second of the last use in the low.
const USE: usize = 2;
const WINDOW: usize = 3;
const WINDOW_WORDS: u64 = (SLOT_WORDS - WINDOW) as u64;
const BLOCK: u64 = 16;

/// How long a record must have been unused before a full bucket may give its slot away.
const KEEP_RECEIVED_SECS: u32 = 60;
const KEEP_PROTECTED_SECS: u32 = 24 * 3600;

/// How long an SSRC under a key stays with the talker that it was last protected for.
const HOLD_SECS: u32 = 60;

/// More than the time between two exports.
const IMPORT_AGE_MS: u64 = 10_000;

/// Zeroed words, or those that an earlier process left.
pub trait MarkMemory: Send + Sync {
    fn words(&self) -> &[AtomicU64];

    /// Comes just before each change to a record, with the position of its first word.
    fn note_change(&self, _word: usize) {}
}

impl MarkMemory for Vec<AtomicU64> {
    fn words(&self) -> &[AtomicU64] {
        self
    }
}

/// The table of used-index records. Clones share it.
#[derive(Clone)]
pub struct Marks {
    memory: Arc<dyn MarkMemory>,
    /// Keeps members from choosing SSRCs that fill somebody else's bucket.
    salt: u128,
    /// Set while a record is being added to a bucket. Nobody waits for long: see [`Marks::open`].
    adding: Arc<[AtomicBool]>,
}

/// The name of a record: a hash of what it is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RecordId(u64);

impl RecordId {
    /// The same in every relay, and in every release.
    pub fn new(parts: &[&[u8]]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update((part.len() as u32).to_be_bytes());
            hash.update(part);
        }
        Self(u64::from_be_bytes(*hash.finalize().first_chunk().expect("32 bytes")).max(1))
    }

    pub fn child(self, part: &[u8]) -> Self {
        Self::new(&[&self.0.to_be_bytes(), part])
    }

    /// The id of what concerns both of two things.
    pub fn join(self, other: Self) -> Self {
        self.child(&other.0.to_be_bytes())
    }

    /// One of a numbered family of ids, without the cost of a hash. Number 0 is this id itself.
    pub fn variant(self, number: u64) -> Self {
        Self(
            self.0
                .wrapping_add(number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
                .max(1),
        )
    }

    /// Like [`holder`](Self::holder), but even and at least 4. That marks a record which guards no
    /// nonce, and so is not kept for long in a full table.
    pub fn owner(self) -> u32 {
        (self.0 as u32 & !1).max(4)
    }

    /// A short name for whoever this id stands for, as the holder of other records. It is odd.
    pub fn holder(self) -> u32 {
        self.0 as u32 | 1
    }
}

/// A record and where it was last seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub id: RecordId,
    at: usize,
}

impl From<RecordId> for Record {
    fn from(id: RecordId) -> Self {
        Self { id, at: 0 }
    }
}

impl Marks {
    /// Bytes of memory for at least `capacity` records.
    pub fn memory_len(capacity: usize) -> usize {
        capacity.div_ceil(BUCKET_SLOTS).max(1) * BUCKET_WORDS * size_of::<u64>()
    }

    /// `memory` is `memory_len` long, and always comes with the same `salt`.
    pub fn new(memory: Arc<dyn MarkMemory>, salt: [u8; 16]) -> Self {
        Self {
            memory,
            salt: u128::from_be_bytes(salt),
            adding: (0..4096).map(|_| AtomicBool::new(false)).collect(),
        }
    }

    /// Marks that end with the process.
    pub fn in_memory(capacity: usize) -> Self {
        let words = (0..Self::memory_len(capacity) / size_of::<u64>()).map(|_| AtomicU64::new(0));
        Self::new(Arc::new(words.collect::<Vec<_>>()), [0; 16])
    }

    /// The records that packets have moved at or after `since`.
    pub fn export(&self, since: UnixMillis) -> Vec<UsedIndexes> {
        let slots = self.words().chunks(SLOT_WORDS);
        let moved = slots.filter(|slot| slot[USE].load(Relaxed) as u32 >= second(since).max(1));
        let used = |slot: &[AtomicU64]| {
            UsedIndexes(
                slot[ID].load(Acquire),
                slot[NEXT].load(Relaxed),
                last_use(slot, 0).0,
            )
        };
        moved.map(used).filter(|used| used.1 > 0).collect()
    }

    /// Takes every index up to another relay's record.
    pub fn import(
        &self,
        UsedIndexes(id, next, holder): UsedIndexes,
        now: UnixMillis,
    ) -> Result<(), DropReason> {
        // Dated back, or the record would be exported again.
        let then = now.saturating_sub(IMPORT_AGE_MS);
        let slot = self.open(&mut RecordId(id.max(1)).into(), then)?;
        let next = next.min(1 << 48);
        if slot[NEXT].fetch_max(next, Relaxed) >= next {
            return Ok(());
        }
        for block in ((next - 1) / BLOCK).saturating_sub(WINDOW_WORDS - 1)..=(next - 1) / BLOCK {
            let bits = (1 << (next - block * BLOCK).min(BLOCK)) - 1;
            let fill = |word: u64| {
                let kept = if word >> BLOCK == block { word } else { 0 };
                (word >> BLOCK <= block).then_some(block << BLOCK | bits | kept)
            };
            let _ = window_word(slot, block).fetch_update(Relaxed, Relaxed, fill);
        }
        let renew = |word: u64| {
            let holder = if holder == 0 {
                word >> 32
            } else {
                holder.into()
            };
            Some(holder << 32 | u64::from(second(then).max(word as u32)))
        };
        let _ = slot[USE].fetch_update(Relaxed, Relaxed, renew);
        Ok(())
    }

    /// The highest index that was taken, without adding a record.
    pub(super) fn highest(&self, id: RecordId) -> Option<u64> {
        self.slot(id)?[NEXT].load(Relaxed).checked_sub(1)
    }

    /// The holder of a record, if it has one.
    pub(super) fn holder(&self, id: RecordId) -> Option<u32> {
        let (holder, _) = last_use(self.slot(id)?, 0);
        (holder != 0).then_some(holder)
    }

    /// The memory in which a record was last seen.
    #[inline]
    pub(super) fn memory_of(&self, record: &Record) -> &[AtomicU64] {
        &self.words()[record.at..][..SLOT_WORDS]
    }

    /// As [`receive`](Self::receive), for a record that belongs to one call, and so to one worker.
    #[inline]
    pub(super) fn receive_in_call(
        &self,
        record: &mut Record,
        index: u64,
        now: UnixMillis,
    ) -> Result<bool, DropReason> {
        let slot = self.open(record, now)?;
        let is_newest = take_alone(slot, index)?;
        slot[USE].store(second(now).into(), Relaxed);
        Ok(is_newest)
    }

    /// Takes `index` in a record of one call that stays with its first `owner`.
    #[inline]
    pub(super) fn follow(
        &self,
        record: &mut Record,
        owner: u32,
        index: u64,
        now: UnixMillis,
    ) -> Result<(), DropReason> {
        let slot = self.open(record, now)?;
        let (holder, _) = last_use(slot, 0);
        if holder != 0 && holder != owner {
            return Err(DropReason::SsrcClash);
        }
        take_alone(slot, index)?;
        slot[USE].store(u64::from(owner) << 32 | u64::from(second(now)), Relaxed);
        Ok(())
    }

    /// A name for the time over which the table is sure to have lost nothing: the life of the
    /// shared memory that `boot_id` names.
    pub(super) fn boot(&self, boot_id: u128) -> RecordId {
        RecordId::new(&[b"boot", &self.salt.to_be_bytes(), &boot_id.to_be_bytes()])
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        self.memory.words()
    }

    fn slot(&self, id: RecordId) -> Option<&[AtomicU64]> {
        Some(&self.words()[self.find(id)?..][..SLOT_WORDS])
    }

    /// Takes `index` for a packet that authenticated, and says whether it is the highest so far.
    pub(super) fn receive(
        &self,
        record: &mut Record,
        index: u64,
        now: UnixMillis,
    ) -> Result<bool, DropReason> {
        let slot = self.open(record, now)?;
        let second = second(now);
        let newest = take(slot, index)?;
        if slot[USE].load(Relaxed) as u32 != second {
            let touched = |old: u64| Some(old >> 32 << 32 | u64::from(second));
            let _ = slot[USE].fetch_update(Relaxed, Relaxed, touched);
        }
        Ok(newest)
    }

    /// Takes `index` for protecting a packet of `holder`. Only `Ok` permits that.
    pub(super) fn protect(
        &self,
        record: &mut Record,
        index: u64,
        holder: u32,
        now: UnixMillis,
    ) -> Result<(), DropReason> {
        let slot = self.open(record, now)?;
        let second = second(now);
        let (last_holder, idle) = last_use(slot, second);
        if last_holder != 0 && last_holder != holder && idle < HOLD_SECS {
            return Err(DropReason::SsrcClash);
        }
        take(slot, index).map_err(|_| DropReason::IndexUsed)?;
        slot[USE].store(u64::from(holder) << 32 | u64::from(second), Relaxed);
        Ok(())
    }

    /// The record's slot, which is about to change. It is added if need be.
    #[inline]
    fn open(&self, record: &mut Record, now: UnixMillis) -> Result<&[AtomicU64], DropReason> {
        let words = self.words();
        if words[record.at + ID].load(Acquire) != record.id.0 {
            record.at = self.find_or_add(record.id, now)?;
        }
        self.memory.note_change(record.at);
        Ok(&words[record.at..][..SLOT_WORDS])
    }

    /// Two workers must not add one record twice, so the second gives way. After a short spin it
    /// goes without, rather than wait.
    #[cold]
    fn find_or_add(&self, id: RecordId, now: UnixMillis) -> Result<usize, DropReason> {
        let adding = &self.adding[self.bucket(id) / BUCKET_WORDS % self.adding.len()];
        if (0..1000).all(|_| adding.swap(true, Acquire)) {
            return Err(DropReason::Overloaded);
        }
        let found = self.find(id).or_else(|| self.add(id, second(now)));
        adding.store(false, Release);
        found.ok_or(DropReason::MarksFull)
    }

    fn bucket(&self, id: RecordId) -> usize {
        let scattered = (u128::from(id.0).wrapping_mul(self.salt | 1) >> 64) as u64 ^ id.0;
        (scattered % (self.words().len() / BUCKET_WORDS) as u64) as usize * BUCKET_WORDS
    }

    fn slots(&self, id: RecordId) -> impl Iterator<Item = (usize, &[AtomicU64])> {
        let start = self.bucket(id);
        let slots = self.words()[start..][..BUCKET_WORDS].chunks(SLOT_WORDS);
        (start..).step_by(SLOT_WORDS).zip(slots)
    }

    fn find(&self, id: RecordId) -> Option<usize> {
        self.slots(id)
            .find(|(_, slot)| slot[ID].load(Acquire) == id.0)
            .map(|(at, _)| at)
    }

    /// Uses an empty slot, else that of the idlest record that need not be kept.
    fn add(&self, id: RecordId, second: u32) -> Option<usize> {
        let expendable = |(at, slot): (usize, &[AtomicU64])| match last_use(slot, second) {
            _ if slot[ID].load(Relaxed) == 0 => Some((u32::MAX, at)),
            (holder, idle @ KEEP_RECEIVED_SECS..) if holder.is_multiple_of(2) => Some((idle, at)),
            (_, idle @ KEEP_PROTECTED_SECS..) => Some((idle, at)),
            _ => None,
        };
        let (_, at) = self.slots(id).filter_map(expendable).max()?;
        let slot = &self.words()[at..][..SLOT_WORDS];
        slot.iter().for_each(|word| word.store(0, Release));
        slot[USE].store(second.into(), Relaxed);
        slot[ID].store(id.0, Release);
        Some(at)
    }
}

fn second(now: UnixMillis) -> u32 {
    (now / 1000) as u32
}

/// The holder, and the seconds since the last use.
fn last_use(slot: &[AtomicU64], second: u32) -> (u32, u32) {
    let word = slot[USE].load(Relaxed);
    ((word >> 32) as u32, second.saturating_sub(word as u32))
}

fn window_word(slot: &[AtomicU64], block: u64) -> &AtomicU64 {
    &slot[WINDOW + (block % WINDOW_WORDS) as usize]
}

/// Succeeds at most once for each index, and for any new one up to 64 below the highest. Says
/// whether the index is the highest so far.
#[inline]
fn take(slot: &[AtomicU64], index: u64) -> Result<bool, DropReason> {
    let next = slot[NEXT].load(Relaxed);
    let word = window_word(slot, index / BLOCK);
    let mut old = word.load(Relaxed);
    while let Err(changed) =
        word.compare_exchange(old, with_index(old, next, index)?, Relaxed, Relaxed)
    {
        old = changed;
    }
    Ok(index >= next && slot[NEXT].fetch_max(index + 1, Relaxed) <= index)
}

/// The same without locked instructions, for a record that no other thread takes indexes in.
#[inline]
fn take_alone(slot: &[AtomicU64], index: u64) -> Result<bool, DropReason> {
    let next = slot[NEXT].load(Relaxed);
    let word = window_word(slot, index / BLOCK);
    word.store(with_index(word.load(Relaxed), next, index)?, Relaxed);
    slot[NEXT].store(next.max(index + 1), Relaxed);
    Ok(index >= next)
}

/// A window `word` with `index` taken, in a record whose highest index is one below `next`.
#[inline]
fn with_index(word: u64, next: u64, index: u64) -> Result<u64, DropReason> {
    let block = index / BLOCK;
    let bit = 1 << (index % BLOCK);
    if block + WINDOW_WORDS <= next.saturating_sub(1) / BLOCK {
        return Err(DropReason::TooOld);
    }
    match (word >> BLOCK).cmp(&block) {
        Ordering::Less => Ok(block << BLOCK | bit),
        Ordering::Equal if word & bit == 0 => Ok(word | bit),
        Ordering::Equal => Err(DropReason::Replayed),
        Ordering::Greater => Err(DropReason::TooOld),
    }
}
