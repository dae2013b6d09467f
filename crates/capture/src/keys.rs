//! The keys and user names to try, and the session keys that are derived from them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use mcx_keys::{CsId, KeyId, KeyType, Rand, Tgk};
use mcx_srtp::{MasterKey, Mki, SrtcpKey, SrtpKey, Suite};

/// The most users that are learnt from floor messages. Further ones are ignored.
const MAX_LEARNT_USERS: usize = 20_000;
/// When so many session keys are held, they are all dropped and derived again as needed.
const MAX_SESSIONS: usize = 20_000;

/// A key that MIKEY distributes, from which master keys are derived.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Key {
    pub id: KeyId,
    pub key: Tgk,
    pub rand: Rand,
    /// Needed only for a crypto session id above 15.
    pub cs_id: Option<CsId>,
    /// Whose key it is, for the report.
    pub user: Option<String>,
}

impl Key {
    pub fn new(id: KeyId, key: Tgk, rand: Rand) -> Self {
        Self {
            id,
            key,
            rand,
            cs_id: None,
            user: None,
        }
    }

    pub(crate) fn is_gmk(&self) -> bool {
        self.id.key_type() == Some(KeyType::Gmk)
    }

    /// The crypto session ids of TS 33.180 table E.1.3-1, unless one was given.
    pub(crate) fn usual_cs_ids(&self) -> Vec<CsId> {
        match (self.cs_id, self.id.key_type()) {
            (Some(cs_id), _) => vec![cs_id],
            (_, Some(KeyType::Gmk)) => vec![CsId::GROUP],
            (_, Some(KeyType::Pck)) => vec![CsId::PRIVATE_INITIATOR, CsId::PRIVATE_RECEIVER],
            _ => vec![CsId::CSK, CsId::MUSIK],
        }
    }
}

/// The keys and user names with which to try to decrypt a capture.
#[derive(Default)]
pub struct Keys {
    pub(crate) keys: Vec<Key>,
    pub(crate) gateways: Vec<MasterKey>,
    /// Two different keys may have one id.
    by_id: HashMap<KeyId, Vec<usize>>,
    users: Vec<Rc<str>>,
    known_users: HashSet<Rc<str>>,
    /// The possible talkers under each GMK in use, by the GMK's index in `keys`.
    talkers: HashMap<usize, Talkers>,
    sessions: HashMap<Derivation, Rc<Session>>,
}

/// Finds a user by the GUK-ID that it has under one GMK.
#[derive(Default)]
struct Talkers {
    /// How many of the known users have been entered.
    entered: usize,
    /// Indexes into the list of users.
    by_guk_id: BTreeMap<KeyId, usize>,
}

/// Names one master key, by its index in [`Keys`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Derivation {
    Mikey {
        key: usize,
        cs_id: CsId,
        csb_id: KeyId,
    },
    Gateway(usize),
}

/// The SRTP and SRTCP session keys of one master key.
pub(crate) struct Session {
    pub srtp: SrtpKey,
    pub srtcp: SrtcpKey,
}

impl Keys {
    pub fn add_key(&mut self, key: Key) {
        key.user.iter().for_each(|user| self.add_user(user));
        self.by_id.entry(key.id).or_default().push(self.keys.len());
        self.keys.push(key);
    }

    /// A user who may be talking. Under a 4-byte MKI a talker's key cannot be derived without it.
    pub fn add_user(&mut self, uri: &str) {
        if !self.known_users.contains(uri) {
            let uri: Rc<str> = uri.into();
            self.known_users.insert(uri.clone());
            self.users.push(uri);
        }
    }

    /// The users given so far.
    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.users.iter().map(|user| &**user)
    }

    pub(crate) fn learn_user(&mut self, uri: &str) {
        if self.users.len() < MAX_LEARNT_USERS {
            self.add_user(uri);
        }
    }

    pub(crate) fn with_id(&self, id: KeyId) -> Vec<usize> {
        self.by_id.get(&id).cloned().unwrap_or_default()
    }

    /// The users' indexes by their GUK-IDs under the GMK at `key`.
    pub(crate) fn talkers(&mut self, key: usize) -> &BTreeMap<KeyId, usize> {
        let gmk = &self.keys[key];
        let talkers = self.talkers.entry(key).or_default();
        for (at, user) in self.users.iter().enumerate().skip(talkers.entered) {
            talkers
                .by_guk_id
                .insert(mcx_keys::guk_id(&gmk.key, gmk.id, user), at);
        }
        talkers.entered = self.users.len();
        &talkers.by_guk_id
    }

    /// The talker under a GMK, and otherwise the key's owner.
    pub(crate) fn user_of(&mut self, derivation: Derivation) -> Option<String> {
        let Derivation::Mikey { key, csb_id, .. } = derivation else {
            return None;
        };
        if !self.keys[key].is_gmk() {
            return self.keys[key].user.clone();
        }
        let at = *self.talkers(key).get(&csb_id)?;
        Some(self.users[at].to_string())
    }

    /// No tag covers the MKI, so a packet would also open with a wrong one, or with its ROC
    /// mistaken for a part of it. A gateway's MKI is its own affair.
    pub(crate) fn is_named(&self, derivation: Derivation, mki: Mki) -> bool {
        let Derivation::Mikey { key, csb_id, .. } = derivation else {
            return true;
        };
        let full = Mki::long(self.keys[key].id.to_bytes(), csb_id.to_bytes());
        full.as_bytes().starts_with(mki.as_bytes())
    }

    pub(crate) fn suite(&self, derivation: Derivation) -> Suite {
        match derivation {
            Derivation::Mikey { .. } => Suite::Aes128Gcm,
            Derivation::Gateway(at) => self.gateways[at].suite(),
        }
    }

    pub(crate) fn session(&mut self, derivation: Derivation) -> Rc<Session> {
        if let Some(session) = self.sessions.get(&derivation) {
            return session.clone();
        }
        let master = match derivation {
            Derivation::Mikey { key, cs_id, csb_id } => {
                let Key { key, rand, .. } = &self.keys[key];
                let derived = mcx_keys::master_keys(key, cs_id, csb_id, rand);
                MasterKey::aes_128_gcm(&derived.key, &derived.salt)
            }
            Derivation::Gateway(at) => self.gateways[at].clone(),
        };
        if self.sessions.len() == MAX_SESSIONS {
            self.sessions.clear();
        }
        let session = Rc::new(Session {
            srtp: SrtpKey::new(&master),
            srtcp: SrtcpKey::new(&master),
        });
        self.sessions.insert(derivation, session.clone());
        session
    }
}
