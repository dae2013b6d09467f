//! Secure RTP and RTCP (SRTP and SRTCP: RFC 3711, RFC 7714), in place and without allocation.
//!
//! A packet may carry a master key identifier (MKI), which names its key, and its stream's
//! rollover counter (ROC), which counts how often the sequence number has wrapped. Carrying the
//! ROC is called RCC, and this crate has its mode 3, RCCm3 (RFC 4771). The `seal` methods protect
//! a packet, and the `open` methods unprotect one.
//!
//! Receiving has three steps, so that the caller can pick the key by MKI and the stream by
//! SSRC: parse the clear fields, unprotect, and only then commit to the replay window.
//! Protecting keeps no state. **The caller must never protect two packets with the same key, SSRC
//! and index.**
//!
//! ```
//! use mcx_srtp::{Framing, MasterKey, Mki, PacketIndex, RtpStream, SrtpFields, SrtpKey, Suite};
//!
//! let key = SrtpKey::new(&MasterKey::new(Suite::Aes128Gcm, &[7; 28])?);
//! let framing = Framing::new(Suite::Aes128Gcm, 4, 1)?;
//! let mut buf = [0; 64];
//! buf[..14].copy_from_slice(b"\x80\x60\x00\x05time\0\0\0\x01hi");
//! let len = key.seal(&mut buf, 14, PacketIndex::new(9, 5), Mki::short([1; 4]), framing)?;
//!
//! let fields = SrtpFields::parse(&buf[..len], framing)?;
//! let opened = RtpStream::default().unprotect(&key, &mut buf[..len], &fields)?;
//! assert_eq!((opened.index.roc(), &buf[12..opened.len]), (9, &b"hi"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cipher;
mod error;
mod framing;
mod gcm;
mod header;
mod index;
mod master;
mod replay;
mod srtcp;
mod srtp;

pub use cipher::GCM_TAG_LEN;
pub use error::{Error, SetupError};
pub use framing::{Framing, Mki};
pub use header::{RtpHeader, Ssrc, is_rtcp};
pub use index::{PacketIndex, SrtcpIndex};
pub use master::{MasterKey, Suite};
pub use replay::{Opened, ReplayWindow, RtpStream};
pub use srtcp::{SrtcpFields, SrtcpKey};
pub use srtp::{SrtpFields, SrtpKey};

/// The most that protection adds to a packet: GCM tag, MKI, and ROC or SRTCP index.
pub const MAX_OVERHEAD: usize = GCM_TAG_LEN + 8 + 4;
