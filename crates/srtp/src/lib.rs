//! SRTP and SRTCP in place, with MKI and RCCm3.
