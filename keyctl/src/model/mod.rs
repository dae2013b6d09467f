//! What callers ask for, and the records that are kept of it.
//!
//! Records are stored as they serialise. A new field needs a default; any other change needs a
//! new record version in [`crate::store`].

mod call;
mod key;
mod leg;
mod session;
mod text;

pub use call::{CallRecord, CallRequest, FloorMode, Media, NodeName, Place, Private};
pub use key::{End, HiddenId, IndexRange, KeyRecord, KeyState, Origin, Secret, Signer, UidScheme};
pub use leg::{
    BearerRequest, KeyChoice, LegRecord, LegRequest, MulticastRequest, Nat, RingName, Srtp,
};
pub use mcx_documents::gms::Group as GroupRecord;
pub use session::{Codec, Fingerprint, Session};
pub use text::{Uri, check_id, query_uri};
