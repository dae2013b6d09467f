//! Learning a leg's addresses from packets that come from somewhere else, as they do through a NAT.
//!
//! A fresh packet under a key that only this leg holds, its CSK or a gateway's own key, proves
//! where the leg is, wherever that may be. Any other key shows no more than membership, so it moves
//! a leg only within an IP address that was signalled for it or proven. A packet that cannot be
//! authenticated at all is left to [`guess`](super::guess).

use std::net::SocketAddr;

use mcx_keys::{KeyId, KeyType};
use mcx_link::DropReason;
use mcx_srtp::{RtpHeader, Ssrc};

use super::Scratch;
use super::guess::{self, Guess};
use super::hints::Hint;
use super::ingress::{Accepted, Content, Freshness, Ingress, Sources, is_keep_alive};
use super::legs::{Basis, Leg, LegIndex, Legs};
use crate::Channel;
use crate::context::Context;
use crate::rate::{Bucket, Rate};

/// Legs that a worker tries packets from unknown addresses against: at most some 10 % of a core.
const SEARCHES: Rate = Rate::new(50_000, 50_000);
/// The same for one call, so that a flood at it leaves the other calls their share.
const SEARCHES_IN_CALL: Rate = Rate::new(10_000, 20_000);
/// Every move is stored by the sidecar.
const MOVES: Rate = Rate::new(1, 12);

/// A datagram from an address that is no leg's, or that its leg may not be right about.
#[derive(Clone, Copy)]
pub(super) struct Stray<'a> {
    pub channel: Channel,
    pub from: SocketAddr,
    pub packet: &'a [u8],
}

/// Whose a stray datagram turned out to be.
pub(super) enum Located {
    /// The leg was signalled at this address while another had it, and has it now.
    AtItsAddress(LegIndex),
    /// A leg has been moved to the address. If the packet was the proof, it is `accepted` already.
    Moved {
        moved: Move,
        accepted: Option<Accepted>,
    },
}

/// A change of one leg's address.
#[derive(Clone, Copy)]
pub(super) struct Move {
    pub leg: LegIndex,
    pub channel: Channel,
    /// Nothing showed that its former address reached it.
    pub was_out_of_reach: bool,
    /// The leg that had been given the address by mistake.
    pub displaced: Option<LegIndex>,
}

/// Finds the leg that a stray datagram came from, and moves the leg there.
#[derive(Default)]
pub(super) struct Locator {
    search_budget: Bucket,
}

/// What a search works with.
pub(super) struct Search<'a> {
    pub cx: &'a mut Context,
    pub scratch: &'a mut Scratch,
    pub legs: &'a mut Legs,
    pub ingress: &'a mut Ingress,
    pub stray: Stray<'a>,
}

impl Locator {
    pub fn locate(&mut self, mut search: Search<'_>) -> Result<Located, DropReason> {
        let Stray {
            channel,
            from,
            packet,
        } = search.stray;
        if let Some(leg) = csk_holder(search.cx, search.legs, search.stray) {
            return search.try_leg(leg);
        }
        let hint = Hint {
            call: search.legs.call(),
            channel,
            from,
            ssrc: RtpHeader::parse(packet)
                .ok()
                .map(|header| header.ssrc)
                .filter(|_| channel == Channel::Rtp),
            at: search.cx.now.monotonic,
        };
        if is_keep_alive(channel, packet) {
            search.cx.hints.remember(hint);
        }
        let mut reason = DropReason::UnknownSource;
        for position in 0..search.legs.near(from.ip()).len() {
            self.charge(search.cx)?;
            let index = search.legs.near(from.ip())[position];
            if search.legs[index].paths().current(channel) == Some(from) {
                search.legs.readdress(index, |_, _| {});
                return Ok(Located::AtItsAddress(index));
            }
            match search.try_near_leg(index) {
                Ok(located) => return Ok(located),
                Err(stale @ (DropReason::Replayed | DropReason::TooOld)) => reason = stale,
                Err(_) => {}
            }
        }
        let is_unprotected = |leg: &Leg| !Content::of(leg, channel, packet).is_protected_for(leg);
        if let Some(guess) = guess::sender(search.legs, hint, is_unprotected) {
            let moved = move_leg(search.cx, search.legs, guess, hint, false)?;
            return Ok(Located::Moved {
                moved,
                accepted: None,
            });
        }
        if is_keep_alive(channel, packet) {
            return Err(reason);
        }
        for position in 0..search.legs.with_own_keys().len() {
            self.charge(search.cx)?;
            let leg = &search.legs[search.legs.with_own_keys()[position]];
            if !leg.paths().is_near(from.ip())
                && leg.may_move(channel)
                && holds_key_alone(search.legs, leg, Content::of(leg, channel, packet))
                && let Ok(located) = search.try_leg(leg.index)
            {
                return Ok(located);
            }
        }
        Err(reason)
    }

    /// For a packet from the unconfirmed address of `holder` that is not that leg's. The address
    /// may have been guessed wrongly, or two legs may have signalled it.
    pub fn locate_instead_of(
        &mut self,
        holder: LegIndex,
        mut search: Search<'_>,
    ) -> Option<Located> {
        let Stray { channel, from, .. } = search.stray;
        let held = *search.legs[holder].paths().get(channel);
        for position in 0..search.legs.near(from.ip()).len() {
            let index = search.legs.near(from.ip())[position];
            let has_claim = held.learnt.is_some()
                || search.legs[index].paths().get(channel).signalled == Some(from);
            if index != holder && has_claim {
                self.charge(search.cx).ok()?;
                if let Ok(located) = search.try_near_leg(index) {
                    return Some(located);
                }
            }
        }
        None
    }

    /// Gives a leg that has just proven its IP address the address for `channel` that an earlier
    /// keep-alive from there hinted at.
    pub fn follow_hints(
        &mut self,
        cx: &mut Context,
        legs: &mut Legs,
        leg: LegIndex,
        channel: Channel,
    ) -> Option<Move> {
        let ip = legs[leg].paths().proven_ip?;
        let mut best: Option<(Guess, Hint)> = None;
        for hint in cx
            .hints
            .from(legs.call(), ip, cx.now.monotonic)
            .filter(|hint| hint.channel == channel)
        {
            if legs[leg].paths().current(channel) == Some(hint.from) {
                break;
            }
            for _ in legs.near(ip) {
                self.charge(cx).ok()?;
            }
            let Some(guess) = guess::sender(legs, hint, |_| true).filter(|guess| guess.leg == leg)
            else {
                continue;
            };
            let is_available = legs.at(channel, hint.from).is_none_or(|holder| {
                let held = legs[holder].paths().get(channel);
                guess.names_leg && !held.confirmed && held.basis == Basis::Doubtful
            });
            if is_available && best.is_none_or(|(other, _)| guess.names_leg && !other.names_leg) {
                best = Some((guess, hint));
            }
        }
        let (guess, hint) = best?;
        move_leg(cx, legs, guess, hint, false).ok()
    }

    fn charge(&mut self, cx: &mut Context) -> Result<(), DropReason> {
        let now = cx.now.monotonic;
        let is_allowed =
            self.search_budget.take(SEARCHES_IN_CALL, now) && cx.search_budget.take(SEARCHES, now);
        is_allowed.then_some(()).ok_or(DropReason::UnknownSource)
    }
}

impl Search<'_> {
    fn try_near_leg(&mut self, index: LegIndex) -> Result<Located, DropReason> {
        let leg = &self.legs[index];
        if !leg.may_move(self.stray.channel)
            || !could_be_from(self.legs, &self.ingress.sources, leg, self.stray)
        {
            return Err(DropReason::UnknownSource);
        }
        self.try_leg(index)
    }

    /// Moves the leg if the packet is authentic, fresh and the newest of its stream.
    fn try_leg(&mut self, index: LegIndex) -> Result<Located, DropReason> {
        let Stray {
            channel,
            from,
            packet,
        } = self.stray;
        let content = Content::of(&self.legs[index], channel, packet);
        if !content.is_protected_for(&self.legs[index]) {
            return Err(DropReason::UnknownSource);
        }
        let accepted = self
            .ingress
            .accept(
                self.cx,
                self.scratch,
                &mut self.legs[index],
                content,
                packet,
            )
            .map_err(|fault| fault.reason)?;
        let leg = &self.legs[index];
        let proves_ip = match accepted.freshness() {
            Freshness::Newest => {
                matches!(&accepted, Accepted::Control(control) if control.under_csk)
                    || holds_key_alone(self.legs, leg, content)
            }
            // It may be from a sender that has started again, or a replay from another call.
            Freshness::NewestInCall
                if !leg.paths().get(channel).confirmed && leg.paths().is_near(from.ip()) =>
            {
                false
            }
            Freshness::NewestInCall | Freshness::Late => return Err(DropReason::TooOld),
        };
        let hint = Hint {
            call: self.legs.call(),
            channel,
            from,
            ssrc: None,
            at: self.cx.now.monotonic,
        };
        let moved = move_leg(
            self.cx,
            self.legs,
            Guess {
                leg: index,
                names_leg: true,
            },
            hint,
            proves_ip,
        )?;
        Ok(Located::Moved {
            moved,
            accepted: Some(accepted),
        })
    }
}

/// Whether the key for such packets is a gateway's own, under which nobody else in the call sends.
fn holds_key_alone(legs: &Legs, leg: &Leg, content: Content) -> bool {
    let channel = match content {
        Content::KeepAlive => return false,
        Content::Media => Channel::Rtp,
        Content::Control(channel) => channel,
    };
    leg.own_chains(channel)
        .is_some_and(|[receive, send]| receive != send && legs.using(receive).len() == 1)
}

/// Rules out a leg whose keys would open another leg's packets too.
fn could_be_from(legs: &Legs, sources: &Sources, leg: &Leg, stray: Stray<'_>) -> bool {
    match Content::of(leg, stray.channel, stray.packet) {
        Content::Media if leg.is_trunk => legs.near(stray.from.ip()).len() == 1,
        Content::Media => {
            let header = RtpHeader::parse(stray.packet).ok();
            let speaker = header.and_then(|header| sources.speaker(header.ssrc));
            speaker.is_none_or(|speaker| speaker == leg.index || !legs[speaker].may_send_as(leg))
        }
        Content::Control(channel) => leg.keys.control(channel).keyed().is_some_and(|chains| {
            let shares_ip = |&other: &LegIndex| {
                other != leg.index && legs[other].spec.rtp.ip() == leg.spec.rtp.ip()
            };
            !legs.using(&chains.receive.id).iter().any(shares_ip)
        }),
        Content::KeepAlive => false,
    }
}

/// The leg whose CSK the packet's MKI names. Of one user's several legs, it is the one that has
/// used the SSRC, or else one that has not been heard from.
fn csk_holder(cx: &Context, legs: &Legs, stray: Stray<'_>) -> Option<LegIndex> {
    if stray.channel == Channel::Rtp && !mcx_srtp::is_rtcp(stray.packet) {
        return None;
    }
    let key_id = KeyId::from_bytes(*stray.packet.last_chunk()?);
    if key_id.key_type() != Some(KeyType::Csk) {
        return None;
    }
    let ssrc = Ssrc::of_rtcp(stray.packet).ok()?;
    let holders = cx
        .chains
        .holding(key_id)
        .iter()
        .flat_map(|chain| legs.using(chain));
    let likelihood = |&index: &LegIndex| {
        let leg = &legs[index];
        let is_unheard = !leg.paths().get(stray.channel).confirmed;
        (
            leg.control_streams.contains(ssrc),
            is_unheard,
            leg.paths().is_near(stray.from.ip()),
        )
    };
    holders
        .copied()
        .max_by_key(likelihood)
        .filter(|&index| legs[index].may_move(stray.channel))
}

fn move_leg(
    cx: &mut Context,
    legs: &mut Legs,
    guess: Guess,
    hint: Hint,
    proves_ip: bool,
) -> Result<Move, DropReason> {
    let Hint { channel, from, .. } = hint;
    let leg = guess.leg;
    if !legs[leg].budgets.moves.take(MOVES, cx.now.monotonic) {
        return Err(DropReason::RateLimited);
    }
    let former = *legs[leg].paths().get(channel);
    let displaced = legs.at(channel, from).filter(|&holder| holder != leg);
    if let Some(holder) = displaced {
        legs.unlist(holder);
    }
    // A keep-alive under an SSRC that the leg has never used may have been a neighbour's.
    let basis = if hint.ssrc.is_some() && !guess.names_leg {
        Basis::Doubtful
    } else {
        Basis::Sound
    };
    if basis == Basis::Sound {
        cx.hints.forget(hint);
    }
    legs.readdress(leg, |paths, spec| {
        if proves_ip {
            paths.prove(channel, from.ip(), spec.nat);
        }
        paths.learn(channel, Some(from), basis);
    });
    if let Some(holder) = displaced {
        // If both addresses were guesses, they were the wrong way round.
        let swapped = former
            .learnt
            .filter(|learnt| !former.confirmed && learnt.ip() == from.ip());
        let mut paths = *legs[holder].paths();
        let before_guess = (paths.get(channel).before_guess)
            .filter(|&address| legs.at(channel, address).is_none());
        paths.learn(channel, swapped.or(before_guess), Basis::Doubtful);
        legs.set_paths(holder, paths);
    }
    Ok(Move {
        leg,
        channel,
        was_out_of_reach: !former.confirmed && former.basis != Basis::Stale,
        displaced,
    })
}
