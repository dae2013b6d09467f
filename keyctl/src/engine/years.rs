//! Five years of rekeying and logging on, on a simulated clock and a real store.
//!
//! The scale is 1 to 5,000: two groups stand for 10,000, and 20 logons a day for 100,000.

use std::collections::{HashMap, HashSet};

use mcx_keys::{KeyId, KeyType, Tgk};
use mcx_link::{KeyTag, UnixMillis};

use crate::events::Actor;
use crate::model::{IndexRange, KeyChainName, KeyState, Origin, Secret, Uri};
use crate::plan::features::Features;
use crate::plan::keys::{self, IncomingKey};
use crate::plan::{Change, View, upkeep};
use crate::problem::{Cause, Problem};
use crate::settings::Settings;
use crate::state::{State, Write};
use crate::store::{IndexRequest, Store, record};
use crate::time::{DAY, HOUR, SECOND};

const SCALE: usize = 5000;
const GROUPS: u32 = 2;
const USERS: u32 = 20;
const DAYS: u32 = 5 * 365;
const START: UnixMillis = 1_900_000_000_000;

/// A sidecar without its threads. It commits once in a while, since each commit waits for the disk.
struct Sidecar {
    settings: Settings,
    features: Features,
    state: State,
    store: Store,
    now: UnixMillis,
    unstored: Change,
    unreserved: Vec<KeyTag>,
    _folder: tempfile::TempDir,
}

/// How much a sidecar holds.
#[derive(Debug)]
struct Size {
    records: usize,
    reservations: usize,
    bytes: usize,
}

impl Sidecar {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("keyctl.toml");
        let text = "link.socket = 'relay.sock'\nstore.path = 'state'\napi.token_file = 'token'";
        std::fs::write(&file, text).unwrap();
        let settings = Settings::load(&file).unwrap();
        Self {
            store: Store::open(&settings.store).unwrap(),
            state: State::new(60 * SECOND, None),
            settings,
            features: Features::default(),
            now: START,
            unstored: Change::default(),
            unreserved: Vec::new(),
            _folder: folder,
        }
    }

    fn view(&self) -> View<'_> {
        View {
            state: &self.state,
            settings: &self.settings,
            features: &self.features,
            now: self.now,
        }
    }

    fn apply(&mut self, mut change: Change) {
        for write in &change.writes {
            self.state.apply(write.clone());
        }
        self.state.take_changed_chains();
        change.events.clear();
        self.unstored.absorb(change);
    }

    fn take(&mut self, key: &IncomingKey) -> Result<KeyState, Problem> {
        let (change, _) = keys::take(self.view(), key, &Actor::schedule())?;
        self.apply(change);
        let record = keys::find(self.view(), key.id)?;
        let state = self.state.keys().state(record, self.now);
        let reserves = record.seals_rtcp() && state == KeyState::Active;
        let tag = record.tag;
        if reserves {
            self.unreserved.extend(tag);
        }
        Ok(state)
    }

    fn revoke(&mut self, id: KeyId) {
        let key = keys::find(self.view(), id).unwrap();
        self.apply(keys::revoke(self.view(), [key], &Actor::schedule()));
    }

    fn pass(&mut self, time: u64) {
        self.now += time;
        self.apply(upkeep::advance(self.view()));
        self.apply(upkeep::purge(self.view()));
    }

    /// Commits, and starts again from what the store then has.
    fn restart(&mut self) -> Size {
        let request = |key| IndexRequest {
            key,
            range: IndexRange::SPARE,
            len: 1,
            above: None,
            between_nodes: false,
        };
        // What has come and gone since the last commit is left out, which saves most of the time.
        let change = std::mem::take(&mut self.unstored);
        let forgotten: HashSet<_> = change.forget.iter().collect();
        let lasting = self
            .unreserved
            .drain(..)
            .filter(|tag| !forgotten.contains(tag));
        let requests: Vec<_> = lasting.map(request).collect();
        let stored = self.store.export().unwrap();
        let mut forget = change.forget.clone();
        forget.retain(|tag| stored.reserved.contains_key(tag));
        let mut latest = HashMap::new();
        for write in change.writes {
            let name = record::name(&write);
            if matches!(write, Write::Key(_, None)) && !stored.records.contains_key(&name) {
                latest.remove(&name);
            } else {
                latest.insert(name, write);
            }
        }
        let writes: Vec<_> = latest.into_values().collect();
        self.store.reserve(&requests).unwrap();
        self.store.commit(&writes, &forget).unwrap();
        let in_memory = self.state.keys().count();
        self.state = State::new(60 * SECOND, None);
        self.store
            .load(|write| drop(self.state.apply(write)))
            .unwrap();
        assert_eq!(self.state.keys().count(), in_memory);
        let image = self.store.export().unwrap();
        Size {
            records: image.records.len(),
            reservations: image.reserved.len(),
            bytes: image.records.values().map(|record| record.len()).sum(),
        }
    }
}

fn group(number: u32) -> Uri {
    format!("sip:group-{number}@example.org").parse().unwrap()
}

/// The key that its sender sends on `day`.
fn message(key_type: KeyType, sender: u32, day: u32) -> IncomingKey {
    let id = KeyId::new(key_type, day * USERS + sender);
    let secret = Secret {
        key: Tgk::new(u128::from(id.0).to_be_bytes()),
        rand: [9; 16].into(),
    };
    let mut key = IncomingKey::new(id, key_type, secret, Origin::Mikey);
    key.signed = Some(START + u64::from(day) * DAY);
    match key_type {
        KeyType::Csk => key.owner.uri = format!("sip:unit-{sender}@example.org").parse().ok(),
        _ => key.groups = vec![group(sender)],
    }
    key
}

#[test]
fn five_years_fill_nothing_and_revive_nothing() {
    let mut sidecar = Sidecar::new();
    let mut sizes = Vec::new();
    for day in 0..DAYS {
        let mut messages = vec![message(KeyType::Mkfc, 0, day)];
        messages.extend((0..GROUPS).map(|number| message(KeyType::Gmk, number, day)));
        messages.extend((0..USERS).map(|number| message(KeyType::Csk, number, day)));
        for key in &messages {
            assert_eq!(sidecar.take(key).unwrap(), KeyState::Active, "day {day}");
        }
        sidecar.pass(8 * HOUR);
        // Group 0 lets its keys be replaced, and group 1 revokes each one. Some users never log off.
        sidecar.revoke(message(KeyType::Gmk, 1, day).id);
        for user in 2..USERS {
            sidecar.revoke(message(KeyType::Csk, user, day).id);
        }
        sidecar.pass(16 * HOUR);
        if day % 365 == 364 {
            sizes.push(sidecar.restart());
        }
    }
    println!("at the end of each year: {sizes:?}");
    let (first, last) = (&sizes[0], &sizes[4]);
    // What grows is a tombstone for every 256 fingerprints, of group 1's GMKs and group 0's MKFCs.
    // Only an MKFC has a reservation, which stays as long as its tombstone.
    let further = (4 * 365_usize).div_ceil(256);
    assert!(last.records <= first.records + 2 * further);
    assert!(last.reservations <= first.reservations + further);
    assert!(last.records * SCALE < sidecar.settings.limits.keys / 4);
    let fingerprints = 2 * 4 * 365;
    assert!(last.bytes - first.bytes < 14 * fingerprints);
    assert!(last.bytes * SCALE < 320 << 20);

    for day in (0..DAYS - 1).step_by(7) {
        let mut revoked = message(KeyType::Gmk, 1, day);
        for origin in [Origin::Mikey, Origin::Provisioned] {
            revoked.origin = origin;
            revoked.signed = Some(sidecar.now);
            assert_eq!(sidecar.take(&revoked).unwrap_err().cause, Cause::KeyRevoked);
        }
        assert!(
            sidecar
                .take(&message(KeyType::Csk, 5, day.min(DAYS - 9)))
                .is_err()
        );
    }
    // Not even a group that has no key goes back to one that was replaced.
    sidecar.revoke(message(KeyType::Gmk, 0, DAYS - 1).id);
    for day in (0..DAYS - 1).step_by(97) {
        let replayed = sidecar.take(&message(KeyType::Gmk, 0, day));
        assert_eq!(replayed.unwrap(), KeyState::Expired);
    }
    let chain = sidecar
        .state
        .chain(&KeyChainName::Gmk(group(0)), sidecar.now);
    assert!(chain.unwrap().keys.is_empty());
    let next = sidecar.take(&message(KeyType::Gmk, 0, DAYS));
    assert_eq!(next.unwrap(), KeyState::Active);
}
