//! What callers ask for, and the records that are kept of it.
//!
//! Records are stored as they serialise, and pass over fields that they do not know. A new field
//! needs a default and is left out unless it is set; `options.rs` says why. Any other change needs
//! a new record version in `store/record.rs`.

mod call;
mod connect;
mod key;
mod leg;
mod leg_fields;
mod leg_patch;
mod options;
mod request;
mod session;
mod speech;
mod srtp;
mod text;

pub use call::{CallRecord, FloorMode, Location, Media, NodeName};
pub use connect::{ConnectOptions, MediaLines, SessionType};
pub use key::{
    End, Forgotten, HiddenId, IndexRange, KeyRecord, KeyState, Origin, Secret, Signer, UidScheme,
};
pub use leg::{KeyChainName, KeyChoice, LegRecord, Nat};
pub use leg_fields::{LegOptions, LegRequest, NO_ADDRESS};
pub use leg_patch::{LegPatch, leg_field_takes_text};
pub use mcx_documents::gms::Group as GroupRecord;
pub use options::{BearerOptions, MulticastOptions, PrivateCall};
pub use request::{BearerRequest, CallRequest, MulticastRequest, Private};
pub use session::{Agreed, Codec, Fingerprint, Flow, Session, Transport};
pub use speech::{DtmfKey, FloorBy, Stream};
pub use srtp::Srtp;
pub use text::{Uri, check_id, query_uri};
