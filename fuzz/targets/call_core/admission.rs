//! The relay's own checks, so that the engine gets only what it could get in service.

#[allow(dead_code)]
#[path = "../../../relay/src/control/validate.rs"]
mod validate;

use crate::specs::Call;

/// Stands in for the relay's port range: both address families, and no port of its own.
mod ports {
    pub struct PortPool;

    impl PortPool {
        pub fn serves(&self, _: std::net::IpAddr) -> bool {
            true
        }

        pub fn is_own(&self, _: std::net::SocketAddr) -> bool {
            false
        }
    }
}

pub fn admits(call: &Call, before: Option<&Call>) -> bool {
    let mut claims = validate::Claims::default();
    validate::check_call(&call.spec, before.map(|call| &*call.spec)).is_ok()
        && call
            .legs
            .iter()
            .all(|(id, leg)| claims.admit(&ports::PortPool, id, leg).is_ok())
}
