//! Answers a member's offer (RFC 3264 §6; TS 24.380 14.3).

use zeroize::Zeroizing;

use crate::description::Medium;
use crate::write::{AudioLine, Writer, local_error};
use crate::{
    Agreement, Description, Error, ErrorKind, Floor, FloorParameters, Format, Local, SrtpKey,
    SrtpKeys, format,
};

/// What the relay is willing to answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    pub local: Local,
    /// The call's codec, since the relay does not transcode. Without one, the answer takes
    /// AMR-WB if it is offered, and otherwise the member's first choice.
    pub format: Option<Format>,
    /// The key that the relay will send under, of a suite in [`Audio::crypto`](crate::Audio).
    /// Required if the offer has `a=crypto` and no MIKEY message; unused without `a=crypto`.
    pub send_key: Option<SrtpKey>,
}

impl Answer {
    pub fn new(local: Local) -> Self {
        Self {
            local,
            format: None,
            send_key: None,
        }
    }
}

impl Description {
    /// The answer to this offer, and what it settles.
    ///
    /// It has the offer's media lines in their order, with one codec; lines that the leg does
    /// not use are declined with port 0.
    pub fn answer(&self, answer: &Answer) -> Result<(Zeroizing<String>, Agreement), Error> {
        let Answer {
            local, send_key, ..
        } = answer;
        let format = self.choose_format(answer.format.as_ref())?;
        let (tag, srtp) = self.choose_keys(send_key.as_ref())?.unzip();
        let (our_floor, their_floor) = self.floor.zip(local.floor).map(answer_floor).unzip();
        let agreement = Agreement::new(&self.audio, local, format, their_floor, srtp)?;

        let rtcp_mux = self.audio.rtcp_mux && local.rtcp_mux;
        let local = &Local {
            rtcp: if rtcp_mux { local.rtp } else { local.rtcp },
            ..local.clone()
        };
        let audio = AudioLine {
            profile: self.audio.profile,
            formats: std::slice::from_ref(format),
            ptime: self.audio.ptime,
            max_ptime: self.audio.max_ptime,
            rtcp_mux,
            direction: local.direction.facing(self.audio.direction),
            keys: tag.zip(send_key.as_ref()).into_iter().collect(),
        };
        let mut out = Writer::new(local, self.timing)?;
        for medium in &self.media {
            match (medium, our_floor) {
                (Medium::Audio, _) => out.audio(&audio)?,
                (Medium::Floor, Some(floor)) => out.floor(floor)?,
                (Medium::Floor, None) => out.line("m=application 0 udp MCPTT"),
                (Medium::Other(declined), _) => out.line(format!("m={declined}")),
            }
        }
        Ok((out.finish()?, agreement))
    }

    fn choose_format(&self, wanted: Option<&Format>) -> Result<&Format, Error> {
        let offered = &self.audio.formats;
        let speech = offered.iter().filter(|format| format.is_speech());
        let chosen = match wanted {
            // With the call's own payload type, packets can be passed on as they are.
            Some(wanted) => (speech.filter(|format| format.is_compatible(wanted)))
                .min_by_key(|format| format.payload_type != wanted.payload_type),
            None => speech.min_by_key(|format| !format.is("AMR-WB")),
        };
        chosen.ok_or_else(|| {
            let wanted = wanted.map_or("speech".into(), |wanted| {
                format::list(std::slice::from_ref(wanted))
            });
            let cause = format!(
                "the call uses {wanted}, and the offer has only {}",
                format::list(offered)
            );
            Error::new(ErrorKind::Mismatch, cause)
        })
    }

    /// With the tag of the line that is accepted.
    fn choose_keys(&self, send: Option<&SrtpKey>) -> Result<Option<(u32, SrtpKeys)>, Error> {
        let offered = &self.audio.crypto;
        if offered.is_empty() || (send.is_none() && self.audio.mikey.is_some()) {
            return Ok(None);
        }
        let send =
            send.ok_or_else(|| local_error("the offer has a=crypto, and the answer has no key"))?;
        let line = offered
            .iter()
            .find(|line| line.key.suite() == send.suite())
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::Mismatch,
                    format!(
                        "the offer has no usable a=crypto for {}",
                        send.suite().name()
                    ),
                )
            })?;
        Ok(Some((
            line.tag,
            SrtpKeys {
                receive: line.key.clone(),
                send: send.clone(),
            },
        )))
    }
}

/// The line that we write, and the member's side of what it settles.
fn answer_floor((offered, ours): (Floor, Floor)) -> (Floor, Floor) {
    let parameters = ours.parameters.within(offered.parameters);
    let floor_ssrc = offered.parameters.floor_ssrc;
    (
        Floor { parameters, ..ours },
        Floor {
            parameters: FloorParameters {
                floor_ssrc,
                ..parameters
            },
            ..offered
        },
    )
}
