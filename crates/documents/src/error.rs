//! Why a document was refused, and where.

use std::fmt;

/// The broad cause of an [`Error`], for choosing a status code or a metric label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The bytes are not text in an encoding that they mark or declare.
    Encoding,
    /// The text is not well-formed XML or MIME.
    Syntax,
    /// A stated limit was passed.
    Limit,
    /// Something is missing, repeated or has an impossible value.
    Invalid,
    /// The document needs something that is not implemented.
    Unsupported,
    /// The signature is missing, wrong, or does not cover the content.
    Signature,
    /// No transport key opens a wrapped key.
    KeyWrap,
    /// Encrypted content does not authenticate.
    Decryption,
}

/// A refusal, with its line and element where it has them. It never quotes key material.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    part: Option<usize>,
    line: Option<usize>,
    element: Option<String>,
    cause: String,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Counted from 1; in a multipart body, from the start of the part.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    pub(crate) fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self {
            kind,
            part: None,
            line: None,
            element: None,
            cause: cause.into(),
        }
    }

    pub(crate) fn set_part(&mut self, number: usize) {
        self.part = Some(number);
    }

    pub(crate) fn on_line(mut self, line: usize) -> Self {
        self.line = Some(line);
        self
    }

    pub(crate) fn in_element(mut self, name: &str) -> Self {
        self.element = Some(excerpt(name));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(part) = self.part {
            write!(f, "part {part}: ")?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if let Some(element) = &self.element {
            write!(f, "<{element}> ")?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Error {}

/// Someone else's text, made short and harmless enough for a log or a terminal.
pub(crate) fn excerpt(text: &str) -> String {
    const LONGEST: usize = 160;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => crate::printable(&text[..end]) + "...",
        None => crate::printable(text),
    }
}
