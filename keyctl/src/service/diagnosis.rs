//! Says in words why a leg may not be heard, or hear.

use std::collections::HashMap;
use std::net::IpAddr;

use mcx_link::{CallStatus, DropReason, LastProblem, LegSpec, LegStatus, Role, Withdrawn};

use crate::events::explain;
use crate::model::{KeyChainName, LegRecord};
use crate::plan::View;
use crate::time::Time;

/// An older drop says little about the present.
const RECENT_MS: u64 = 30_000;
/// Speech is hard to follow from this loss, once there is enough of it to tell.
const BAD_LOSS_PERCENT: u64 = 5;
const ENOUGH_PACKETS: u64 = 50;

/// Finds keys that legs lack. Many legs share a key chain, so each is looked at once.
pub struct KeyCheck<'a> {
    view: View<'a>,
    faults: HashMap<&'a KeyChainName, Option<String>>,
}

impl<'a> KeyCheck<'a> {
    pub fn new(view: View<'a>) -> Self {
        let faults = HashMap::new();
        Self { view, faults }
    }

    pub fn of(&mut self, leg: &'a LegRecord) -> Option<String> {
        let view = self.view;
        let optional = |name: &KeyChainName| match &leg.spec.media {
            mcx_link::MediaKeys::Group { also_accept, .. } => also_accept.contains(&name.id()),
            _ => false,
        };
        // A member that was given no floor address may well have no use for a CSK.
        let unused = |name: &KeyChainName| {
            matches!(name, KeyChainName::Csk(_) | KeyChainName::Multicast(_))
                && leg.spec.floor.is_none()
        };
        let needed = leg.chains.iter().filter(|n| !optional(n) && !unused(n));
        let faults = needed.filter_map(|name| {
            let known = self.faults.entry(name);
            known.or_insert_with(|| fault(view, name)).clone()
        });
        faults.reduce(|all, next| format!("{all}; {next}"))
    }
}

fn fault(view: View, name: &KeyChainName) -> Option<String> {
    let missing = match name {
        KeyChainName::Gmk(group) => format!("no GMK of {group} has arrived"),
        KeyChainName::Csk(user) => format!("no CSK of {user} has arrived"),
        KeyChainName::Multicast(group) => format!("no MuSiK or MKFC of {group} has arrived"),
        KeyChainName::Key(id) => format!("key {id} has not arrived"),
        KeyChainName::Own { .. } => return None,
    };
    let chain = view.state.chain(name, view.now)?;
    let soonest = chain.keys.iter().map(|key| key.active_from).min();
    Some(match (soonest, chain.withdrawn.first()) {
        (Some(from), _) if from <= view.now => return None,
        (_, Some((id, Withdrawn::Revoked))) => format!("key {id} is revoked"),
        (Some(from), _) => format!("its key is not active until {}", Time(from)),
        (None, Some((id, Withdrawn::Expired))) => format!("key {id} has expired"),
        (None, None) => missing,
    })
}

/// What the relay saw go wrong just now, and why the leg may not talk or hear.
pub fn trouble(leg: &LegSpec, status: &LegStatus) -> Option<String> {
    let ignores_grant = "it was given the floor, and has sent no speech since";
    let has_stopped_speech = "it is sent no speech, because it has asked for that to stop";
    let found = [
        status.ignores_grant.then(|| ignores_grant.into()),
        status.has_stopped_speech.then(|| has_stopped_speech.into()),
        recent_drop(status).or_else(|| loss(status)),
        unheard_at_private_address(leg, status),
    ];
    let found = found.into_iter().flatten();
    found.reduce(|all, next| format!("{all}; {next}"))
}

/// A member behind NAT signals an address that only its own network can reach.
fn unheard_at_private_address(leg: &LegSpec, status: &LegStatus) -> Option<String> {
    let was_heard = status.received > 0
        || status.learnt.rtp.is_some()
        || status.drops.contains_key(&DropReason::KeepAlive);
    let was_sent_to = status.sent > 0 || status.drops.contains_key(&DropReason::SendFailed);
    let is_multicast = matches!(leg.role, Role::Multicast(_));
    let address = leg.rtp.ip().to_canonical();
    // A SIP request that came from the same address has passed no NAT.
    let is_direct = leg.source == Some(address);
    if was_heard || !was_sent_to || is_multicast || is_direct || !is_private(address) {
        return None;
    }
    let advice = match leg.source {
        Some(source) => format!("have it send keep-alives from {source} to the relay's RTP port"),
        None => "give the leg a source, the address that its SIP request came from, \
                 and have it send keep-alives"
            .into(),
    };
    Some(format!(
        "the relay sends to the private address {address} and has never heard from the leg; \
         if it is behind NAT it hears nothing: {advice}"
    ))
}

/// Whether `address` is not routed on the internet, and so may lie behind NAT.
fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) => {
            // The range of carriers' NAT (RFC 6598), and that of IPv6-only phones (RFC 7335).
            let is_translated = matches!(ip.octets(), [100, 64..=127, _, _] | [192, 0, 0, 0..=7]);
            ip.is_private() || ip.is_link_local() || is_translated
        }
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Packets that no leg accounts for.
pub fn strangers(status: &CallStatus) -> Option<String> {
    let count = status.drops.get(&DropReason::UnknownSource)?;
    Some(format!(
        "packets came from addresses that belong to no leg ({count} so far): \
         a member may have left, be behind NAT, or have signalled a wrong address"
    ))
}

fn loss(status: &LegStatus) -> Option<String> {
    let recent = status.streams.iter().filter(|s| s.idle_ms < RECENT_MS);
    let (packets, lost) = recent.fold((0, 0), |sum, s| (sum.0 + s.packets, sum.1 + s.lost));
    let percent = (100 * lost).checked_div(packets + lost)?;
    (percent >= BAD_LOSS_PERCENT && packets + lost >= ENOUGH_PACKETS)
        .then(|| format!("{percent}% of its speech was lost on the way to the relay"))
}

fn recent_drop(status: &LegStatus) -> Option<String> {
    let LastProblem {
        reason,
        key_id,
        ms_ago,
    } = status.last_problem?;
    // Some phones send one stray datagram as they join, and work well after it.
    let is_stray = reason == DropReason::Malformed
        && status.drops.get(&reason) == Some(&1)
        && status.received > 0;
    (ms_ago < RECENT_MS && !is_stray).then(|| explain(reason, key_id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_malformed_packet_among_good_ones_is_no_trouble() {
        for (malformed, received, is_trouble) in [(1, 50, false), (1, 0, true), (2, 50, true)] {
            let status = LegStatus {
                received,
                drops: [(DropReason::Malformed, malformed)].into(),
                last_problem: Some(LastProblem {
                    reason: DropReason::Malformed,
                    key_id: None,
                    ms_ago: 0,
                }),
                ..LegStatus::default()
            };
            assert_eq!(recent_drop(&status).is_some(), is_trouble);
        }
    }
}
