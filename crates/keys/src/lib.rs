//! MCPTT key types, key identifiers and key derivation (TS 33.179 7.3 and annex F).
//!
//! This is all of MIKEY that the data plane needs, so it is kept apart from SAKKE.

mod derive;
mod id;
mod secret;

pub use derive::{MasterKeys, dpck, guk_id, master_keys, user_salt};
pub use id::{CsId, InvalidKeyId, KeyId, KeyType, UserSalt};
pub use secret::{InvalidSecret, Rand, Tgk};
