//! MBMS subchannel control: which multicast flow carries a group (TS 24.380 §8.4).

use std::net::IpAddr;

use crate::rtcp::{AppWriter, Field};
use crate::{EncodeError, Packet, ParseError};

const NAME: [u8; 4] = *b"MCMC";
const LEGACY_NAME: [u8; 4] = *b"MCCP";

const MAP: u8 = 0;
const UNMAP: u8 = 1;

const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
/// The group's field in early implementations; today it is the one-byte Monitoring State.
const LEGACY_GROUP: u8 = 3;

/// An `MCMC` message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BearerMessage<'a> {
    /// Map Group To Bearer (§8.4.4).
    Map {
        /// The SSRC in the RTCP header.
        sender_ssrc: u32,
        /// The MCPTT group ID.
        group: &'a str,
        /// The bearer.
        tmgi: Tmgi,
        /// Where on the bearer the call is.
        subchannel: Subchannel,
    },
    /// Unmap Group To Bearer (§8.4.5).
    Unmap {
        /// The SSRC in the RTCP header.
        sender_ssrc: u32,
        /// The MCPTT group ID.
        group: &'a str,
    },
}

/// A Temporary Mobile Group Identity (§8.4.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tmgi {
    /// The MBMS service ID.
    pub service_id: [u8; 3],
    /// MCC and MNC, coded as in TS 24.008.
    pub plmn: Option<[u8; 3]>,
}

/// The MBMS Subchannel field (§8.4.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// The number of the audio m-line in the bearer announcement's SDP, at most 15.
    pub audio_line: u8,
    /// The number of the floor control m-line, at most 15; 0 if there is none.
    pub floor_line: u8,
    /// The floor control port. Not sent, and read as 0, when `floor_line` is 0.
    pub floor_port: u16,
    /// The media port.
    pub media_port: u16,
    /// The multicast address.
    pub address: IpAddr,
}

impl<'a> BearerMessage<'a> {
    /// Reads a packet, skipping unknown fields. `None` if it is neither Map nor Unmap.
    pub fn parse(packet: Packet<'a>) -> Result<Option<Self>, ParseError> {
        let app = packet
            .app()
            .filter(|app| matches!((app.name, app.subtype), (NAME | LEGACY_NAME, MAP | UNMAP)));
        let Some(app) = app else { return Ok(None) };
        let (mut group, mut tmgi, mut subchannel) = (None, None, None);
        for field in app.fields() {
            let field = field?;
            match field.id {
                SUBCHANNEL => {
                    subchannel = Some(Subchannel::parse(field.value).ok_or(field.invalid())?)
                }
                TMGI => tmgi = Some(Tmgi::parse(field)?),
                GROUP => group = Some(field.text()?),
                LEGACY_GROUP if group.is_none() && field.value.len() > 2 => {
                    group = Some(field.text()?)
                }
                _ => {}
            }
        }
        let sender_ssrc = app.ssrc;
        let group = group
            .filter(|group| !group.is_empty())
            .ok_or(ParseError::MissingField(GROUP))?;
        Ok(Some(match app.subtype {
            MAP => Self::Map {
                sender_ssrc,
                group,
                tmgi: tmgi.ok_or(ParseError::MissingField(TMGI))?,
                subchannel: subchannel.ok_or(ParseError::MissingField(SUBCHANNEL))?,
            },
            _ => Self::Unmap { sender_ssrc, group },
        }))
    }

    /// Writes the message as one RTCP APP packet, and returns its length.
    pub fn encode(&self, buffer: &mut [u8]) -> Result<usize, EncodeError> {
        let (subtype, ssrc, group) = match *self {
            Self::Map {
                sender_ssrc, group, ..
            } => (MAP, sender_ssrc, group),
            Self::Unmap { sender_ssrc, group } => (UNMAP, sender_ssrc, group),
        };
        if group.is_empty() {
            return Err(EncodeError::BadField(GROUP));
        }
        let mut writer = AppWriter::new(buffer, NAME, subtype, ssrc)?;
        writer.field(GROUP, &[group.as_bytes()])?;
        if let Self::Map {
            tmgi, subchannel, ..
        } = self
        {
            writer.field(
                TMGI,
                &[&tmgi.service_id, tmgi.plmn.as_slice().as_flattened()],
            )?;
            subchannel.write(&mut writer)?;
        }
        Ok(writer.finish())
    }
}

impl Tmgi {
    fn parse(field: Field<'_>) -> Result<Self, ParseError> {
        match field.value.as_chunks() {
            (&[service_id], []) => Ok(Self {
                service_id,
                plmn: None,
            }),
            (&[service_id, plmn], []) => Ok(Self {
                service_id,
                plmn: Some(plmn),
            }),
            _ => Err(field.invalid()),
        }
    }
}

impl Subchannel {
    fn parse(value: &[u8]) -> Option<Self> {
        let (&[lines, version], mut rest) = value.split_first_chunk()?;
        let mut port = || {
            let (&word, tail) = rest.split_first_chunk()?;
            rest = tail;
            u16::try_from(u32::from_be_bytes(word)).ok()
        };
        let floor_line = lines & 0x0f;
        Some(Self {
            audio_line: lines >> 4,
            floor_line,
            floor_port: if floor_line == 0 { 0 } else { port()? },
            media_port: port()?,
            address: match version >> 4 {
                0 => <[u8; 4]>::try_from(rest).ok()?.into(),
                1 => <[u8; 16]>::try_from(rest).ok()?.into(),
                _ => return None,
            },
        })
    }

    fn write(&self, writer: &mut AppWriter<'_>) -> Result<(), EncodeError> {
        if self.audio_line > 15 || self.floor_line > 15 {
            return Err(EncodeError::BadField(SUBCHANNEL));
        }
        let (version, address): (u8, &[u8]) = match self.address {
            IpAddr::V4(address) => (0, &address.octets()),
            IpAddr::V6(address) => (1, &address.octets()),
        };
        let word = |port: u16| u32::from(port).to_be_bytes();
        let floor_port = (self.floor_line != 0).then(|| word(self.floor_port));
        let head = [self.audio_line << 4 | self.floor_line, version << 4];
        let floor_port = floor_port.as_slice().as_flattened();
        writer.field(
            SUBCHANNEL,
            &[&head, floor_port, &word(self.media_port), address],
        )
    }
}
