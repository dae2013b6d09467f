//! A real sidecar and relay, with a KMS and an OpenID server on loopback.

mod fixture;
mod fixture_etcd;
mod keys;
#[allow(
    dead_code,
    unused_imports,
    reason = "shared with the tests of mcx-identity"
)]
#[path = "../../../crates/identity/tests/identity/mock/mod.rs"]
pub mod mock;
mod site;
mod tokens;
