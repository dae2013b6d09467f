//! Where a leg is: the addresses that were signalled for it, and those learnt from its packets.

use std::net::{IpAddr, SocketAddr};

use mcx_link::{Addresses, LegSpec, NatPolicy};

use crate::Channel;

/// The addresses of a leg. Behind a NAT each channel has a binding of its own, so each is learnt
/// separately.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Paths {
    /// By `Channel as usize`.
    pub by_channel: [Path; 3],
    /// The IP address from which a packet under a key that only this leg holds last came.
    pub proven_ip: Option<IpAddr>,
    /// The IP address from which its SIP request came.
    source: Option<IpAddr>,
}

/// The address of one channel.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Path {
    pub signalled: Option<SocketAddr>,
    pub learnt: Option<SocketAddr>,
    /// An accepted packet has come from the present address.
    pub confirmed: bool,
    pub basis: Basis,
    /// The learnt address that a doubtful guess has replaced.
    pub before_guess: Option<SocketAddr>,
}

/// How far an address that is not confirmed can be relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Basis {
    #[default]
    Sound,
    /// It was guessed from a packet that may have been a neighbour's.
    Doubtful,
    /// Another of the leg's addresses has changed since, so its NAT may have forgotten this one.
    Stale,
}

impl Path {
    fn current(&self) -> Option<SocketAddr> {
        self.learnt.or(self.signalled)
    }
}

impl Paths {
    /// The paths of a leg that is new to this relay.
    pub fn new(spec: &LegSpec) -> Self {
        let mut paths = Self::default();
        paths.signal(spec);
        if spec.nat != NatPolicy::Strict {
            let Addresses { rtp, rtcp, floor } = spec.learnt;
            for (path, learnt) in paths.by_channel.iter_mut().zip([rtp, rtcp, floor]) {
                path.learnt = learnt;
                path.confirmed = learnt.is_some();
            }
            // An address outside the signalled one can only have been reached by proof.
            paths.proven_ip = floor.or(rtcp).or(rtp).map(|address| address.ip());
        }
        paths
    }

    /// Takes the addresses of `spec`, and forgets what was learnt of those that changed.
    pub fn signal(&mut self, spec: &LegSpec) {
        let next_port = spec.rtp.port().checked_add(1);
        let rtcp = match spec.rtcp {
            _ if spec.rtcp_mux => None,
            Some(rtcp) => Some(rtcp),
            None => next_port.map(|port| SocketAddr::new(spec.rtp.ip(), port)),
        };
        self.source = spec.source;
        let is_strict = spec.nat == NatPolicy::Strict;
        let old_ip = self.get(Channel::Rtp).signalled.map(|old| old.ip());
        if is_strict || old_ip != Some(spec.rtp.ip()) {
            self.proven_ip = None;
        }
        for (path, signalled) in self
            .by_channel
            .iter_mut()
            .zip([Some(spec.rtp), rtcp, spec.floor])
        {
            if is_strict || path.signalled != signalled {
                *path = Path {
                    signalled,
                    ..Path::default()
                };
            }
        }
    }

    pub fn get(&self, channel: Channel) -> &Path {
        &self.by_channel[channel as usize]
    }

    pub fn current(&self, channel: Channel) -> Option<SocketAddr> {
        self.get(channel).current()
    }

    pub fn learnt(&self) -> Addresses {
        let [rtp, rtcp, floor] = self.by_channel.map(|path| path.learnt);
        Addresses { rtp, rtcp, floor }
    }

    /// The IP addresses within which the leg may move without proof. Some may repeat.
    pub fn ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let signalled = self
            .by_channel
            .map(|path| path.signalled.map(|address| address.ip()));
        signalled
            .into_iter()
            .chain([self.source, self.proven_ip])
            .flatten()
    }

    pub fn is_near(&self, ip: IpAddr) -> bool {
        self.ips().any(|other| other == ip)
    }

    /// Records that a packet on `channel` has proven the leg to be at `ip`.
    pub fn prove(&mut self, channel: Channel, ip: IpAddr, nat: NatPolicy) {
        self.proven_ip = Some(ip);
        if nat != NatPolicy::Follow {
            return;
        }
        // If the client has moved or its NAT has forgotten it, its other addresses are in doubt.
        let was_confirmed = self.get(channel).confirmed;
        for path in &mut self.by_channel {
            let is_elsewhere = path.current().is_some_and(|address| address.ip() != ip);
            if was_confirmed && (path.confirmed || path.learnt.is_some()) {
                path.basis = Basis::Stale;
            }
            path.confirmed &= !(was_confirmed || is_elsewhere);
        }
    }

    pub fn learn(&mut self, channel: Channel, address: Option<SocketAddr>, basis: Basis) {
        let path = &mut self.by_channel[channel as usize];
        path.before_guess = match (path.basis, basis) {
            (Basis::Doubtful, Basis::Doubtful) => path.before_guess,
            (_, Basis::Doubtful) => path.learnt,
            _ => None,
        };
        path.learnt = address.filter(|&address| Some(address) != path.signalled);
        path.basis = basis;
    }
}
