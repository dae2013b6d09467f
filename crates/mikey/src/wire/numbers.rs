//! Numbers from the IANA MIKEY registries. The `PRIVATE_` ones are those of TS 24.481 V14.0.0
//! clause 7.5: accepted, but never sent, since they have crashed a peer.

pub const VERSION: u8 = 1;
pub const PRF_MIKEY_1: u8 = 0;
pub const PRF_HMAC_SHA_256: u8 = 1;
pub const SAKKE_PARAMETER_SET: u8 = 1;
pub const SIGNATURE_ECCSI: u8 = 2;
pub const ID_TYPE_URI: u8 = 1;

pub mod data_type {
    pub const ERROR: u8 = 6;
    pub const SAKKE: u8 = 26;
}

pub mod payload {
    pub const LAST: u8 = 0;
    pub const SIGN: u8 = 4;
    pub const T: u8 = 5;
    pub const ID: u8 = 6;
    pub const CERT: u8 = 7;
    pub const V: u8 = 9;
    pub const SP: u8 = 10;
    pub const RAND: u8 = 11;
    pub const ERR: u8 = 12;
    pub const IDR: u8 = 14;
    pub const EXTENSION: u8 = 21;
    pub const SAKKE: u8 = 26;
}

pub mod timestamp {
    pub const NTP_UTC: u8 = 0;
    pub const NTP: u8 = 1;
    pub const NTP_UTC_32: u8 = 3;
}

pub mod role {
    pub const INITIATOR: u8 = 1;
    pub const RESPONDER: u8 = 2;
    pub const INITIATOR_KMS: u8 = 6;
    pub const RESPONDER_KMS: u8 = 7;
    pub const INITIATOR_UID: u8 = 8;
    pub const RESPONDER_UID: u8 = 9;
    pub const PRIVATE_RESPONDER_UID: u8 = 240;
    pub const PRIVATE_INITIATOR_UID: u8 = 241;
}

pub mod id_scheme {
    pub const URI: u8 = 1;
    pub const HASHED_UID: u8 = 2;
    pub const PRIVATE_HASHED_UID: u8 = 240;
    pub const PRIVATE_TO_SELF: u8 = 241;
}

pub mod extension {
    pub const SAKKE_TO_SELF: u8 = 6;
    pub const KEY_PARAMETERS: u8 = 7;
    pub const PRIVATE_SAKKE_TO_SELF: u8 = 241;
    pub const PRIVATE_KEY_PARAMETERS: u8 = 242;
}
