//! What a key management server and its clients send each other (TS 33.179 annex D).

mod certificate;
mod key_set;
mod request;
mod response;
mod secret;
pub(crate) mod signature;
pub(crate) mod transport;
mod validity;

pub use certificate::{Certificate, Role};
pub use key_set::{KeySet, SigningKeys};
pub use request::Request;
pub use response::{Message, Response, Verified};
pub use secret::Secret;
pub use transport::TransportKey;
pub use validity::Validity;

const INTERFACE_NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
const EXTENSION_NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSSecExt:1.0";
