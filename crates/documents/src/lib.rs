//! The XML documents of the key management server (KMS) and of the group management server
//! (TS 33.179, TS 24.481).
//!
//! Nothing here does I/O, reads a clock or judges a key: key material comes out as bytes of
//! the right length, for the caller to validate.
//!
//! All XML is read in one place. It may be in UTF-8, UTF-16 or a code page that it declares,
//! and use any prefixes. DTDs, and with them entities, are refused. The limits are:
//!
//! | What | Limit |
//! |---|---|
//! | Size | 8 MiB ([`MAX_SIZE`]) |
//! | Depth of elements | 64 |
//! | Attributes of one element | 64 |
//! | Namespace declarations in scope | 64 |
//! | Nodes | 500,000 |
//! | A name, URI or selector | 4,096 bytes |

mod error;
pub mod gms;
pub mod kms;
pub mod multipart;
pub mod protection;
mod text;
mod xml;

pub use error::{Error, ErrorKind};
pub use text::{decode_text, decode_text_or_latin1, printable};

/// The largest document or multipart body that is read, in bytes.
pub const MAX_SIZE: usize = 8 << 20;
