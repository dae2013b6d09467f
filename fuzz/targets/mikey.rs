//! MIKEY messages in every text form, and behind a valid signature.

#![no_main]

mod lab;

use std::sync::LazyLock;

use mcx_mikey::{ErrorMessage, ErrorNumber, Keyring, Signer, decode, fuzzing};

static PARTIES: LazyLock<(Signer, Keyring)> = LazyLock::new(|| {
    let (client, server) = lab::client_and_server();
    (client, Keyring::new([], [server]))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [lab::SIGN_AGAIN, message @ ..] = data {
        let (client, server) = &*PARTIES;
        if let Some(signed) = fuzzing::sign_again(message, client, &mut lab::rng()) {
            let _ = server.open(&signed, []);
        }
    } else if let Ok(message) = decode(data) {
        // Without keys, opening ends after parsing, and so is quick.
        let refusal = Keyring::default().open(&message, []).unwrap_err();
        assert!(!refusal.to_string().contains(char::is_control));
        let _ = ErrorMessage::parse(&message);
        let answer = ErrorMessage::answering(&message, ErrorNumber(0), lab::now());
        ErrorMessage::parse(&answer.to_bytes().unwrap()).unwrap();
    }
});
