//! How a client protects its speech (SRTP) and its floor messages (SRTCP).
//!
//! Clients are as strict as RFC 3711 lets them be. They keep one replay window for each SSRC, and
//! a new key resets neither those windows nor their own counters (§3.3.1, §3.4).

use mcx_floor::Message;
use mcx_srtp::{
    Error, Framing, MasterKey, Mki, PacketIndex, ReplayWindow, RtpHeader, SrtcpFields, SrtcpIndex,
    SrtcpKey, SrtpFields, SrtpKey, Ssrc, Suite,
};

/// How many SSRCs a client remembers. The one that it met first makes room for a further one.
const SSRCS_KEPT: usize = 32;

/// A receiver's replay windows, one for each SSRC.
#[derive(Default)]
pub(crate) struct ReplayWindows(Vec<(Ssrc, ReplayWindow)>);

impl ReplayWindows {
    /// The highest index received with `ssrc`.
    pub fn highest(&self, ssrc: Ssrc) -> Option<u64> {
        let (_, window) = self.0.iter().find(|(known, _)| *known == ssrc)?;
        window.highest()
    }

    /// Records the index of an authentic packet, unless it is a replay or too old.
    pub fn accept(&mut self, ssrc: Ssrc, index: u64) -> Result<(), Error> {
        if let Some((_, window)) = self.0.iter_mut().find(|(known, _)| *known == ssrc) {
            window.check(index)?;
            window.commit(index);
            return Ok(());
        }
        if self.0.len() == SSRCS_KEPT {
            self.0.remove(0);
        }
        let mut window = ReplayWindow::default();
        window.commit(index);
        self.0.push((ssrc, window));
        Ok(())
    }
}

/// How one talker's speech is protected on one hop.
pub struct MediaKey(Option<Srtp>);

struct Srtp {
    key: SrtpKey,
    mki: Mki,
    framing: Framing,
}

/// A packet of speech that has been authenticated and decrypted in place.
pub(crate) struct Unprotected {
    /// Of the RTP packet, which now stands at the start of the buffer.
    pub len: usize,
    /// Plain RTP has none.
    pub index: Option<PacketIndex>,
}

impl MediaKey {
    /// Plain RTP.
    pub const CLEAR: Self = Self(None);

    /// A gateway's key, as from SDP: packets carry neither a key identifier (MKI) nor the rollover
    /// counter (ROC).
    pub fn gateway(master: &MasterKey) -> Self {
        Self::new(master, Mki::NONE, 0)
    }

    pub(crate) fn new(master: &MasterKey, mki: Mki, roc_rate: u16) -> Self {
        let framing = Framing::new(master.suite(), mki.as_bytes().len(), roc_rate)
            .expect("only GCM keys are given a ROC rate");
        let key = SrtpKey::new(master);
        Self(Some(Srtp { key, mki, framing }))
    }

    /// Protects the RTP packet in `buffer[..len]`, and returns its new length.
    pub(crate) fn protect(&self, buffer: &mut [u8], len: usize, index: PacketIndex) -> usize {
        let Some(Srtp { key, mki, framing }) = &self.0 else {
            return len;
        };
        key.seal(buffer, len, index, *mki, *framing)
            .expect("the packet is our own and the buffer has room")
    }

    /// Authenticates and decrypts `packet`, or returns `None` if it names another key.
    ///
    /// Where the packet does not carry its ROC, that is estimated from what `received` holds for
    /// its SSRC, and is 0 for a new one. The caller records the index.
    pub(crate) fn unprotect(
        &self,
        packet: &mut [u8],
        received: &ReplayWindows,
    ) -> Option<Result<Unprotected, Error>> {
        let Some(Srtp { key, mki, framing }) = &self.0 else {
            let len = packet.len();
            return Some(RtpHeader::parse(packet).map(|_| Unprotected { len, index: None }));
        };
        let fields = SrtpFields::parse(packet, *framing).ok()?;
        (fields.mki == *mki).then(|| {
            let RtpHeader { ssrc, seq, .. } = fields.header;
            let index = match fields.roc {
                Some(roc) => PacketIndex::new(roc, seq),
                None => match received.highest(ssrc) {
                    Some(highest) => PacketIndex::from_u64(highest)?.nearest(seq)?,
                    None => PacketIndex::new(0, seq),
                },
            };
            Ok(Unprotected {
                len: key.open(packet, &fields, index)?,
                index: Some(index),
            })
        })
    }
}

/// The SRTCP key that follows from a client-server key (CSK), or from a gateway's key.
pub(crate) struct FloorKey {
    key: SrtcpKey,
    mki: Mki,
}

impl FloorKey {
    pub fn new(master: &MasterKey, mki: Mki) -> Self {
        Self {
            key: SrtcpKey::new(master),
            mki,
        }
    }

    pub fn mki(&self) -> Mki {
        self.mki
    }
}

/// A client's SRTCP state for floor messages: its keys, its own index and its replay windows.
pub(crate) struct FloorContext {
    /// The newest last.
    keys: Vec<FloorKey>,
    sends_under: Mki,
    next_index: u32,
    received: ReplayWindows,
}

impl FloorContext {
    /// How many keys a client remembers, for packets that were on their way during a change.
    pub const KEYS_KEPT: usize = 32;

    pub fn new(key: FloorKey) -> Self {
        Self {
            sends_under: key.mki,
            keys: vec![key],
            next_index: 0,
            received: ReplayWindows::default(),
        }
    }

    /// Accepts messages under `key` too from now on.
    pub fn add_key(&mut self, key: FloorKey) {
        if self.keys.len() == Self::KEYS_KEPT {
            self.keys.remove(0);
        }
        self.keys.push(key);
    }

    /// Sends under a key that was added before.
    pub fn send_under(&mut self, mki: Mki) {
        self.sends_under = mki;
    }

    /// Writes `message` to `buffer` as SRTCP, and returns its length.
    pub fn protect(&mut self, message: &Message<'_>, buffer: &mut [u8]) -> anyhow::Result<usize> {
        let len = message.encode(buffer)?;
        self.protect_rtcp(buffer, len)
    }

    /// The same for the RTCP that is in `buffer[..len]`.
    pub fn protect_rtcp(&mut self, buffer: &mut [u8], len: usize) -> anyhow::Result<usize> {
        let chosen = self.keys.iter().find(|key| key.mki == self.sends_under);
        let FloorKey { key, mki } = chosen.or(self.keys.last()).expect("there is always a key");
        let index = SrtcpIndex::new(self.next_index)?;
        self.next_index += 1;
        Ok(key.seal(buffer, len, index, *mki)?)
    }

    /// Decrypts `packet` in place and returns the length of the RTCP, or says what is wrong with it.
    pub fn unprotect(&mut self, packet: &mut [u8]) -> Result<usize, &'static str> {
        const WRONG_KEY: &str = "is not encrypted under the member's CSK";
        let mki_len = self.sends_under.as_bytes().len();
        let fields =
            SrtcpFields::parse(packet, Suite::Aes128Gcm, mki_len).map_err(|_| WRONG_KEY)?;
        let ssrc = Ssrc::of_rtcp(packet).map_err(|_| WRONG_KEY)?;
        let key = (self.keys.iter().rev())
            .find(|key| key.mki == fields.mki && fields.encrypted)
            .ok_or(WRONG_KEY)?;
        let len = (key.key.open(packet, &fields))
            .map_err(|_| "fails authentication under the member's CSK")?;
        (self.received.accept(ssrc, fields.index.get().into()))
            .map_err(|_| "is refused by the member's SRTCP replay window")?;
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use mcx_floor::{Kind, MAX_MESSAGE_LEN};

    use super::*;

    fn floor_key(number: u8) -> FloorKey {
        let master = MasterKey::aes_128_gcm(&[number; 16], &[number; 12]);
        FloorKey::new(&master, Mki::short([number; 4]))
    }

    fn idle(key: u8, ssrc: u32, index: u32) -> Vec<u8> {
        let mut server = FloorContext::new(floor_key(key));
        server.next_index = index;
        let mut buffer = [0; MAX_MESSAGE_LEN];
        let len = server.protect(&Message::new(Kind::Idle, ssrc), &mut buffer);
        buffer[..len.unwrap()].to_vec()
    }

    #[test]
    fn the_replay_window_of_an_ssrc_outlasts_a_new_csk() {
        let mut client = FloorContext::new(floor_key(1));
        assert!(client.unprotect(&mut idle(1, 7, 5000)).is_ok());
        assert!(client.unprotect(&mut idle(1, 7, 5000)).is_err());
        client.add_key(floor_key(2));
        let refusal = client.unprotect(&mut idle(2, 7, 100)).unwrap_err();
        assert!(refusal.contains("replay window"), "{refusal}");
        assert!(client.unprotect(&mut idle(2, 7, 5001)).is_ok());
        assert!(client.unprotect(&mut idle(2, 8, 100)).is_ok());
    }
}
