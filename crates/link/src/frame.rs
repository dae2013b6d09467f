//! A frame is a 4-byte big-endian length and that much JSON. Frames hold keys: wipe them.

use std::io;
use std::ops::{Deref, DerefMut};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const HEADER_LEN: usize = 4;

/// Room for a call with the most legs.
pub const MAX_FRAME_LEN: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    #[error("a link frame of {0} bytes is over the limit of {MAX_FRAME_LEN}")]
    TooLong(usize),
    /// Gives only the place, since the parser's own message could quote a key.
    #[error("a link frame cannot be read at byte {0}")]
    Unreadable(usize),
}

/// The whole frame for `message`.
pub fn encode<T: Serialize>(message: &T) -> Result<Wiped, FrameError> {
    let mut frame = Wiped::zeros(HEADER_LEN, 512);
    serde_json::to_writer(&mut frame, message).expect("link messages have only string keys");
    let len = checked(frame.len() - HEADER_LEN)?;
    frame[..HEADER_LEN].copy_from_slice(&(len as u32).to_be_bytes());
    Ok(frame)
}

/// Bytes that leave no copy behind, when they grow or are dropped. `Zeroizing` does neither the
/// first, nor the second at the speed of `memset`.
pub struct Wiped(Vec<u8>);

impl Wiped {
    /// `len` zeros, with room for `more` bytes after them.
    pub fn zeros(len: usize, more: usize) -> Self {
        let mut bytes = Vec::with_capacity(len + more);
        bytes.resize(len, 0);
        Self(bytes)
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        if self.0.capacity() - self.0.len() < bytes.len() {
            self.grow(bytes.len());
        }
        self.0.extend_from_slice(bytes);
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut larger = Self::zeros(0, 3 * self.len() + more);
        larger.0.extend_from_slice(self);
        *self = larger;
    }
}

impl Drop for Wiped {
    fn drop(&mut self) {
        // It never shrinks, so nothing was written beyond its length.
        zeroize::zeroize_bytes(&mut self.0);
    }
}

impl Deref for Wiped {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Wiped {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl io::Write for Wiped {
    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.append(bytes);
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How many bytes follow `header`.
pub fn frame_len(header: [u8; HEADER_LEN]) -> Result<usize, FrameError> {
    checked(u32::from_be_bytes(header) as usize)
}

/// Reads the bytes that followed a header.
pub fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T, FrameError> {
    // One check of the whole is much quicker than the parser's check of each string.
    let text = str::from_utf8(body).map_err(|error| FrameError::Unreadable(error.valid_up_to()))?;
    serde_json::from_str(text).map_err(|error| FrameError::Unreadable(error.column()))
}

fn checked(len: usize) -> Result<usize, FrameError> {
    if len <= MAX_FRAME_LEN {
        Ok(len)
    } else {
        Err(FrameError::TooLong(len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Down, Request};

    #[test]
    fn the_hello_keeps_its_form_in_every_version() {
        let frame = encode(&Down::Hello { version: 1 }).unwrap();
        assert_eq!(&frame[..], b"\0\0\0\x17{\"hello\":{\"version\":1}}");
    }

    #[test]
    fn an_oversize_frame_is_refused_by_its_header() {
        assert!(matches!(
            frame_len([0x10, 0, 0, 0]),
            Err(FrameError::TooLong(_))
        ));
    }

    #[test]
    fn an_error_does_not_quote_the_frame() {
        let error = decode::<Request>(br#"{"put_rings":[["r","00112233"]]}"#).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("00112233"));
    }
}
