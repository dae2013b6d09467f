//! What stops a run. Damage inside a capture does not: the report tells of it.

use std::io;

/// Why a capture could not be explained.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it is neither a pcap nor a pcapng file")]
    NotACapture,
    #[error("it is compressed, and damaged or not by gzip, zstd or LZ4; unpack it first")]
    Compressed,
    #[error("its header cannot be read: {0}")]
    Header(String),
    #[error("it cannot be read: {0}")]
    Read(io::Error),
    #[error("the decrypted capture cannot be written: {0}")]
    Write(String),
}

/// A fault in a key file. It never quotes the line, which may hold a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyFileError {
    #[error("{0}")]
    File(String),
    #[error("line {line}: {cause}")]
    Line { line: usize, cause: String },
}

/// An error and its causes on one line.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    match error.source() {
        Some(cause) => format!("{error}: {}", with_causes(cause)),
        None => error.to_string(),
    }
}
