//! `mcx doctor` fails whenever the sidecar or the relay would.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::chown;

use crate::harness::*;

fn doctor(site: &Site) -> (Option<i32>, String) {
    drop(site.keyctl_command());
    let mut command = mcx();
    command
        .args(["doctor", "--keyctl"])
        .arg(site.path("keyctl.toml"));
    finish(command)
}

/// Checks that both fail, and that both name `cause`.
#[track_caller]
fn both_fail(site: &Site, cause: &str) {
    let (code, report) = doctor(site);
    let is_named = |line: &str| line.starts_with("FAIL") && line.contains(cause);
    assert!(
        code == Some(1) && report.lines().any(is_named),
        "{cause}: {report}"
    );
    let (code, log) = finish(site.keyctl_command());
    assert!(code == Some(1) && log.contains(cause), "{cause}: {log}");
}

#[test]
fn a_missing_or_bad_file_in_the_settings_fails_both() {
    let mut site = Site::new(Backend::Auto);
    let [ours, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["a".into()]).unwrap());
    fs::write(site.path("api.crt"), ours.cert.pem()).unwrap();
    fs::write(site.path("other.key"), other.signing_key.serialize_pem()).unwrap();
    fs::write(site.path("scrap"), "two words").unwrap();
    let (code, report) = doctor(&site);
    assert_eq!(code, Some(0), "{report}");
    assert!(!site.path("state").exists());

    let good = site.keyctl_settings.clone();
    let api = |fields: Value| json!({ "api": merged(good["api"].clone(), &fields) });
    let tls = |chain, key| api(json!({ "tls_certificate_file": chain, "tls_key_file": key }));
    // Nothing listens there, and no case gets as far as to connect.
    let server = format!("https://{}:18443", site.ip);
    let in_cluster = |fields: Value| {
        let store = json!({ "etcd": [server], "key_file": "cluster.key" });
        json!({ "store": merged(store, &fields), "cluster": { "node": "a" } })
    };
    let cases = [
        ("absent.crt", tls("absent.crt", "other.key")),
        ("absent.key", tls("api.crt", "absent.key")),
        ("other.key", tls("api.crt", "other.key")),
        ("scrap", tls("scrap", "other.key")),
        ("scrap", api(json!({ "token_file": "scrap" }))),
        (
            "scrap",
            json!({ "store": { "path": "other", "key_file": "scrap" } }),
        ),
        ("scrap", json!({ "store": { "path": "scrap/state" } })),
        (
            "scrap",
            json!({ "oidc": { "issuer": server, "audience": "mcx", "ca_file": "scrap" } }),
        ),
        ("scrap", in_cluster(json!({ "etcd_ca_file": "scrap" }))),
        (
            "absent",
            in_cluster(json!({ "etcd_user": "mcx", "etcd_password_file": "absent" })),
        ),
    ];
    for (cause, sections) in cases {
        site.keyctl_settings = merged(good.clone(), &sections);
        both_fail(&site, cause);
    }

    site.keyctl_settings = good.clone();
    let taken = TcpListener::bind(good["api"]["listen"].as_str().unwrap()).unwrap();
    let listener = taken.try_clone().unwrap();
    std::thread::spawn(move || listener.accept().map(drop));
    both_fail(&site, "cannot use 127.");
}

#[test]
fn a_store_that_does_not_open_fails_both_and_is_left_as_it_is() {
    let mut site = Site::running(Backend::Auto);
    site.group_key(FIRE);
    let [store, key] = ["state/store.redb", "state/store.key"].map(|name| site.path(name));
    let right_key = fs::read(&key).unwrap();
    // The running sidecar would not start again.
    fs::write(&key, "ab".repeat(32)).unwrap();
    assert_eq!(doctor(&site).0, Some(1));
    site.kill_keyctl();
    both_fail(&site, "store.key");
    fs::remove_file(&key).unwrap();
    both_fail(&site, "is missing");

    fs::write(&key, right_key).unwrap();
    let content = fs::read(&store).unwrap();
    let (code, report) = doctor(&site);
    assert_eq!(code, Some(0), "{report}");
    assert!(fs::read(&store).unwrap() == content);
    fs::write(&store, vec![7; content.len()]).unwrap();
    both_fail(&site, "state/store.redb");
    fs::remove_file(&store).unwrap();
    both_fail(&site, "though its key is there");
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn root_is_told_of_a_file_that_the_sidecars_user_cannot_read() {
    const NOBODY: Option<u32> = Some(65_534);
    let site = Site::new(Backend::Auto);
    drop(site.keyctl_command());
    fs::create_dir(site.path("state")).unwrap();
    for entry in fs::read_dir(site.path("")).unwrap() {
        chown(entry.unwrap().path(), NOBODY, NOBODY).unwrap();
    }
    chown(site.path(""), NOBODY, NOBODY).unwrap();
    let (code, report) = doctor(&site);
    assert_eq!(code, Some(0), "{report}");

    chown(site.path("api.token"), Some(0), Some(0)).unwrap();
    let (code, report) = doctor(&site);
    assert_eq!(code, Some(1));
    assert_mentions(&report, &["api.token: Permission denied"]);
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn the_interface_and_the_program_for_af_xdp_are_checked() {
    let mut site = Site::new(Backend::Auto);
    for (interface, code, words) in [
        ("lo", 0, "the program loads"),
        ("absent0", 1, "no interface \"absent0\""),
    ] {
        site.relay_settings["media"]["xdp"] = json!({ "interface": interface, "receive": true });
        drop(site.relay_command());
        let mut command = mcx();
        command.args(["doctor", "--relay"]);
        command.arg(site.path("relay.toml"));
        let (status, report) = finish(command);
        assert!(status == Some(code) && report.contains(words), "{report}");
    }
}
