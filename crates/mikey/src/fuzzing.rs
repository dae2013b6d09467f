//! Ways past the signature and the encryption, for the fuzz targets. Not a stable interface.

use mcx_keys::{KeyId, KeyType, Tgk};
use rand::CryptoRng;

use crate::build::write_signed;
use crate::deviation::Deviations;
use crate::key_parameters::Subject;
use crate::wire::numbers::data_type;
use crate::wire::{Message, Payload};
use crate::{KeyParameters, Signer};

/// The I_MESSAGE in `bytes` with a valid signature, if it can be parsed.
pub fn sign_again(bytes: &[u8], signer: &Signer, rng: &mut dyn CryptoRng) -> Option<Vec<u8>> {
    let mut message = Message::parse(bytes, data_type::SAKKE).ok()?;
    (message.payloads).retain(|payload| !matches!(payload, Payload::Signature { .. }));
    message.payloads.push(Payload::BLANK_SIGNATURE);
    write_signed(&message, signer, rng).ok()
}

/// What `data` says as the parameters of a GMK and of a CSK. Parameters in clear take the same
/// way as decrypted ones.
pub fn key_parameters(data: &[u8]) -> impl Iterator<Item = KeyParameters> {
    [KeyType::Gmk, KeyType::Csk]
        .into_iter()
        .filter_map(move |key_type| {
            let subject = Subject {
                key: &Tgk::new([1; 16]),
                key_type,
                csb_id: KeyId::new(key_type, 1),
            };
            KeyParameters::open(data, subject, &mut Deviations::default()).ok()
        })
}
