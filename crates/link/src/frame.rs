//! A frame is a 4-byte big-endian length and that much JSON. Frames hold keys: wipe them.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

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
pub fn encode<T: Serialize>(message: &T) -> Result<Zeroizing<Vec<u8>>, FrameError> {
    let mut frame = Wiped(Zeroizing::new(Vec::with_capacity(512)));
    frame.0.extend([0; HEADER_LEN]);
    serde_json::to_writer(&mut frame, message).expect("link messages have only string keys");
    let Wiped(mut frame) = frame;
    let len = checked(frame.len() - HEADER_LEN)?;
    frame[..HEADER_LEN].copy_from_slice(&(len as u32).to_be_bytes());
    Ok(frame)
}

/// A buffer that leaves no copy behind when it grows.
struct Wiped(Zeroizing<Vec<u8>>);

impl io::Write for Wiped {
    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let needed = self.0.len() + bytes.len();
        if needed > self.0.capacity() {
            let mut larger = Zeroizing::new(Vec::with_capacity(2 * needed));
            larger.extend_from_slice(&self.0);
            self.0 = larger;
        }
        self.0.extend_from_slice(bytes);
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
    serde_json::from_slice(body).map_err(|error| FrameError::Unreadable(error.column()))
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
        let error = decode::<Request>(br#"{"put_ring":{"id":"r","ring":"00112233"}}"#).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("00112233"));
    }
}
