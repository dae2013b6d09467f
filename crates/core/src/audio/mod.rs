//! The little that the relay knows of codecs: how to repack AMR, and how to tell speech from silence.

mod level;

pub(crate) use mcx_audio::amr::repack;

pub(crate) use self::level::{Listening, is_voice};

/// The static payload type of comfort noise (RFC 3389).
pub(crate) const COMFORT_NOISE: u8 = 13;
