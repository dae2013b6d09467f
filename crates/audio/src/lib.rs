//! Speech in RTP payloads and in audio files. Nothing here does I/O or reads a clock.
//!
//! A [`Track`] takes the packets of one talker and gives the file that is usual for their codec.
//! It does not transcode. Lost packets and pauses become silence, so the file keeps time.
//!
//! | Codec | File |
//! |---|---|
//! | AMR, AMR-WB | The storage format of RFC 4867 §5 |
//! | Opus | Ogg (RFC 7845) |
//! | G.711 | WAV |

#![forbid(unsafe_code)]

pub mod amr;
mod format;
pub mod g711;
mod opus;
mod recording;
mod track;
pub mod wav;

pub use self::format::{Format, RtpMap};
pub use self::recording::{Recording, Summary, file_stem};
pub use self::track::{AudioFile, Track};
