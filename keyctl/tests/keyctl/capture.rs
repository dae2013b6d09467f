//! `capture`: its files and options. What it finds is tested in mcx-capture.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mcx_keys::{CsId, KeyId, Tgk};
use mcx_srtp::{MasterKey, Mki, SrtcpIndex, SrtcpKey};
use serde_json::Value;

use crate::commands::keyctl;
use crate::support::domain::*;
use crate::support::*;

const REQUEST: &[u8] = b"\x80\xcc\0\x02\0\0\0\x07MCPT";

/// A raw IP capture of a Floor Request under the CSK of `message("20000001", 1, _)`.
fn pcap() -> Vec<u8> {
    let id = KeyId(0x2000_0001);
    let keys = mcx_keys::master_keys(&Tgk::new([1; 16]), CsId::CSK, id, &[9; 16].into());
    let key = SrtcpKey::new(&MasterKey::aes_128_gcm(&keys.key, &keys.salt));
    let (index, mki) = (SrtcpIndex::new(0).unwrap(), Mki::short(id.to_bytes()));
    let mut packet = [REQUEST, &[0; 24]].concat();
    key.seal(&mut packet, REQUEST.len(), index, mki).unwrap();
    let headers = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 64, 101, 0, 0, 64, 64];
    let ip = [0x4500_0040, 0, 0x4011_0000, 0xc000_0207, 0xc000_0201];
    let udp = [0x138e_138e, 0x002c_0000];
    let words = headers.into_iter().chain(ip).chain(udp);
    words.flat_map(u32::to_be_bytes).chain(packet).collect()
}

#[test]
fn a_key_comes_from_its_mikey_message() {
    let rig = Rig::stopped("");
    let csk = message("20000001", 1, 0).hide_identities().by(ENGINE);
    let line = format!(
        "capture {} --json --user {ENGINE} --mikey {} --kms {} --kms {}",
        rig.write("call.pcap", pcap()),
        rig.write("csk", csk),
        rig.write(
            "init.xml",
            response("KmsInit", &lab_certificate_xml(&KMS, ""))
        ),
        rig.write("keys.xml", response("KmsKeyProv", &own_key_set_xml())),
    );
    let report: Value = serde_json::from_str(&keyctl(&line).unwrap()).unwrap();
    assert_eq!(report["streams"][0]["keys"][0]["user"], ENGINE);
    assert_eq!(report["floor"][0]["message"], "Floor Request");
}

#[test]
fn the_decrypted_file_is_private_whole_and_replaces_nothing() {
    let rig = Rig::stopped("");
    let keys = format!("key 20000001 {} {}", "01".repeat(16), "09".repeat(16));
    let (keys, output) = (rig.write("keys.txt", keys), rig.path("plain.pcapng"));
    let decrypt = |input: &str| {
        keyctl(&format!(
            "capture {input} --keys {keys} --write {}",
            output.display()
        ))
    };
    assert!(decrypt(&keys).unwrap_err().contains("neither a pcap nor"));
    assert!(!output.exists());

    let input = rig.write("call.pcap", pcap());
    assert!(decrypt(&input).unwrap().contains("1 of 1 packet opened"));
    assert!(decrypt(&input).unwrap_err().contains("exists"));
    assert_eq!(
        fs::metadata(&output).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(
        fs::read(&output)
            .unwrap()
            .windows(REQUEST.len())
            .any(|bytes| bytes == REQUEST)
    );
}
