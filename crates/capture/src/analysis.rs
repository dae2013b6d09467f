//! One pass over a capture.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use crate::datagram::{Datagram, Skip};
use crate::file::{self, Frame, Writer};
use crate::report::{FloorEntry, Kind, Time};
use crate::stream::{Content, Origin, Stream, StreamId};
use crate::trial::{Hint, KeyFinder};
use crate::{Error, Keys, Report, timeline};

pub(crate) const MAX_STREAMS: usize = 100_000;
pub(crate) const MAX_FLOOR_MESSAGES: usize = 100_000;

/// Explains a pcap or pcapng file. One that is cut short or damaged is explained up to there.
///
/// `decrypted` gets a pcapng file with the same frames, in which each packet that opened is plain
/// RTP or RTCP.
pub fn explain(
    capture: impl Read,
    keys: Keys,
    decrypted: Option<&mut dyn Write>,
) -> Result<Report, Error> {
    explain_with_speech(capture, keys, decrypted, &mut |_| {})
}

/// An RTP packet of a capture, decrypted.
#[non_exhaustive]
pub struct Speech<'a> {
    /// When it was captured, since 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// The talker under a group's key, and otherwise the key's owner, if that is known by now.
    pub user: Option<String>,
    /// The whole packet, with its header.
    pub rtp: &'a [u8],
}

/// As [`explain`], and gives `listener` each RTP packet that opens, in the order of the capture.
/// The copies that a relay sends to several listeners are all given.
pub fn explain_with_speech(
    capture: impl Read,
    keys: Keys,
    decrypted: Option<&mut dyn Write>,
    listener: &mut dyn FnMut(Speech),
) -> Result<Report, Error> {
    let mut writer = decrypted.map(Writer::new).transpose()?;
    let mut analysis = Analysis {
        finder: KeyFinder::new(keys),
        streams: HashMap::new(),
        hints: HashMap::new(),
        report: Report::default(),
    };
    analysis.report.damage = file::read(capture, |frame| {
        let opened = analysis.frame(&frame, listener);
        match (&mut writer, opened) {
            (None, _) => Ok(()),
            (Some(writer), None) => writer.write(&frame),
            (Some(writer), Some(Decrypted { datagram, plain })) => {
                let data = &datagram.frame_with(&plain);
                writer.write(&Frame {
                    data,
                    original_len: data.len() as u32,
                    ..frame
                })
            }
        }
    })?;
    writer.map(Writer::finish).transpose()?;
    Ok(analysis.finish())
}

/// The state of one pass over a capture: the streams seen so far, and the report being built.
struct Analysis {
    finder: KeyFinder,
    streams: HashMap<StreamId, Stream>,
    /// Spares each copy of a stream a search of its own.
    hints: HashMap<Origin, Hint>,
    report: Report,
}

/// A datagram, and its payload as plain RTP or RTCP.
struct Decrypted<'a> {
    datagram: Datagram<'a>,
    plain: Vec<u8>,
}

impl Analysis {
    /// Adds a frame to its stream, and returns its content if that could be decrypted.
    fn frame<'a>(
        &mut self,
        frame: &Frame<'a>,
        listener: &mut dyn FnMut(Speech),
    ) -> Option<Decrypted<'a>> {
        self.report.frames += 1;
        self.report.start.get_or_insert(Time(frame.time));
        let (datagram, id) = self.classify(frame)?;
        let stream = self
            .streams
            .entry(id)
            .or_insert_with(|| Stream::new(self.report.frames, frame.time));
        let hint = self.hints.get(&id.origin()).copied();
        let content = stream.receive(id.kind, &datagram, frame.time, &mut self.finder, hint);
        self.hints
            .extend(stream.hint().map(|hint| (id.origin(), hint)));
        match &content {
            Content::Decrypted(plain) if id.kind == Kind::Rtcp => {
                self.read_control(id, frame, plain, true)
            }
            Content::Decrypted(plain) => listener(Speech {
                time: frame.time,
                from: id.from,
                to: id.to,
                user: stream.last_user(&mut self.finder.keys),
                rtp: plain,
            }),
            Content::ClearRtcp => self.read_control(id, frame, datagram.payload, false),
            Content::Unreadable => {}
        }
        match content {
            Content::Decrypted(plain) => Some(Decrypted { datagram, plain }),
            _ => None,
        }
    }

    fn classify<'a>(&mut self, frame: &Frame<'a>) -> Option<(Datagram<'a>, StreamId)> {
        let skipped = &mut self.report.skipped;
        let counter = match Datagram::find(frame.link, frame.data) {
            Ok(datagram) => match StreamId::of(&datagram) {
                Some(id) if self.streams.len() < MAX_STREAMS || self.streams.contains_key(&id) => {
                    return Some((datagram, id));
                }
                Some(_) => &mut skipped.over_stream_limit,
                None => &mut skipped.not_rtp,
            },
            Err(Skip::NotUdp) => &mut skipped.not_rtp,
            Err(Skip::Fragment) => &mut skipped.fragments,
            Err(Skip::UnknownLink) => &mut skipped.unknown_link_type,
        };
        *counter += 1;
        None
    }

    fn read_control(&mut self, id: StreamId, frame: &Frame, rtcp: &[u8], authenticated: bool) {
        for said in mcx_floor::packets(rtcp)
            .flatten()
            .filter_map(timeline::read)
        {
            // Floor Taken names the talker, whose key a 4-byte MKI does not.
            said.user
                .iter()
                .for_each(|user| self.finder.keys.learn_user(user));
            if self.report.floor.len() == MAX_FLOOR_MESSAGES {
                self.report.unlisted_floor_messages += 1;
                continue;
            }
            self.report.floor.push(FloorEntry {
                frame: self.report.frames,
                time: Time(frame.time),
                from: id.from,
                to: id.to,
                ssrc: id.ssrc.to_string(),
                authenticated,
                said,
            });
        }
    }

    fn finish(mut self) -> Report {
        for (&id, stream) in &self.streams {
            if stream.is_stray() {
                match stream.packets() {
                    1 => self.report.skipped.lone_packets += 1,
                    packets => self.report.skipped.not_rtp += packets,
                }
            } else {
                self.report
                    .streams
                    .push(stream.report(id, &mut self.finder.keys));
            }
        }
        self.report.streams.sort_by_key(|stream| stream.first_frame);
        self.report
    }
}
