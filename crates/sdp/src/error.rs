//! Why a description was refused, and where.

use std::fmt;

/// The broad cause of an [`Error`], for choosing a status code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The description is malformed, or passes a limit.
    Invalid,
    /// It asks for something that the relay cannot do.
    Unsupported,
    /// The two sides have no codec, key or address family in common.
    Mismatch,
    /// The caller's own values cannot be written.
    Local,
}

/// A refusal, with its line where it has one. It never quotes key material.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    line: Option<usize>,
    cause: String,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    pub(crate) fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self {
            kind,
            line: None,
            cause: cause.into(),
        }
    }

    pub(crate) fn on_line(self, line: usize) -> Self {
        Self {
            line: Some(line),
            ..self
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

impl std::error::Error for Error {}

/// A word of the peer's, quoted, short, and harmless in a log or a terminal.
pub(crate) fn quote(word: &str) -> String {
    format!("{:?}", word.chars().take(64).collect::<String>())
}
