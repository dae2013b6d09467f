//! One node, with its embedded store or with etcd on loopback.

use std::fs;

use mcx_loadgen::lab::Api;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName,
    ExtendedKeyUsagePurpose, IsCa, KeyPair,
};

use super::member::{Member, refuses_to_start, store_command};
use crate::harness::*;

/// Stores one of each kind of record, lets `interlude` have the stopped site, and finds all again.
pub fn keeps_everything(site: &mut Site, interlude: impl FnOnce(&mut Site, &Key)) {
    site.start();
    let (gmk, revoked) = (site.group_key(FIRE), site.key(KeyType::Spk, json!({})));
    site.revoke(&revoked);
    let document = format!(
        "<group xmlns='urn:oma:xml:poc:list-service'>\
         <list-service uri='{POLICE}'><list/></list-service></group>"
    );
    site.api
        .request(Method::POST, "/v1/documents")
        .body(document)
        .send()
        .unwrap();
    let [mut engine, mut ladder, mut medic] = site.radios(&gmk);
    site.floor_call([&mut engine, &mut ladder, &mut medic]);
    site.leave(&medic);
    site.put("/v1/calls/ended", json!({}));
    site.delete("/v1/calls/ended");
    let index = engine.takes_the_floor().index;
    let held = |site: &Site| {
        let calls = site.get("/v1/calls")["calls"].take();
        let calls = calls.as_array().unwrap().iter();
        let calls =
            Vec::from_iter(calls.map(|call| json!([call["id"], call["rtp"], call["leg_count"]])));
        (
            calls,
            site.get("/v1/keys"),
            site.get(&format!("/v1/groups/{POLICE}")),
        )
    };
    let before = held(site);

    site.kill_keyctl();
    site.kill_relay();
    interlude(site, &gmk);
    site.start();
    assert_eq!(held(site), before);
    let again = json!({ "key": revoked.secret, "rand": revoked.rand });
    assert_eq!(
        site.ask(Method::PUT, &format!("/v1/keys/{}", revoked.id), &again)
            .0,
        409
    );
    // The very next block: none is repeated, and the record of them is not lost.
    assert_eq!((engine.takes_the_floor().index - index + 1000) >> 20, 1);
    engine.reaches([&ladder]);
}

fn needs_its_key(site: &Site, key_file: &str) {
    let key = fs::read(site.path(key_file)).unwrap();
    fs::write(site.path(key_file), "ab".repeat(32)).unwrap();
    refuses_to_start(site, &["sealed under another key"]);
    fs::remove_file(site.path(key_file)).unwrap();
    refuses_to_start(site, &["without its key", "is missing"]);
    fs::write(site.path(key_file), key).unwrap();
}

fn hides(gmk: &Key, stored: &[u8]) {
    let secret = json!(gmk.secret).as_str().unwrap().to_owned();
    let holds = |part: &[u8]| memchr::memmem::find(stored, part).is_some();
    assert!(holds(format!("key/{}", gmk.id).as_bytes()));
    assert!(!holds(secret.as_bytes()) && !holds(&hex::decode(&secret).unwrap()));
}

#[test]
fn the_embedded_store_keeps_everything_sealed() {
    keeps_everything(&mut Site::new(Backend::Auto), |site, gmk| {
        needs_its_key(site, "state/store.key");
        hides(gmk, &fs::read(site.path("state/store.redb")).unwrap());
    });
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn etcd_keeps_everything_sealed() {
    let mut site = Site::new(Backend::Auto);
    let etcd = Member::start(&site);
    etcd.serve(&mut site);
    keeps_everything(&mut site, |site, gmk| {
        needs_its_key(site, "cluster.key");
        hides(gmk, &etcd.ctl("get --prefix /").output().unwrap().stdout);
    });
    site.kill_keyctl();
    run(&mut etcd.ctl("put /mcx/state/record/key/30000001 nonsense"));
    refuses_to_start(&site, &["key/30000001", "damaged"]);
    run(&mut etcd.ctl("put /mcx/format 9999"));
    refuses_to_start(&site, &["a newer release"]);
    drop(etcd);
    refuses_to_start(&site, &["cannot reach a quorum of etcd"]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn an_embedded_store_moves_into_etcd_once() {
    let mut site = Site::new(Backend::Auto);
    let (etcd, single) = (Member::start(&site), site.keyctl_settings.clone());
    let migrate = |site: &Site| store_command(site, "migrate");
    keeps_everything(&mut site, |site, _| {
        etcd.serve(site);
        let (code, log) = migrate(site);
        assert_eq!(code, Some(0), "{log}");
        assert_mentions(&log, &["keys: 5, groups: 1, calls: 1"]);
        assert_mentions(&migrate(site).1, &["moved before"]);
    });
    site.kill_keyctl();
    site.keyctl_settings = single;
    refuses_to_start(&site, &["moved into etcd"]);
}

/// A certificate for the site's address, which serves etcd, the API and both as clients.
fn certify(site: &Site) {
    certify_for(site, Vec::new());
}

/// The same for only these `uses`, or for any if there are none. Clients get `client.pem`.
pub fn certify_for(site: &Site, uses: Vec<ExtendedKeyUsagePurpose>) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (mut own, key) = (
        CertificateParams::new([site.ip.to_string()]).unwrap(),
        KeyPair::generate().unwrap(),
    );
    // The gateway refuses a certificate with a common name.
    own.distinguished_name = DistinguishedName::new();
    own.distinguished_name
        .push(rcgen::DnType::OrganizationName, "example");
    let client = own.signed_by(&key, &authority).unwrap();
    own.extended_key_usages = uses;
    let own = own.signed_by(&key, &authority).unwrap();
    for (file, pem) in [
        ("ca.pem", authority.pem()),
        ("own.pem", own.pem()),
        ("client.pem", client.pem()),
        ("own.key", key.serialize_pem()),
    ] {
        fs::write(site.path(file), pem).unwrap();
    }
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn etcd_with_certificates_and_a_password() {
    let mut site = Site::new(Backend::Auto);
    certify(&site);
    let etcd = Member::start_with(&site, true, &[]);
    etcd.turn_authentication_on();
    etcd.serve(&mut site);
    let store = &mut site.keyctl_settings["store"];
    *store = merged(
        store.take(),
        &json!({
            "etcd_ca_file": "ca.pem", "etcd_certificate_file": "own.pem", "etcd_key_file": "own.key",
            "etcd_user": "mcx", "etcd_password_file": "password",
        }),
    );
    fs::write(site.path("password"), "wrong").unwrap();
    refuses_to_start(&site, &["invalid user ID or password"]);
    fs::write(site.path("password"), "sesame\n").unwrap();
    keeps_everything(&mut site, |_, _| ());

    // This voids the sidecar's token.
    run(etcd
        .ctl("--user root:unused user passwd mcx --interactive=false")
        .stdin(fs::File::open(site.path("password")).unwrap()));
    site.key(KeyType::Spk, json!({}));
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn nodes_reach_each_other_by_https() {
    let mut sites = [(); 2].map(|()| Site::new(Backend::Auto));
    let etcd = Member::start(&sites[0]);
    sites.iter().for_each(certify);
    let authorities = sites
        .each_ref()
        .map(|site| fs::read(site.path("ca.pem")).unwrap())
        .concat();
    for (site, name) in sites.iter_mut().zip(super::NAMES) {
        etcd.serve(site);
        fs::write(site.path("nodes.pem"), &authorities).unwrap();
        let settings = &mut site.keyctl_settings;
        settings["cluster"] = json!({ "node": name, "lease_s": 20, "ca_file": "nodes.pem" });
        settings["api"]["tls_certificate_file"] = "own.pem".into();
        settings["api"]["tls_key_file"] = "own.key".into();
        let url = site.api.url().replace("http:", "https:");
        site.api = Api::new(&url, &site.token, Some(&authorities)).unwrap();
        site.start();
    }
    // Each has a token of its own.
    assert_eq!(sites[0].put("/v1/calls/far?node=b", json!({}))["node"], "b");
    assert!(sites[0].get("/v1/calls/far")["status"].is_object());

    sites[0].kill_keyctl();
    sites[0].keyctl_settings["cluster"] = json!({ "node": "b" });
    refuses_to_start(
        &sites[0],
        &["cluster.node: b is the name of the sidecar at"],
    );
}
