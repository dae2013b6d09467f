//! `mcx loadgen kms` and `mcx loadgen gktp`.

use std::fs;

use mcx_loadgen::lab::Api;

use crate::harness::*;

/// Not the identity whose keys the lab has in files.
const SERVER: &str = "sip:dispatch.lab.example.org";

/// The KMS, and the `[kms]` section that it prints.
fn kms(site: &Site, flags: &[&str]) -> (Daemon, Value) {
    let mut command = mcx();
    command.args(["loadgen", "kms", "--listen", "127.0.0.1:0", "--lab"]);
    command.arg(site.path("")).args(flags);
    let kms = site.spawn(command);
    kms.logs("Listening on");
    let log = kms.log();
    assert_mentions(&log, &["FOR TESTS ONLY"]);
    let (_, lines) = log.split_once("[kms]\n").unwrap();
    let section = toml::from_str(lines.split_once("\n\n").unwrap().0).unwrap();
    (kms, section)
}

fn gktp(site: &Site, flags: &[&str]) -> String {
    let mut command = mcx();
    command.args(["loadgen", "gktp", "--group", FIRE, "--recipient", SERVER]);
    command.arg("--lab").arg(site.path("")).args(flags);
    let (code, document) = finish(command);
    assert_eq!(code, Some(0), "{document}");
    document
}

/// The status of an unsigned request for keys.
fn keyprov_status(section: &Value, token: &str) -> u16 {
    let authority = fs::read(section["ca_file"].as_str().unwrap()).unwrap();
    let client = Api::new(section["url"].as_str().unwrap(), token, Some(&authority)).unwrap();
    let request = client.request(Method::POST, "/keymanagement/identity/v1/keyprov");
    request.send().unwrap().status().as_u16()
}

#[test]
fn the_sidecar_takes_its_keys_from_the_lab_kms_and_opens_a_gktp_document() {
    for (flags, unsigned) in [(&[][..], 200), (&["--security-extension"], 403)] {
        let mut site = Site::new(Backend::Auto);
        let (_kms, section) = kms(&site, flags);
        let token = fs::read_to_string(site.path("kms.token")).unwrap();
        assert_eq!(keyprov_status(&section, "wrong"), 401);
        assert_eq!(keyprov_status(&section, token.trim()), unsigned);

        site.keyctl_settings["identity"] = json!({ "uris": [SERVER] });
        site.keyctl_settings["kms"] = section;
        site.start();
        wait_until("a round with the KMS", || {
            site.api
                .metrics()
                .unwrap()
                .sum("mcx_kms_successes_total", &[])
                > Some(0.0)
        });

        let document = gktp(&site, &["--activation", "2026-01-31T06:00:00Z"]);
        let request = site.api.request(Method::POST, "/v1/documents");
        let reply: Value = request.body(document).send().unwrap().json().unwrap();
        assert_eq!(reply["refused"], 0, "{reply}");
        let listed = site.get("/v1/keys");
        let keys = listed["keys"].as_array().unwrap();
        assert_eq!(keys.len(), 2, "{listed}");
        for key_type in ["gmk", "mkfc"] {
            let key = keys.iter().find(|key| key["type"] == key_type).unwrap();
            assert_eq!(key["groups"], json!([FIRE]));
            assert_mentions(&key.to_string(), &["2026-01-31T06:00:00Z"]);
        }
    }
}
