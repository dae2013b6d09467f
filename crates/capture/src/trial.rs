//! Finds the key and framing of a packet by trying them.
//!
//! What opened a stream's last packet comes first, and then what opened another copy of it. Then
//! come the keys that an MKI could name, with their usual crypto sessions, and the gateways' keys.
//! A wide search adds other crypto sessions and other ROCs. A budget keeps the work in proportion
//! to the size of the capture.

use mcx_keys::{CsId, KeyId};
use mcx_srtp::{Framing, Mki, PacketIndex, SrtcpFields, SrtpFields, Suite};

use crate::Keys;
use crate::keys::Derivation;
use crate::report::{Failure, Kind};

/// The highest ROC that is tried for a stream that does not carry it. That is nearly four days of
/// speech at 50 packets a second.
const MAX_ROC: u32 = 255;
const MAX_CS_ID: u8 = 15;

/// The budget counts trials of a short packet. It starts full.
const FULL_BUDGET: usize = 2_000_000;
const BUDGET_PER_PACKET: usize = 100;
const SHORT_PACKET: usize = 256;

/// A master key and a framing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Recipe {
    pub derivation: Derivation,
    pub mki_len: usize,
}

/// A packet that was decrypted, with the key and framing that fitted.
pub(crate) struct Opened {
    pub recipe: Recipe,
    pub plain: Vec<u8>,
    /// For SRTP.
    pub index: Option<PacketIndex>,
    pub carried_roc: bool,
    /// False for SRTCP with E=0.
    pub encrypted: bool,
}

/// What has opened another copy of the same stream.
#[derive(Clone, Copy)]
pub(crate) struct Hint {
    pub recipe: Recipe,
    pub index: Option<PacketIndex>,
}

/// A packet, and what its stream's earlier packets suggest.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub kind: Kind,
    pub packet: &'a [u8],
    pub last_recipe: Option<Recipe>,
    pub last_index: Option<PacketIndex>,
    pub hint: Option<Hint>,
    pub search_widely: bool,
}

/// A key that a packet may be naming, if its trailer is read as having this MKI.
struct NamedKey {
    /// The key's index in [`Keys`].
    key: usize,
    mki: Mki,
}

/// How widely to search for a packet's key.
#[derive(Clone, Copy, PartialEq)]
enum Search {
    Usual,
    CsIds,
    Rocs,
}

/// Tries keys and framings on packets, within a budget of trials.
pub(crate) struct KeyFinder {
    pub keys: Keys,
    budget: usize,
}

impl KeyFinder {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            budget: FULL_BUDGET,
        }
    }

    pub fn open(&mut self, subject: Subject) -> Result<Opened, Failure> {
        self.budget = FULL_BUDGET.min(self.budget + BUDGET_PER_PACKET);
        if let Some(opened) = subject
            .last_recipe
            .and_then(|recipe| self.attempt(subject, recipe, Search::Usual))
        {
            return Ok(opened);
        }
        if let Some(Hint { recipe, index }) = subject.hint {
            let copy = Subject {
                last_index: index,
                ..subject
            };
            if let Some(opened) = self.attempt(copy, recipe, Search::Usual) {
                return Ok(opened);
            }
        }
        let searches = [Search::Usual, Search::CsIds, Search::Rocs];
        for &search in &searches[..if subject.search_widely { 3 } else { 1 }] {
            // Half is kept for the usual cases, so that hopeless streams cannot starve the rest.
            let reserve = if search == Search::Usual {
                0
            } else {
                FULL_BUDGET / 2
            };
            for recipe in self.recipes(subject, search) {
                if self.budget <= reserve {
                    return Err(Failure::SearchLimit);
                }
                if let Some(opened) = self.attempt(subject, recipe, search) {
                    return Ok(opened);
                }
            }
        }
        Err(self.failure(subject))
    }

    fn recipes(&mut self, subject: Subject, search: Search) -> Vec<Recipe> {
        let mut recipes = Vec::new();
        for NamedKey { key, mki } in self.named_keys(subject) {
            let cs_ids = match search {
                Search::CsIds => (0..=MAX_CS_ID).map(CsId).collect(),
                _ => self.keys.keys[key].usual_cs_ids(),
            };
            for csb_id in self.csb_ids(key, mki) {
                recipes.extend(cs_ids.iter().map(|&cs_id| Recipe {
                    derivation: Derivation::Mikey { key, cs_id, csb_id },
                    mki_len: mki.as_bytes().len(),
                }));
            }
        }
        if search != Search::CsIds {
            for derivation in (0..self.keys.gateways.len()).map(Derivation::Gateway) {
                recipes.extend([0, 4, 8].map(|mki_len| Recipe {
                    derivation,
                    mki_len,
                }));
            }
        }
        recipes
    }

    /// The keys whose id stands where some framing has the MKI.
    fn named_keys(&self, subject: Subject) -> Vec<NamedKey> {
        let mki = |(mki_len, roc_rate)| match subject.kind {
            Kind::Rtp => srtp_fields(subject.packet, Suite::Aes128Gcm, mki_len, roc_rate)
                .map(|fields| fields.mki),
            Kind::Rtcp if roc_rate == 0 => {
                SrtcpFields::parse(subject.packet, Suite::Aes128Gcm, mki_len)
                    .ok()
                    .map(|fields| fields.mki)
            }
            Kind::Rtcp => None,
        };
        let mkis = [(8, 1), (8, 0), (4, 1), (4, 0)].into_iter().filter_map(mki);
        mkis.flat_map(|mki| {
            let keys = mki
                .key_id()
                .map(|id| self.keys.with_id(KeyId::from_bytes(id)));
            keys.into_iter()
                .flatten()
                .map(move |key| NamedKey { key, mki })
        })
        .collect()
    }

    /// A GMK gives each talker a master key, and a 4-byte MKI does not say whose it is.
    fn csb_ids(&mut self, key: usize, mki: Mki) -> Vec<KeyId> {
        let id = self.keys.keys[key].id;
        let is_gmk = self.keys.keys[key].is_gmk();
        match mki.guk_id() {
            Some(guk_id) if is_gmk => vec![KeyId::from_bytes(guk_id)],
            None if is_gmk => self.keys.talkers(key).keys().copied().chain([id]).collect(),
            _ => vec![id],
        }
    }

    fn attempt(&mut self, subject: Subject, recipe: Recipe, search: Search) -> Option<Opened> {
        let suite = self.keys.suite(recipe.derivation);
        let session = self.keys.session(recipe.derivation);
        let cost = 1 + subject.packet.len() / SHORT_PACKET;
        // A failed trial leaves the packet as it was.
        let mut plain = subject.packet.to_vec();
        if subject.kind == Kind::Rtcp {
            self.budget = self.budget.saturating_sub(cost);
            let fields = SrtcpFields::parse(&plain, suite, recipe.mki_len).ok();
            let fields =
                fields.filter(|fields| self.keys.is_named(recipe.derivation, fields.mki))?;
            let len = session.srtcp.open(&mut plain, &fields).ok()?;
            plain.truncate(len);
            return Some(Opened {
                recipe,
                plain,
                index: None,
                carried_roc: false,
                encrypted: fields.encrypted,
            });
        }
        // Whatever RCC's rate, a packet either carries the ROC or does not (RFC 4771 §2).
        let framings =
            [1, 0].map(|roc_rate| srtp_fields(subject.packet, suite, recipe.mki_len, roc_rate));
        for fields in framings
            .into_iter()
            .flatten()
            .filter(|fields| self.keys.is_named(recipe.derivation, fields.mki))
        {
            for index in indexes(&fields, subject.last_index, search) {
                self.budget = self.budget.saturating_sub(cost);
                if let Ok(len) = session.srtp.open(&mut plain, &fields, index) {
                    plain.truncate(len);
                    return Some(Opened {
                        recipe,
                        plain,
                        index: Some(index),
                        carried_roc: fields.roc.is_some(),
                        encrypted: true,
                    });
                }
            }
        }
        None
    }

    fn failure(&self, subject: Subject) -> Failure {
        let Some(&NamedKey { key, mki }) = self.named_keys(subject).first() else {
            return Failure::NoKeyFits;
        };
        let opened_before = matches!(subject.last_recipe, Some(Recipe { derivation: Derivation::Mikey { key: last, .. }, .. }) if last == key);
        // Eight bytes are an id and a GUK-ID, or an id and a ROC. A ROC is a small number.
        let names_talker = mki.guk_id().is_some_and(|id| !id.starts_with(&[0, 0]));
        let key_id = self.keys.keys[key].id;
        let is_gmk = self.keys.keys[key].is_gmk();
        if opened_before {
            Failure::Damaged { key_id }
        } else if is_gmk && !names_talker {
            Failure::UnknownTalker { key_id }
        } else {
            Failure::WrongKey { key_id }
        }
    }
}

fn srtp_fields(packet: &[u8], suite: Suite, mki_len: usize, roc_rate: u16) -> Option<SrtpFields> {
    SrtpFields::parse(packet, Framing::new(suite, mki_len, roc_rate).ok()?).ok()
}

fn indexes(
    fields: &SrtpFields,
    last_index: Option<PacketIndex>,
    search: Search,
) -> impl Iterator<Item = PacketIndex> {
    let seq = fields.header.seq;
    let expected = last_index.and_then(|last_index| last_index.nearest(seq).ok());
    let rocs = match (fields.roc, search) {
        (Some(roc), _) => roc..=roc,
        (None, Search::Rocs) => 0..=MAX_ROC,
        (None, _) => {
            let roc = expected.map_or(0, PacketIndex::roc);
            roc..=roc
        }
    };
    rocs.map(move |roc| PacketIndex::new(roc, seq))
}
