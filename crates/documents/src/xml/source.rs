//! From bytes to a tree.

use encoding_rs::{Encoding, UTF_8};
use roxmltree::{Document, ParsingOptions};
use zeroize::Zeroizing;

use super::{Element, limits};
use crate::error::excerpt;
use crate::text::{decode_as, marked_encoding};
use crate::{Error, ErrorKind, MAX_SIZE};

const MAX_NODES: u32 = 500_000;

/// The text of a document that is within the limits. Wiped on drop, since it may hold keys.
pub(crate) struct Source {
    text: Zeroizing<String>,
    line_ends: Vec<u32>,
}

impl Source {
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        Self::with_charset(bytes, None)
    }

    /// `charset` is that of the Content-Type, which outranks the declaration though not a
    /// byte-order mark (RFC 7303 §3.2).
    pub fn with_charset(bytes: &[u8], charset: Option<&str>) -> Result<Self, Error> {
        if bytes.len() > MAX_SIZE {
            let cause = format!("the document is larger than {} MiB", MAX_SIZE >> 20);
            return Err(Error::new(ErrorKind::Limit, cause));
        }
        let (encoding, body) = match marked_encoding(bytes)? {
            Some(marked) => marked,
            None => (named_encoding(charset.or(declared_label(bytes)))?, bytes),
        };
        let text = normalise(&Zeroizing::new(decode_as(encoding, body)?.into_owned()));
        let line_ends = text.match_indices('\n').map(|(at, _)| at as u32).collect();
        let source = Self { text, line_ends };
        limits::check(&source.text).map_err(|(at, error)| error.on_line(source.line_at(at)))?;
        Ok(source)
    }

    /// Parses the text and hands its root element to `reader`.
    pub fn read<T>(&self, reader: impl FnOnce(Element) -> Result<T, Error>) -> Result<T, Error> {
        let options = ParsingOptions {
            nodes_limit: MAX_NODES,
            ..ParsingOptions::default()
        };
        let tree =
            Document::parse_with_options(&self.text, options).map_err(|e| self.explain(&e))?;
        reader(Element::new(tree.root_element(), self))
    }

    pub(super) fn line_at(&self, offset: usize) -> usize {
        self.line_ends
            .partition_point(|&end| (end as usize) < offset)
            + 1
    }

    fn explain(&self, error: &roxmltree::Error) -> Error {
        use roxmltree::Error::*;
        let syntax = |cause: &str| Error::new(ErrorKind::Syntax, cause);
        match error {
            NodesLimitReached | NamespacesLimitReached | AttributesLimitReached => Error::new(
                ErrorKind::Limit,
                format!("the document has over {MAX_NODES} nodes, or too many namespaces"),
            ),
            NoRootNode => syntax("there is no XML element"),
            UnclosedRootNode | UnexpectedEndOfStream => {
                syntax("the XML is cut short").on_line(self.line_at(self.text.trim_end().len()))
            }
            _ => syntax(&format!(
                "not well-formed XML: {}",
                excerpt(&error.to_string())
            ))
            .on_line(error.pos().row as usize),
        }
    }
}

/// The `encoding` of the XML declaration.
fn declared_label(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(rest.split(|&b| b == b'>').next()?).ok()?;
    declaration
        .split_once("encoding")?
        .1
        .split(['"', '\''])
        .nth(1)
}

fn named_encoding(label: Option<&str>) -> Result<&'static Encoding, Error> {
    let Some(label) = label else {
        return Ok(UTF_8);
    };
    // Unmarked text that calls itself UTF-16 has been converted since, so it is taken as UTF-8.
    Encoding::for_label_no_replacement(label.as_bytes())
        .map(Encoding::output_encoding)
        .ok_or_else(|| {
            let cause = format!("the encoding \"{}\" is unknown; use UTF-8", excerpt(label));
            Error::new(ErrorKind::Encoding, cause).on_line(1)
        })
}

/// Ends lines with LF (XML §2.11), so that the parser borrows wrapped keys and does not copy
/// them, and leaves the declaration out, so that blank lines may stand before it.
fn normalise(text: &str) -> Zeroizing<String> {
    let text = text.trim_start_matches('\u{feff}');
    let declaration_end = match text.trim_ascii_start().strip_prefix("<?xml") {
        Some(rest) if rest.starts_with(char::is_whitespace) => {
            text.find("?>").map_or(0, |at| at + 2)
        }
        _ => 0,
    };
    let mut normal = Zeroizing::new(String::with_capacity(text.len()));
    let mut previous = ' ';
    for (at, c) in text.char_indices() {
        match c {
            '\n' if previous == '\r' => {}
            '\r' | '\n' => normal.push('\n'),
            _ if at < declaration_end => {}
            _ => normal.push(c),
        }
        previous = c;
    }
    normal
}
