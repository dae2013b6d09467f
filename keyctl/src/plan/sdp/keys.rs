//! The keys that the relay sends under to a gateway (RFC 4568).

use mcx_sdp::{Audio, SrtpKey, SrtpKeys};
use mcx_srtp::{MasterKey, Suite};
use zeroize::Zeroizing;

use crate::model::{LegRecord, Srtp};
use crate::state::mark_as_drawn;

/// The suite of MCPTT itself, then the one that every gateway has.
const OFFERED: [Suite; 2] = [Suite::Aes128Gcm, Suite::Aes128CmSha1_80];

/// A key of each suite, drawn for one request.
pub struct FreshKeys([MasterKey; Suite::ALL.len()]);

impl FreshKeys {
    pub fn draw(rng: &mut impl rand::CryptoRng) -> Self {
        Self(Suite::ALL.map(|suite| {
            let mut bytes = Zeroizing::new(vec![0; suite.master_len()]);
            rng.fill_bytes(&mut bytes);
            mark_as_drawn(&mut bytes);
            MasterKey::new(suite, &bytes).expect("it has the suite's length")
        }))
    }

    pub(super) fn for_offer(&self) -> Vec<MasterKey> {
        let of = |suite| self.0.iter().find(|key| key.suite() == suite).cloned();
        OFFERED.into_iter().filter_map(of).collect()
    }

    /// Our key stays as long as the gateway's does. One that brings a new key may be another
    /// device, or have lost its ROC (§7.1.4).
    pub(super) fn for_answer(&self, offer: &Audio, old: Option<&LegRecord>) -> Option<SrtpKey> {
        if let Some(Srtp::Keys { receive, send }) = old.and_then(|old| old.options.srtp.as_ref())
            && (offer.crypto.iter()).any(|line| line.key == to_sdp(receive))
        {
            return Some(to_sdp(send));
        }
        let suite = offer.crypto.first()?.key.suite();
        self.0.iter().map(to_sdp).find(|key| key.suite() == suite)
    }
}

const SAME_SUITES: &str = "SDP and SRTP know the same suites";

pub(super) fn to_sdp(key: &MasterKey) -> SrtpKey {
    let suite = mcx_sdp::Suite::from_name(key.suite().name());
    (suite.and_then(|suite| SrtpKey::new(suite, key.expose()))).expect(SAME_SUITES)
}

pub(super) fn from_sdp(keys: &SrtpKeys) -> Srtp {
    let master = |key: &SrtpKey| {
        let suite = key.suite().name().parse().ok();
        (suite.and_then(|suite| MasterKey::new(suite, key.expose()).ok())).expect(SAME_SUITES)
    };
    Srtp::Keys {
        receive: master(&keys.receive),
        send: master(&keys.send),
    }
}
