//! Derivations against the values that vendors published.

use mcx_keys::{CsId, KeyId, Rand, Tgk, dpck, guk_id, master_keys};
use mcx_vectors::bytes;
use serde_json::Value;

fn get<T: serde::de::DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

#[test]
fn published_derivations_are_reproduced() {
    let files = mcx_vectors::files("mikey");
    let mut ran = 0;
    for vector in files
        .iter()
        .flat_map(|(_, file)| file["vectors"].as_array().unwrap())
    {
        let (name, input, stated) = (
            &vector["name"],
            &vector["input"],
            &vector["expect"]["stated"],
        );
        match vector["kind"].as_str().unwrap() {
            "guk_id" => {
                let uri = input["uri"].as_str().unwrap();
                let id = guk_id(&get(&input["gmk"]), get(&input["gmk_id"]), uri);
                assert_eq!(id, get(&stated["guk_id"]), "{name}");
            }
            "srtp_master" => {
                let (cs_id, rand): (CsId, Rand) = (get(&input["cs_id"]), get(&input["rand"]));
                let keys = master_keys(&get(&input["tgk"]), cs_id, get(&input["csb_id"]), &rand);
                assert_eq!(keys.key[..], bytes(&stated["master_key"]), "{name}");
                assert_eq!(keys.salt[..], bytes(&stated["master_salt"]), "{name}");
            }
            "dpck" => {
                let key = dpck(&get(&input["key"]), get(&input["key_id"]));
                assert_eq!(key[..], bytes(&stated["dpck"]), "{name}");
            }
            _ => continue,
        }
        ran += 1;
    }
    assert!(ran > 0 || files.is_empty());
}

#[test]
fn keys_print_as_nothing_and_ids_are_strict() {
    assert_eq!(format!("{:?}", Tgk::new([7; 16])), "Tgk(..)");
    assert_eq!("0ABC1234".parse(), Ok(KeyId(0x0abc_1234)));
    assert!("+abc1234".parse::<KeyId>().is_err());
    assert!("abc1234".parse::<KeyId>().is_err());
}
