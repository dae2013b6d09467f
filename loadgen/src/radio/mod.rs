//! `mcx radio`: one client on the command line, which plays a file into a call and writes down
//! what it hears. The demo's radios are made of the same parts.

mod button;
mod files;
mod handset;
mod join;
mod membership;
mod messages;
mod voice;

pub(crate) use self::handset::{Handset, Keys};
pub use self::join::{JoinArgs, join};
pub use self::messages::{KeysArgs, write_keys};
pub(crate) use self::voice::{SAMPLE_RATE, Voice};

/// The codec of the calls that radios make, as the API writes it.
pub(crate) const PCMU: &str = "0 PCMU/8000";
