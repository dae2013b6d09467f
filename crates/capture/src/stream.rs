//! What is known of one SSRC between two addresses.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mcx_keys::KeyId;
use mcx_srtp::{PacketIndex, RtpHeader, Ssrc, is_rtcp};

use crate::Keys;
use crate::datagram::Datagram;
use crate::keys::Derivation;
use crate::reception::Reception;
use crate::report::{Failure, Kind, Problem, Protection, StreamReport, Time};
use crate::trial::{Hint, KeyFinder, Opened, Recipe, Subject};

/// The most keys, and the most reasons for failure, that are told apart in one stream.
const MAX_LISTED: usize = 32;
/// DNS, DHCP, NTP, NetBIOS, SNMP, IKE and syslog, a quarter of whose packets may begin as RTP does.
const SERVICE_PORTS: [u16; 10] = [53, 67, 68, 123, 137, 138, 161, 162, 500, 514];
/// The furthest that a sequence number may move from one packet to the next in a row of them.
const MAX_STEP: u16 = 16;

/// What tells one stream from another: its kind, its addresses and its SSRC.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StreamId {
    pub kind: Kind,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ssrc: Ssrc,
}

impl StreamId {
    pub fn origin(self) -> Origin {
        Origin {
            kind: self.kind,
            from: self.from,
            ssrc: self.ssrc,
        }
    }

    /// `None` if the datagram looks like neither RTP nor RTCP.
    pub fn of(datagram: &Datagram) -> Option<Self> {
        let ports = [datagram.from.port(), datagram.to.port()];
        if ports.iter().any(|port| SERVICE_PORTS.contains(port)) {
            return None;
        }
        let (kind, ssrc) = match is_rtcp(datagram.payload) {
            true => (Kind::Rtcp, Ssrc::of_rtcp(datagram.payload).ok()?),
            false => (Kind::Rtp, RtpHeader::parse(datagram.payload).ok()?.ssrc),
        };
        Some(Self {
            kind,
            from: datagram.from,
            to: datagram.to,
            ssrc,
        })
    }
}

/// What the copies of a stream share, when a relay sends it to several receivers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub kind: Kind,
    pub from: SocketAddr,
    pub ssrc: Ssrc,
}

/// What could be read of one packet.
pub(crate) enum Content {
    Decrypted(Vec<u8>),
    ClearRtcp,
    Unreadable,
}

/// What has been learnt of one stream: its counts, the keys that fit, and its failures.
#[derive(Default)]
pub(crate) struct Stream {
    first_frame: u64,
    first: Duration,
    last: Duration,
    packets: u64,
    opened: u64,
    clear: u64,
    uses: Vec<KeyUse>,
    last_recipe: Option<Recipe>,
    last_index: Option<PacketIndex>,
    failures: BTreeMap<Failure, u64>,
    failures_in_a_row: u64,
    /// The header of the last RTP packet.
    last_header: Option<RtpHeader>,
    /// Beyond its first bytes too, it has looked as RTP or RTCP does.
    is_plausible: bool,
    trailer: Trailer,
    reception: Reception,
}

/// The packets that one recipe opened.
struct KeyUse {
    recipe: Recipe,
    packets: u64,
    unencrypted: u64,
    first_roc: Option<u32>,
    carried_roc: u64,
    /// The greatest common divisor of the sequence numbers that carried the ROC.
    roc_rate: u16,
}

impl Stream {
    pub fn new(first_frame: u64, first: Duration) -> Self {
        Self {
            first_frame,
            first,
            ..Self::default()
        }
    }

    pub fn receive(
        &mut self,
        kind: Kind,
        datagram: &Datagram,
        time: Duration,
        finder: &mut KeyFinder,
        hint: Option<Hint>,
    ) -> Content {
        let packet = datagram.payload;
        self.is_plausible |= self.follows_protocol(kind, datagram);
        (self.packets, self.last) = (self.packets + 1, time);
        let is_clear =
            || kind == Kind::Rtcp && mcx_floor::packets(packet).all(|packet| packet.is_ok());
        let result = if datagram.cut {
            Err(Failure::Cut)
        } else {
            finder.open(Subject {
                kind,
                packet,
                last_recipe: self.last_recipe,
                last_index: self.last_index,
                hint,
                search_widely: (self.failures_in_a_row + 1).is_power_of_two(),
            })
        };
        // The header of a packet that fails under a proven key may be anybody's.
        if kind == Kind::Rtp
            && !matches!(result, Err(Failure::Damaged { .. }))
            && let Ok(header) = RtpHeader::parse(packet)
        {
            self.reception.record(&header, packet[1] & 0x80 != 0, time);
        }
        self.failures_in_a_row = if result.is_ok() {
            0
        } else {
            self.failures_in_a_row + 1
        };
        match result {
            Ok(opened) => {
                self.record_success(&opened);
                Content::Decrypted(opened.plain)
            }
            Err(_) if !datagram.cut && is_clear() => {
                self.clear += 1;
                Content::ClearRtcp
            }
            Err(failure) => {
                self.record_failure(failure, packet);
                Content::Unreadable
            }
        }
    }

    /// RTP counts its packets (RFC 3550 A.1), and RTCP states a length that fits.
    fn follows_protocol(&mut self, kind: Kind, datagram: &Datagram) -> bool {
        let packet = datagram.payload;
        if kind == Kind::Rtcp {
            let words = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
            return datagram.cut || (words > 0 && 4 * (words + 1) <= packet.len());
        }
        let header = RtpHeader::parse(packet).ok();
        let before = std::mem::replace(&mut self.last_header, header);
        before.zip(header).is_some_and(|(before, header)| {
            before.payload_type == header.payload_type
                && (1..=MAX_STEP).contains(&header.seq.wrapping_sub(before.seq))
        })
    }

    /// What opened the last packet that opened.
    pub fn hint(&self) -> Option<Hint> {
        Some(Hint {
            recipe: self.last_recipe?,
            index: self.last_index,
        })
    }

    pub fn packets(&self) -> u64 {
        self.packets
    }

    fn record_success(&mut self, opened: &Opened) {
        let recipe = opened.recipe;
        self.opened += 1;
        self.last_recipe = Some(recipe);
        self.last_index = opened.index;
        if self.uses.len() < MAX_LISTED && self.uses.iter().all(|other| other.recipe != recipe) {
            let first_roc = opened.index.map(PacketIndex::roc);
            self.uses.push(KeyUse {
                recipe,
                packets: 0,
                unencrypted: 0,
                first_roc,
                carried_roc: 0,
                roc_rate: 0,
            });
        }
        let Some(used) = self.uses.iter_mut().find(|other| other.recipe == recipe) else {
            return;
        };
        used.packets += 1;
        used.unencrypted += u64::from(!opened.encrypted);
        if opened.carried_roc
            && let Some(index) = opened.index
        {
            used.carried_roc += 1;
            used.roc_rate = gcd(used.roc_rate, index.seq());
        }
    }

    fn record_failure(&mut self, failure: Failure, packet: &[u8]) {
        if failure == Failure::NoKeyFits {
            self.trailer.record(packet);
        }
        let listed = self.failures.len() < MAX_LISTED || self.failures.contains_key(&failure);
        *self
            .failures
            .entry(if listed { failure } else { Failure::NoKeyFits })
            .or_default() += 1;
    }

    /// Whose key opened the last packet that opened.
    pub fn last_user(&self, keys: &mut Keys) -> Option<String> {
        keys.user_of(self.last_recipe?.derivation)
    }

    /// Other protocols may begin as RTP does. A stream is taken for one of them if it names no key,
    /// and is a single packet or does not behave as RTP or RTCP.
    pub fn is_stray(&self) -> bool {
        self.failures.get(&Failure::NoKeyFits) == Some(&self.packets)
            && (self.packets == 1 || !self.is_plausible)
    }

    pub fn report(&self, id: StreamId, keys: &mut Keys) -> StreamReport {
        let problem = |(&failure, &packets)| {
            let failure = match (failure, self.trailer.key_id()) {
                (Failure::NoKeyFits, Some(key_id)) => Failure::MissingKey { key_id },
                _ => failure,
            };
            Problem {
                failure,
                packets,
                diagnosis: failure.to_string(),
            }
        };
        StreamReport {
            kind: id.kind,
            from: id.from,
            to: id.to,
            ssrc: id.ssrc.to_string(),
            first_frame: self.first_frame,
            first: Time(self.first),
            last: Time(self.last),
            packets: self.packets,
            opened: self.opened,
            clear: self.clear,
            keys: self.uses.iter().map(|used| used.report(keys)).collect(),
            quality: self.reception.quality(),
            problems: self.failures.iter().map(problem).collect(),
        }
    }
}

impl KeyUse {
    fn report(&self, keys: &mut Keys) -> Protection {
        let roc_rate = match self.carried_roc {
            0 => 0,
            all if all == self.packets => 1,
            _ => self.roc_rate.max(2),
        };
        let mut protection = Protection {
            suite: keys.suite(self.recipe.derivation),
            mki_length: self.recipe.mki_len,
            roc_rate: self.first_roc.map(|_| roc_rate),
            first_roc: self.first_roc,
            packets: self.packets,
            unencrypted: self.unencrypted,
            gateway: None,
            key_type: None,
            key_id: None,
            cs_id: None,
            guk_id: None,
            user: keys.user_of(self.recipe.derivation),
        };
        match self.recipe.derivation {
            Derivation::Gateway(at) => protection.gateway = Some(at + 1),
            Derivation::Mikey {
                key: at,
                cs_id,
                csb_id,
            } => {
                let key = &keys.keys[at];
                (protection.key_type, protection.key_id) = (key.id.key_type(), Some(key.id));
                protection.cs_id = Some(cs_id);
                protection.guk_id = key.is_gmk().then_some(csb_id);
            }
        }
        protection
    }
}

fn gcd(a: u16, b: u16) -> u16 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Guesses the key id of packets that no key fits. A tag differs from packet to packet, while the
/// MKI behind it stays the same.
#[derive(Default)]
struct Trailer {
    /// The last four words of the packet before.
    words: [[u8; 4]; 4],
    repeats: [u64; 4],
    packets: u64,
}

impl Trailer {
    fn record(&mut self, packet: &[u8]) {
        let Some(&words) = packet
            .as_rchunks()
            .1
            .last_chunk()
            .filter(|&&words| words != self.words)
        else {
            return;
        };
        for (at, repeats) in self.repeats.iter_mut().enumerate() {
            *repeats += u64::from(self.packets > 0 && words[at] == self.words[at]);
        }
        (self.words, self.packets) = (words, self.packets + 1);
    }

    fn key_id(&self) -> Option<KeyId> {
        let at = self
            .repeats
            .iter()
            .position(|&repeats| repeats > 0 && 2 * repeats >= self.packets)?;
        let id = KeyId::from_bytes(self.words[at]);
        // MKI and ROC are three words at most, and a small last word is a ROC.
        let is_roc = at == 3 && id.0 <= 0xffff;
        (at > 0 && !is_roc && id.key_type().is_some()).then_some(id)
    }
}
