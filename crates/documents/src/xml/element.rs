//! Reads values out of elements.
//!
//! Names are matched by their local part and in any case: the specifications' own examples
//! disagree with their schemas on both namespaces and capitals.

use std::str::FromStr;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use mcx_keys::hex_text::{self, InvalidHex};
use roxmltree::Node;
use zeroize::Zeroizing;

use super::Source;
use crate::error::excerpt;
use crate::{Error, ErrorKind};

const MAX_VALUE: usize = 4096;

/// An element of a parsed document, with readers whose errors name its line.
#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    node: Node<'a, 'a>,
    source: &'a Source,
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.node == other.node
    }
}

impl<'a> Element<'a> {
    pub(super) fn new(node: Node<'a, 'a>, source: &'a Source) -> Self {
        Self { node, source }
    }

    pub(super) fn node(self) -> Node<'a, 'a> {
        self.node
    }

    /// In bytes, tags included.
    pub fn source_length(self) -> usize {
        self.node.range().len()
    }

    /// This element and all below it.
    pub fn descendants(self) -> impl Iterator<Item = Self> {
        let elements = self.node.descendants().filter(Node::is_element);
        elements.map(move |node| Self { node, ..self })
    }

    /// The elements around this one, from the nearest to the root.
    pub fn ancestors(self) -> impl Iterator<Item = Self> {
        let elements = self.node.ancestors().skip(1).filter(Node::is_element);
        elements.map(move |node| Self { node, ..self })
    }

    pub fn name(self) -> &'a str {
        self.node.tag_name().name()
    }

    pub fn namespace(self) -> Option<&'a str> {
        self.node
            .tag_name()
            .namespace()
            .filter(|name| !name.is_empty())
    }

    /// What a prefix means here, for names inside values.
    pub fn resolve(self, prefix: &str) -> Option<&'a str> {
        self.node.lookup_namespace_uri(Some(prefix))
    }

    pub fn is(self, name: &str) -> bool {
        self.name().eq_ignore_ascii_case(name)
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let elements = self.node.children().filter(Node::is_element);
        elements.map(move |node| Self { node, ..self })
    }

    pub fn all(self, name: &'a str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.is(name))
    }

    /// The one child of this name. A simple value may be repeated, but not contradicted.
    pub fn child(self, name: &'a str) -> Result<Option<Self>, Error> {
        let mut found = self.all(name);
        let Some(first) = found.next() else {
            return Ok(None);
        };
        let value = |element: Self| {
            element
                .children()
                .next()
                .is_none()
                .then(|| element.secret_text())
        };
        let expected = value(first);
        match found.find(|&other| expected.is_none() || value(other) != expected) {
            Some(other) => Err(other.invalid("is given twice")),
            None => Ok(Some(first)),
        }
    }

    pub fn required(self, name: &'a str) -> Result<Self, Error> {
        self.child(name)?.ok_or_else(|| self.missing(name))
    }

    /// The value of a child, read by `reader`. An empty element counts as absent.
    pub fn optional<T>(
        self,
        name: &'a str,
        reader: impl FnOnce(Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.child(name)?
            .filter(|child| !child.is_empty())
            .map(reader)
            .transpose()
    }

    pub fn optional_text(self, name: &'a str) -> Result<Option<String>, Error> {
        self.optional(name, Self::short_text)
    }

    pub fn short_text(self) -> Result<String, Error> {
        let text = self.text();
        self.bounded(&text)?;
        Ok(text)
    }

    /// Bounds a name or URI of this element, which may be copied into many results.
    pub fn bounded(self, value: &str) -> Result<&str, Error> {
        if value.len() > MAX_VALUE {
            return Err(self.error(
                ErrorKind::Limit,
                format!("has a value of over {MAX_VALUE} bytes"),
            ));
        }
        Ok(value)
    }

    /// Trimmed; an empty attribute counts as absent.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let found = self
            .node
            .attributes()
            .find(|a| a.name().eq_ignore_ascii_case(name))?;
        Some(found.value().trim()).filter(|value| !value.is_empty())
    }

    pub fn is_empty(self) -> bool {
        self.children().next().is_none() && self.pieces().all(|piece| piece.trim().is_empty())
    }

    /// All of the text, trimmed. A comment must not cut it short: signatures do not cover
    /// comments, so anyone can add one.
    pub fn text(self) -> String {
        self.secret_text().trim().to_owned()
    }

    fn secret_text(self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(self.pieces().map(str::len).sum()));
        text.extend(self.pieces());
        text
    }

    fn pieces(self) -> impl Iterator<Item = &'a str> {
        self.node
            .children()
            .filter(Node::is_text)
            .filter_map(|node| node.text())
    }

    pub fn boolean(self) -> Result<bool, Error> {
        match self.text().to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(self.unexpected("true or false")),
        }
    }

    pub fn number<T: FromStr>(self) -> Result<T, Error> {
        let largest = u128::MAX >> (128 - 8 * size_of::<T>());
        let expected = || self.unexpected(&format!("a whole number from 0 to {largest}"));
        self.text().parse().map_err(|_| expected())
    }

    /// An `xs:dateTime`; UTC if it has no zone, and midnight if it has no time.
    pub fn time(self) -> Result<Timestamp, Error> {
        let text = self.text();
        let pieces = Pieces::parse(&text)
            .map_err(|_| self.unexpected("a time such as 2026-01-31T23:59:59Z"))?;
        let civil = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let offset = pieces.to_numeric_offset().unwrap_or(Offset::UTC);
        // The last day of 9999, a common way to say "never", is out of a timestamp's range.
        let bound = if civil.year() > 0 {
            Timestamp::MAX
        } else {
            Timestamp::MIN
        };
        Ok(offset.to_timestamp(civil).unwrap_or(bound))
    }

    /// Hex in any usual spelling, or base64; either may be broken by white space.
    pub fn octets(self) -> Result<Zeroizing<Vec<u8>>, Error> {
        match hex_text::decode(&self.secret_text()) {
            Ok(bytes) => Ok(bytes),
            Err(InvalidHex::HalfByte) => Err(self.invalid("has an odd number of hex digits")),
            Err(_) => decode_base64(self.compact_text().as_bytes())
                .ok_or_else(|| self.invalid("is neither hex nor base64")),
        }
    }

    fn compact_text(self) -> Zeroizing<String> {
        let mut text = self.secret_text();
        text.retain(|c| !c.is_whitespace());
        text
    }

    pub fn error(self, kind: ErrorKind, cause: impl Into<String>) -> Error {
        let line = self.source.line_at(self.node.range().start);
        Error::new(kind, cause)
            .on_line(line)
            .in_element(self.name())
    }

    pub fn invalid(self, cause: impl Into<String>) -> Error {
        self.error(ErrorKind::Invalid, cause)
    }

    pub fn missing(self, child: &str) -> Error {
        self.invalid(format!("has no <{child}>"))
    }

    /// Quotes the value, so it is not for keys.
    pub fn unexpected(self, expected: &str) -> Error {
        self.invalid(format!("is \"{}\", not {expected}", excerpt(&self.text())))
    }
}

/// Base64 without white space, padded or not.
pub(crate) fn decode_base64(text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let mut bytes = Zeroizing::new(Vec::new());
    LENIENT.decode_vec(text, &mut bytes).ok()?;
    Some(bytes)
}
