//! What a listener does with a packet: check it and count it. An error says what is wrong with it.

use mcx_floor::Release;
use mcx_srtp::{Error, RtpHeader};

use super::floor::Rhythm;
use super::report::Tally;
use super::socket::Datagram;
use super::{Call, Generator, MAX_TALKERS};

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
    const STRANGER: &str = "has an SSRC that no talker uses";
    let header = RtpHeader::parse(datagram.bytes).map_err(|_| "is not RTP")?;
    let stream = header.ssrc.0.wrapping_sub(generator.first_ssrc) as usize;
    let call = generator
        .calls
        .get_mut(stream / MAX_TALKERS)
        .ok_or(STRANGER)?;
    let talker = call.talkers.get(stream % MAX_TALKERS).ok_or(STRANGER)?;
    let guest = seat.checked_sub(generator.first_guest);
    // Guests belong to the group of the first member.
    let member = call.members.get(if guest.is_some() { 0 } else { seat });
    let (member, _) = member
        .filter(|(member, _)| member.relay_port == datagram.source.port())
        .ok_or("belongs to another call")?;
    if seat == stream % MAX_TALKERS {
        return Err("is that member's own speech");
    }
    let stamp = talker.hear(member.group, datagram.bytes)?;
    let arrived = datagram.arrived.saturating_sub(times.origin);
    if let Some(guest) = guest {
        as_guest(call, guest, arrived, tally);
    } else if stamp.scheduled >= times.start {
        let listeners = call.listeners();
        let heard = &mut call.members[seat].1;
        if heard.check(stamp.serial) == Err(Error::Replayed) {
            tally.packets.duplicated += 1;
            return Ok(());
        }
        tally.packets.reordered += u64::from(!heard.commit(stamp.serial));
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

pub fn floor(
    call: &mut Call,
    seat: usize,
    datagram: Datagram<'_>,
    times: Span,
    tally: &mut Tally,
) -> Result<(), &'static str> {
    let floor = call.floor.as_mut().ok_or("belongs to another call")?;
    let keys = floor.keys.get(seat).ok_or("belongs to another call")?;
    let len = (keys.known.iter().rev())
        .find_map(|key| key.open(datagram.bytes))
        .ok_or("is not encrypted under the member's CSK")?
        .map_err(|_| "fails authentication under the member's CSK")?;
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
