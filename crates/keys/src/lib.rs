//! MCPTT key types, key identifiers and key derivation (TS 33.179 7.3 and annex F).
//!
//! MIKEY (Multimedia Internet KEYing) delivers a key, such as a group master key (GMK) or a
//! client-server key (CSK), and the SRTP master keys are derived from that. In a group each talker
//! has its own, named by a group user key identifier (GUK-ID). [`KeyType`] lists the kinds of key.
//!
//! This is all of MIKEY that the data plane needs, so it is kept apart from SAKKE.

mod derive;
pub mod hex_text;
mod id;
mod secret;

pub use derive::{MasterKeys, dpck, guk_id, master_keys, user_salt};
pub use id::{CsId, InvalidKeyId, KeyId, KeyType, UserSalt};
pub use secret::{InvalidSecret, Rand, Tgk};
