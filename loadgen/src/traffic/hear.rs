//! What a listener does with a packet: check it and count it. An error says what is wrong with it.

use mcx_floor::Release;
use mcx_srtp::{Error, PacketIndex, RtpHeader};

use super::call::Frame;
use super::floor::Rhythm;
use super::report::Tally;
use super::socket::Datagram;
use super::{Call, Generator, MAX_TALKERS};
use crate::protection::ReplayWindows;

/// The times of a run, on the generator's clock.
#[derive(Clone, Copy)]
pub struct Span {
    /// That clock's zero, in nanoseconds since 1970.
    pub origin: u64,
    pub start: u64,
    pub rhythm: Rhythm,
}

/// Checks and counts speech that arrived at `seat`.
pub fn speech(
    generator: &mut Generator,
    seat: usize,
    datagram: Datagram<'_>,
    times: Span,
    tally: &mut Tally,
) {
    let port = datagram.source.port();
    if let Err(fault) = check_speech(generator, seat, datagram, times, tally) {
        tally.corrupt(seat, port, fault);
    }
}

fn check_speech(
    generator: &mut Generator,
    seat: usize,
    datagram: Datagram<'_>,
    times: Span,
    tally: &mut Tally,
) -> Result<(), &'static str> {
    let header = RtpHeader::parse(datagram.bytes).map_err(|_| "is not RTP")?;
    let port = datagram.source.port();
    let (number, frame) = recognise(generator, seat, port, header.ssrc.0, datagram.bytes)?;
    let call = &mut generator.calls[number];
    let stamp = frame.stamp;
    let arrived = datagram.arrived.saturating_sub(times.origin);
    if let Some(guest) = seat.checked_sub(generator.first_guest) {
        as_guest(call, guest, arrived, tally);
    } else if stamp.scheduled >= times.start {
        let listeners = call.listeners();
        let listener = &mut call.members[seat];
        if listener.frames.check(stamp.serial) == Err(Error::Replayed) {
            tally.packets.duplicated += 1;
            return Ok(());
        }
        let accept = |index: PacketIndex| listener.streams.accept(header.ssrc, index.get());
        match frame.index.map_or(Ok(()), accept) {
            Ok(()) => {}
            Err(Error::Replayed) => return Err("has the SSRC and index of another packet"),
            // A client discards a packet from behind its replay window, so the frame is lost.
            Err(_) => return Ok(()),
        }
        tally.packets.reordered += u64::from(!listener.frames.commit(stamp.serial));
        call.bursts.heard(seat, stamp.serial);
        call.reach.heard(stamp, arrived, tally);
        tally.packets.received += 1;
        tally.received_in_time += u64::from(arrived <= times.rhythm.end);
        let latency = arrived.saturating_sub(stamp.scheduled);
        tally.latency.entry(listeners).or_default().record(latency);
        let quarter = times.rhythm.end.saturating_sub(times.start) / 4;
        if stamp.scheduled < times.start + quarter {
            tally.first_quarter.record(latency);
        } else if stamp.scheduled + quarter >= times.rhythm.end {
            tally.last_quarter.record(latency);
        }
    }
    Ok(())
}

/// Decrypts a packet that came to `seat` from the relay's `port`, and finds the number of its call.
///
/// The relay may send speech under an SSRC of its own. So the port tells the call, the key
/// identifier tells the talker, and the SSRC only suggests which talker to try first.
fn recognise(
    generator: &Generator,
    seat: usize,
    port: u16,
    ssrc: u32,
    packet: &mut [u8],
) -> Result<(usize, Frame), &'static str> {
    let is_guest = seat >= generator.first_guest;
    let no_streams = ReplayWindows::default();
    let mut fault = "belongs to another call";
    // The nodes of a cluster may use the same port, each for a call of its own.
    for &number in generator.calls_by_port.get(&port).into_iter().flatten() {
        let call = &generator.calls[number];
        // Guests belong to the group of the first member.
        let listener = match call.members.get(if is_guest { 0 } else { seat }) {
            Some(listener) if listener.member.relay_port == port => listener,
            _ => continue,
        };
        fault = "is not under a key of the listener's group";
        let streams = if is_guest {
            &no_streams
        } else {
            &listener.streams
        };
        let suggested = ssrc.wrapping_sub(generator.ssrc(number, 0)) as usize;
        let first = match &call.floor {
            _ if suggested < MAX_TALKERS => suggested,
            Some(floor) => floor.turns.talker,
            None => 0,
        };
        let talkers = call.talkers.len();
        for talker in (first..first + talkers).map(|talker| talker % talkers) {
            let sent_with = generator.ssrc(number, talker);
            match call.talkers[talker].hear(sent_with, listener.member.group, streams, packet) {
                Some(_) if talker == seat => return Err("is that member's own speech"),
                Some(frame) => return Ok((number, frame?)),
                None => {}
            }
        }
    }
    Err(fault)
}

fn as_guest(call: &mut Call, guest: usize, arrived: u64, tally: &mut Tally) {
    let waiting = call.guests.get_mut(guest);
    let Some(since) = waiting.and_then(|since| since.take_if(|since| *since <= arrived)) else {
        return;
    };
    // Joining during a pause would measure the pause.
    let floor = call.floor.as_ref();
    let talking_since = floor.map_or(Some(0), |floor| floor.turns.talking_since());
    if talking_since.is_some_and(|talking| talking <= since) {
        tally.late_entry.record(arrived - since);
    }
}

/// Checks a floor packet that arrived at `seat`, and passes its messages to the talker.
pub fn floor(
    call: &mut Call,
    seat: usize,
    datagram: Datagram<'_>,
    times: Span,
    tally: &mut Tally,
) -> Result<(), &'static str> {
    let floor = call.floor.as_mut().ok_or("belongs to another call")?;
    let context = floor
        .contexts
        .get_mut(seat)
        .ok_or("belongs to another call")?;
    let len = context.unprotect(datagram.bytes)?;
    let arrived = datagram.arrived.saturating_sub(times.origin);
    for message in mcx_floor::messages(&datagram.bytes[..len], Release::default()) {
        let message = message.map_err(|_| "is a malformed floor message")?;
        tally.floor.messages += 1;
        if seat == floor.turns.talker && arrived >= times.start {
            floor.turns.hear(message.kind, arrived, times.rhythm, tally);
        }
    }
    Ok(())
}
