//! The one place where XML is read and written.

mod canonical;
mod editor;
mod element;
mod limits;
mod source;
mod writer;

pub(crate) use canonical::Canonical;
pub(crate) use editor::Editor;
pub(crate) use element::{Element, decode_base64};
pub(crate) use source::Source;
pub(crate) use writer::Writer;
