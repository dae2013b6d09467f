//! Messages from another implementation, with the values that tshark found in them.

use crate::call::{decode, encode};
use crate::wireshark;

#[test]
fn captured_messages_parse_with_the_listed_values() {
    for (file, json) in mcx_vectors::files("floor") {
        let vectors = json["vectors"].as_array().unwrap();
        assert!(!vectors.is_empty(), "{file}");
        for vector in vectors {
            let bytes = mcx_vectors::bytes(&vector["udp_payload_hex"]);
            let message = decode(&bytes);
            let fields = vector["tshark"].as_array().unwrap().iter();
            let listed = fields.map(|pair| (pair[0].as_str().unwrap(), pair[1].as_str().unwrap()));
            assert_eq!(
                wireshark::expected(&message),
                wireshark::dissected(listed),
                "{file}: {}",
                vector["name"]
            );
            assert_eq!(decode(&encode(&message)), message);
        }
    }
}
