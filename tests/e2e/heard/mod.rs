//! Permitted speech is heard: the real processes, judged by ordinary peers.
//!
//! Every member and gateway here is libsrtp with its replay windows on, and knows only what
//! signalling told it. The [`Judge`] fails a test unless every permitted frame opens exactly once
//! at each listener, every floor message opens at its member, and no nonce covers two packets
//! among all that anybody sent. `cluster::failover` has the case of a failover.

/// Makes tests `NAME::auto`, `NAME::mmsg`, `NAME::xdp` and `NAME::xdp_both_ways` of each function
/// that takes a back end.
macro_rules! on_every_backend {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            on_every_backend!(@one $test, auto, Auto);
            on_every_backend!(@one $test, mmsg, Mmsg);
            on_every_backend!(@one $test, xdp, Xdp);
            on_every_backend!(@one $test, xdp_both_ways, XdpBothWays);
        })*
    };
    (@one $test:ident, $name:ident, $backend:ident) => {
        #[test]
        #[ignore = "needs libsrtp2-dev, root and iproute2; run by scripts/outside-checks"]
        fn $name() {
            super::$test(crate::harness::Backend::$backend)
        }
    };
}

mod floor;
mod judge;
mod ledger;
mod load;
mod nat;
mod numbering;
mod own_streams;
mod peer;
mod scene;
mod stage;

pub use self::judge::{Judge, Outcome};
