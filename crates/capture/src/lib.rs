//! Explains a packet capture of MCPTT media, and writes it again decrypted.
//!
//! Nothing in an SRTP packet says how it is framed, so [`explain`] finds each stream's key, MKI
//! length, RCC and ROC by trial. Only a tag that verifies counts as a match. The capture is read
//! once, as a stream, and every table has a limit.
//!
//! ```no_run
//! let mut keys = mcx_capture::Keys::default();
//! keys.read(&std::fs::read("keys.txt")?)?;
//! let report = mcx_capture::explain(std::fs::File::open("call.pcapng")?, keys, None)?;
//! print!("{report}");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod analysis;
mod compression;
mod copies;
mod datagram;
mod error;
mod file;
mod key_file;
mod keys;
mod layers;
mod reception;
mod report;
mod stream;
mod text;
mod timeline;
mod trial;

pub use analysis::{Speech, explain, explain_with_speech};
pub use error::{Error, KeyFileError};
pub use key_file::MAX_KEY_FILE_LEN;
pub use keys::{Key, Keys};
pub use report::Report;
