//! How a client protects its speech and its floor messages.

use mcx_floor::Message;
use mcx_srtp::{
    Error, Framing, MasterKey, Mki, PacketIndex, RtpHeader, SrtcpFields, SrtcpIndex, SrtcpKey,
    SrtpFields, SrtpKey,
};

/// How one talker's speech is protected on one hop.
pub struct MediaKey(Option<(SrtpKey, Mki, Framing)>);

impl MediaKey {
    /// Plain RTP.
    pub const CLEAR: Self = Self(None);

    /// A gateway's key, as from SDP: no MKI, and no ROC in the packet.
    pub fn gateway(master: &MasterKey) -> Self {
        Self::new(master, Mki::NONE, 0)
    }

    pub(crate) fn new(master: &MasterKey, mki: Mki, roc_rate: u16) -> Self {
        let framing = Framing::new(master.suite(), mki.as_bytes().len(), roc_rate)
            .expect("only GCM keys are given a ROC rate");
        Self(Some((SrtpKey::new(master), mki, framing)))
    }

    /// Protects the RTP packet in `buffer[..len]`, and returns its new length.
    pub(crate) fn seal(&self, buffer: &mut [u8], len: usize, index: PacketIndex) -> usize {
        self.0.as_ref().map_or(len, |(key, mki, framing)| {
            key.seal(buffer, len, index, *mki, *framing)
                .expect("the packet is our own and the buffer has room")
        })
    }

    /// Opens `packet` and returns the length of the RTP packet, or `None` if it names another
    /// key. `near` is an index close to the packet's.
    pub(crate) fn open(
        &self,
        packet: &mut [u8],
        near: PacketIndex,
    ) -> Option<Result<usize, Error>> {
        let Some((key, mki, framing)) = &self.0 else {
            return Some(RtpHeader::parse(packet).map(|_| packet.len()));
        };
        let fields = SrtpFields::parse(packet, *framing).ok()?;
        (fields.mki == *mki).then(|| {
            let index = match fields.roc {
                Some(roc) => PacketIndex::new(roc, fields.header.seq),
                None => near.nearest(fields.header.seq)?,
            };
            key.open(packet, &fields, index)
        })
    }
}

/// A client's side of a CSK. There must be only one per key, since it counts the SRTCP indexes.
pub(crate) struct FloorKey {
    key: SrtcpKey,
    mki: Mki,
    next_index: u32,
}

impl FloorKey {
    pub fn new(master: &MasterKey, mki: Mki) -> Self {
        Self {
            key: SrtcpKey::new(master),
            mki,
            next_index: 0,
        }
    }

    pub fn mki(&self) -> Mki {
        self.mki
    }

    pub fn seal(&mut self, message: &Message<'_>, buffer: &mut [u8]) -> anyhow::Result<usize> {
        let len = message.encode(buffer)?;
        let index = SrtcpIndex::new(self.next_index)?;
        self.next_index += 1;
        Ok(self.key.seal(buffer, len, index, self.mki)?)
    }

    /// As [`MediaKey::open`].
    pub fn open(&self, packet: &mut [u8]) -> Option<Result<usize, Error>> {
        let fields = SrtcpFields::parse(packet, mcx_srtp::Suite::Aes128Gcm, 4).ok()?;
        (fields.mki == self.mki && fields.encrypted).then(|| self.key.open(packet, &fields))
    }
}
