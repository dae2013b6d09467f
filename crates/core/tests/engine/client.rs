//! A radio or a gateway, as far as the relay can tell.

use std::net::SocketAddr;

use mcx_core::Channel;
use mcx_floor::{FullMessage, Kind, Message, Release};
use mcx_keys::{KeyId, KeyType};
use mcx_link::*;
use mcx_srtp::*;

use crate::sim::{Sent, gateway_key, mikey_key, ring_of};

#[derive(Clone)]
pub struct Client {
    pub number: u16,
    pub spec: LegSpec,
    pub talks_under: KeyMaterial,
    pub hears_under: KeyMaterial,
    pub control_key: KeyMaterial,
    pub ssrc: u32,
    pub index: u64,
    pub srtcp_index: u32,
}

/// The master key and MKI of `csb_id`, or of the key's own id.
fn master(key: &KeyMaterial, csb_id: Option<KeyId>) -> (MasterKey, Mki) {
    match key {
        KeyMaterial::Master(master) => (master.clone(), Mki::NONE),
        KeyMaterial::Mikey {
            id,
            key,
            rand,
            cs_id,
        } => {
            let keys = mcx_keys::master_keys(key, *cs_id, csb_id.unwrap_or(*id), rand);
            let mki = csb_id.map_or(Mki::short(id.to_bytes()), |guk_id| {
                Mki::long(id.to_bytes(), guk_id.to_bytes())
            });
            (MasterKey::aes_128_gcm(&keys.key, &keys.salt), mki)
        }
    }
}

pub fn open_srtcp(key: &KeyMaterial, packet: &[u8]) -> (SrtcpFields, Vec<u8>) {
    let (master, mki) = master(key, None);
    let (fields, mut buf) = (
        SrtcpFields::parse(packet, master.suite(), mki.as_bytes().len()).unwrap(),
        packet.to_vec(),
    );
    let len = SrtcpKey::new(&master).open(&mut buf, &fields).unwrap();
    (fields, buf[..len].to_vec())
}

impl Client {
    pub fn member(number: u16, gmk: &KeyMaterial) -> Self {
        let [high, low] = number.to_be_bytes();
        let (ip, csk) = ([127, 1, high, low], mikey_key(KeyType::Csk, number.into()));
        let spec = LegSpec {
            user: Some(format!("sip:unit-{number}@example.org").into()),
            floor: Some((ip, 5006).into()),
            media: MediaKeys::Group {
                ring: ring_of(gmk),
                also_accept: vec![],
                mki_length: 8,
                roc_rate: 1,
            },
            rtcp_keys: ControlKeys::Shared(ring_of(&csk)),
            floor_keys: ControlKeys::Shared(ring_of(&csk)),
            ..LegSpec::new((ip, 5004).into())
        };
        let (talks_under, hears_under) = (gmk.clone(), gmk.clone());
        Self {
            number,
            spec,
            talks_under,
            hears_under,
            control_key: csk,
            ssrc: 1000 + u32::from(number),
            index: 100,
            srtcp_index: 0,
        }
    }

    pub fn gateway(number: u16, receive: u16, send: u16) -> Self {
        let (talks_under, hears_under) = (gateway_key(receive), gateway_key(send));
        let mut client = Self::member(number, &talks_under);
        client.spec.media = MediaKeys::Own {
            suite: Suite::Aes128Gcm,
            receive: ring_of(&talks_under),
            send: ring_of(&hears_under),
            roc_rate: 0,
        };
        client.spec.user = None;
        Self {
            hears_under,
            ..client
        }
    }

    /// The far end of a trunk, or a multicast leg, with floor messages under `key`.
    pub fn remote(number: u16, role: Role, gmk: &KeyMaterial, key: &KeyMaterial) -> Self {
        let client = Self::member(number, gmk);
        let keys = ControlKeys::Shared(ring_of(key));
        let spec = LegSpec {
            user: None,
            role,
            rtcp_keys: keys.clone(),
            floor_keys: keys,
            ..client.spec.clone()
        };
        Self {
            spec,
            control_key: key.clone(),
            ..client
        }
    }

    pub fn framed(mut self, length: u8, rate: u16) -> Self {
        if let MediaKeys::Group {
            mki_length,
            roc_rate,
            ..
        } = &mut self.spec.media
        {
            (*mki_length, *roc_rate) = (length, rate);
        }
        self
    }

    pub fn id(&self) -> LegId {
        self.number.to_string().into()
    }

    pub fn keys(&self) -> impl Iterator<Item = &KeyMaterial> {
        [&self.talks_under, &self.hears_under, &self.control_key].into_iter()
    }

    pub fn floor_address(&self) -> SocketAddr {
        self.spec.floor.unwrap()
    }

    pub fn rtcp_address(&self) -> SocketAddr {
        (self.spec.rtp.ip(), self.spec.rtp.port() + 1).into()
    }

    pub fn framing(&self) -> Framing {
        match self.spec.media {
            MediaKeys::Group {
                mki_length,
                roc_rate,
                ..
            } => Framing::new(Suite::Aes128Gcm, mki_length.into(), roc_rate),
            _ => Framing::new(Suite::Aes128Gcm, 0, 0),
        }
        .unwrap()
    }

    fn guk_id_in(&self, key: &KeyMaterial) -> Option<KeyId> {
        let KeyMaterial::Mikey { id, key, .. } = key else {
            return None;
        };
        Some(mcx_keys::guk_id(key, *id, self.spec.user.as_ref()?))
    }

    pub fn speech(&mut self, payload: &[u8]) -> Vec<u8> {
        self.rtp(96, 0, payload)
    }

    pub fn rtp(&mut self, payload_type: u8, timestamp: u32, payload: &[u8]) -> Vec<u8> {
        let index = PacketIndex::from_u64(self.index).unwrap();
        self.index += 1;
        let header = [
            &[0x80, payload_type][..],
            &index.seq().to_be_bytes(),
            &timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
        ]
        .concat();
        let mut buf = [&header, payload, &[0; MAX_OVERHEAD]].concat();
        let (master, mki) = master(&self.talks_under, self.guk_id_in(&self.talks_under));
        let len = SrtpKey::new(&master)
            .seal(&mut buf, 12 + payload.len(), index, mki, self.framing())
            .unwrap();
        buf[..len].to_vec()
    }

    /// The payloads that reached it, each of which must open under the talker's key.
    pub fn hears(&self, talker: &Client, sent: &[Sent]) -> Vec<Vec<u8>> {
        let packets = self.opens(talker, sent).into_iter();
        packets.map(|packet| packet[12..].to_vec()).collect()
    }

    /// The same with their RTP headers.
    pub fn opens(&self, talker: &Client, sent: &[Sent]) -> Vec<Vec<u8>> {
        let open = |sent: &Sent| {
            let (fields, mut buf) = (
                SrtpFields::parse(&sent.bytes, self.framing()).unwrap(),
                sent.bytes.clone(),
            );
            let on_the_wire = fields.mki.guk_id().map(KeyId::from_bytes);
            let (master, _) = master(
                &self.hears_under,
                talker.guk_id_in(&self.hears_under).or(on_the_wire),
            );
            // A stream of the relay's own starts at ROC 0.
            let index = if fields.header.ssrc.0 == talker.ssrc {
                let latest = PacketIndex::from_u64(talker.index).unwrap();
                latest.nearest(fields.header.seq).unwrap()
            } else {
                PacketIndex::new(0, fields.header.seq)
            };
            let len = SrtpKey::new(&master)
                .open(&mut buf, &fields, index)
                .unwrap();
            assert!(fields.roc.is_none_or(|roc| roc == index.roc()));
            buf[..len].to_vec()
        };
        sent.iter()
            .filter(|sent| sent.channel == Channel::Rtp && sent.to == self.spec.rtp)
            .map(open)
            .collect()
    }

    pub fn seal(&mut self, rtcp: &[u8]) -> Vec<u8> {
        let ((master, mki), mut buf) = (
            master(&self.control_key, None),
            [rtcp, &[0; MAX_OVERHEAD]].concat(),
        );
        self.srtcp_index += 1;
        let len = SrtcpKey::new(&master)
            .seal(
                &mut buf,
                rtcp.len(),
                SrtcpIndex::new(self.srtcp_index).unwrap(),
                mki,
            )
            .unwrap();
        buf[..len].to_vec()
    }

    pub fn report(&mut self) -> Vec<u8> {
        self.seal(&[&[0x80, 201, 0, 1][..], &self.ssrc.to_be_bytes()].concat())
    }

    pub fn encode(&mut self, message: &Message<'_>) -> Vec<u8> {
        self.encode_full(&(*message).into())
    }

    pub fn encode_full(&mut self, message: &FullMessage<'_>) -> Vec<u8> {
        let mut buf = [0; mcx_floor::MAX_MESSAGE_LEN];
        let len = message.encode(&mut buf).unwrap();
        self.seal(&buf[..len])
    }

    pub fn floor_message(&mut self, kind: Kind) -> Vec<u8> {
        self.encode(&Message::new(kind, self.ssrc))
    }

    /// The clear floor datagrams that reached it.
    pub fn floor_datagrams(&self, sent: &[Sent]) -> Vec<Vec<u8>> {
        let mine = sent
            .iter()
            .filter(|sent| sent.channel == Channel::Floor && Some(sent.to) == self.spec.floor);
        mine.map(|sent| open_srtcp(&self.control_key, &sent.bytes).1)
            .collect()
    }

    pub fn is_told(&self, sent: &[Sent]) -> Vec<Kind> {
        let datagrams = self.floor_datagrams(sent);
        datagrams
            .iter()
            .flat_map(|rtcp| mcx_floor::messages(rtcp, Release::default()))
            .map(|message| message.unwrap().kind)
            .collect()
    }
}
