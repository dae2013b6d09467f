//! The key parameters of a MIKEY message, which lie behind its signature and encryption.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for parameters in mcx_mikey::fuzzing::key_parameters(data) {
        assert!(!parameters.groups.concat().contains(char::is_control));
    }
});
