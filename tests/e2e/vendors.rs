//! I_MESSAGEs that other vendors' products made.

use std::fs;
use std::path::Path;

use mcx_keys::{Rand, Tgk};
use mcx_vectors::bytes;

use crate::harness::*;

const KMS_FILES: [&str; 2] = ["vendor-init.xml", "vendor-keyprov.xml"];

/// Those that come with the keys to open them. Empty only if there are no vectors at all.
fn messages() -> Vec<Value> {
    let files = mcx_vectors::files("mikey");
    let of_vendors = files.iter().filter(|(name, _)| name.contains("vendors"));
    let all = of_vendors.flat_map(|(_, file)| file["vectors"].as_array().unwrap());
    let messages = Vec::from_iter(all.filter(|case| case["kind"] == "i_message").cloned());
    assert_eq!(messages.is_empty(), files.is_empty());
    messages
}

pub fn named(name: &str) -> Option<Value> {
    let messages = messages();
    let found = messages.iter().find(|case| case["name"] == name);
    assert_eq!(found.is_none(), messages.is_empty(), "{name}");
    found.cloned()
}

fn expected<'a>(vector: &'a Value, field: &str) -> &'a Value {
    let expect = &vector["expect"];
    (expect["stated"].get(field)).unwrap_or(&expect["computed"][field])
}

/// The KMS responses that the message's recipient would have. They state no validity times.
fn write_kms_files(vector: &Value, folder: &Path) {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let (input, kms) = (&vector["input"], &vector["input"]["kms"]);
    let [uri, z, kpak] = ["uri", "z_public", "kpak"].map(|field| text(&kms[field]));
    let [user, rsk] = ["responder_uri", "responder_rsk"].map(|field| text(&input[field]));
    let (period, offset, number) = (
        &kms["period"],
        &kms["offset"],
        expected(vector, "period_no"),
    );
    let init = format!(
        "<KmsInit><KmsCertificate Role='Root'><KmsUri>{uri}</KmsUri><UserIdFormat>2</UserIdFormat>
         <UserKeyPeriod>{period}</UserKeyPeriod><UserKeyOffset>{offset}</UserKeyOffset>
         <PubEncKey>{z}</PubEncKey><PubAuthKey>{kpak}</PubAuthKey></KmsCertificate></KmsInit>"
    );
    let keys = format!(
        "<KmsKeyProv><KmsKeySet><KmsUri>{uri}</KmsUri><UserUri>{user}</UserUri>
         <KeyPeriodNo>{number}</KeyPeriodNo><UserDecryptKey>{rsk}</UserDecryptKey>
         </KmsKeySet></KmsKeyProv>"
    );
    for (name, message) in KMS_FILES.into_iter().zip([init, keys]) {
        let response = format!(
            "<KmsResponse xmlns='urn:3gpp:ns:mcsecKMSInterface:1.0'>
             <KmsMessage>{message}</KmsMessage></KmsResponse>"
        );
        fs::write(folder.join(name), response).unwrap();
    }
}

/// A site that has taken the message as the GMK of [`FIRE`], and that key as the vendor states
/// it. The message's key period is long past, so this does not depend on today's date.
pub fn site_keyed_by(vector: &Value) -> (Site, Key) {
    let (mut site, input) = (Site::new(Backend::Auto), &vector["input"]);
    write_kms_files(vector, &site.path(""));
    let mut add = |section: &str, list: &str, entry: &Value| {
        let list = site.keyctl_settings[section][list].as_array_mut().unwrap();
        list.push(entry.clone());
    };
    add("identity", "uris", &input["responder_uri"]);
    add("trust", "group_managers", &input["initiator_uri"]);
    for file in KMS_FILES {
        add("identity", "kms_files", &file.into());
    }
    site.start();

    let request = site.api.request(Method::POST, "/v1/mikey");
    let request = request
        .query(&[("group", FIRE)])
        .body(bytes(&input["message"]));
    let reply: Value = request.send().unwrap().json().unwrap();
    assert_eq!(reply["key_id"], *expected(vector, "key_id"), "{reply}");
    let gmk = Key {
        id: reply["key_id"].as_str().unwrap().parse().unwrap(),
        secret: Tgk::new(bytes(expected(vector, "key")).try_into().unwrap()),
        rand: Rand::new(&bytes(expected(vector, "rand"))).unwrap(),
    };
    (site, gmk)
}

#[test]
fn a_vendors_gmk_keys_a_call() {
    let Some(vector) = named("streamwide_gmk") else {
        return;
    };
    let (site, gmk) = site_keyed_by(&vector);
    let [mut engine, mut ladder] = site.radios(&gmk);
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}

#[test]
fn mikey_open_opens_each_and_refuses_it_with_one_bit_changed() {
    for vector in messages() {
        let folder = tempfile::tempdir().unwrap();
        write_kms_files(&vector, folder.path());
        let open = |message: &[u8], flags: &[&str]| {
            fs::write(folder.path().join("message"), message).unwrap();
            let mut command = mcx();
            command.current_dir(folder.path());
            command.args(["keyctl", "mikey", "open", "message"]);
            command.args(KMS_FILES.iter().flat_map(|file| ["--kms", file]));
            command.args(flags).output().unwrap()
        };
        let (name, mut message) = (&vector["name"], bytes(&vector["input"]["message"]));

        let output = open(&message, &["--json", "--show-keys"]);
        assert_eq!(output.status.code(), Some(0), "{name}: {output:?}");
        let opened: Value = serde_json::from_slice(&output.stdout).unwrap();
        let key_type = expected(&vector, "key_type").as_str().unwrap();
        assert_eq!(opened["type"], key_type.to_lowercase(), "{name}");
        for field in ["key_id", "key"] {
            assert_eq!(opened[field], *expected(&vector, field), "{name}");
        }

        let shown = String::from_utf8(open(&message, &[]).stdout).unwrap();
        assert_mentions(&shown, &[opened["key_id"].as_str().unwrap()]);
        assert!(!shown.contains(opened["key"].as_str().unwrap()), "{name}");

        // The CSB ID, which the signature covers.
        message[7] ^= 1;
        let refused = open(&message, &[]);
        assert_eq!(refused.status.code(), Some(1), "{name}");
        assert_mentions(&String::from_utf8_lossy(&refused.stderr), &["sign"]);
    }
}
