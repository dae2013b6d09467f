//! The commands that watch and steer a running node, how they find their settings, and SIGHUP to the
//! sidecar.

use std::fs;
use std::io::Read;
use std::process::Command;

use mcx_loadgen::lab::Api;
use rustix::process::Signal;

use crate::harness::*;

fn in_site(site: &Site, words: &str) -> Command {
    let mut command = mcx();
    command.args(words.split(' ')).current_dir(site.path(""));
    command
}

/// What a command prints, with one blank between its words.
#[track_caller]
fn keyctl(site: &Site, words: &str) -> String {
    let (code, output) = finish(in_site(site, &format!("keyctl {words}")));
    assert_eq!(code, Some(0), "{output}");
    output.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn status_follows_a_drain_to_the_relays_end() {
    let site = Site::running(Backend::Mmsg);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    let expected = ["Relay connected", "back end mmsg", "calls 1 legs 2"];
    assert_mentions(&keyctl(&site, "status"), &expected);
    let status: Value = serde_json::from_str(&keyctl(&site, "status --json")).unwrap();
    assert_eq!(status["relay"]["load"]["legs"], 2);

    assert_mentions(&keyctl(&site, "drain"), &["its calls (1)"]);
    assert_mentions(&keyctl(&site, "status"), &["Relay DRAINING"]);
    engine.reaches([&ladder]);
    site.delete(&call.path);
    assert_eq!(site.relay().exit_code(), Some(0));
    wait_until("the relay to be missed", || {
        keyctl(&site, "status").contains("Relay AWAY")
    });
}

#[test]
fn events_are_printed_as_they_happen_also_after_a_restart() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let first: Value =
        serde_json::from_str(&keyctl(&site, "events --all --type key --count 1 --json")).unwrap();
    assert_eq!(first["type"], "key_added");

    let follower = site.spawn(in_site(
        &site,
        "keyctl events --all --type floor_granted,key_revoked",
    ));
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    follower.logs("floor_granted  call=");
    assert_mentions(&follower.log(), &["leg=engine  user=sip:engine@"]);
    site.restart_keyctl();
    site.revoke(&site.group_key(POLICE));
    follower.logs("key_revoked");
    let printed = follower.log();
    assert_eq!(printed.matches("floor_granted").count(), 1, "{printed}");
    assert!(!printed.contains("key_added"), "{printed}");

    fs::write(site.path("wrong.token"), "guess").unwrap();
    let (code, output) = finish(in_site(&site, "keyctl events --token-file wrong.token"));
    assert_eq!(code, Some(1));
    assert_mentions(&output, &["401"]);
}

#[test]
fn the_log_level_of_both_processes_changes_while_they_run() {
    let mut site = Site::new(Backend::Auto);
    site.adjust = Box::new(|mut command| {
        command.env("MCX_LOG", "error");
        command
    });
    site.start();
    assert_eq!(keyctl(&site, "log"), "sidecar error relay error");
    let (code, output) = finish(in_site(&site, "keyctl log verbose"));
    assert_eq!(code, Some(1));
    assert_mentions(&output, &["debug or trace"]);
    assert_eq!(
        keyctl(&site, "log debug --only relay"),
        "sidecar error relay debug"
    );
    assert_eq!(site.keyctl().log(), "");

    assert_eq!(keyctl(&site, "log info"), "sidecar info relay info");
    site.relay().logs("the log filter changes");
    site.keyctl().signal(Signal::HUP);
    site.keyctl().logs("reloaded the token");

    site.kill_relay();
    assert_eq!(finish(in_site(&site, "keyctl log warn")).0, Some(1));
    assert_eq!(keyctl(&site, "log"), "sidecar info");
    assert_eq!(keyctl(&site, "log warn --only sidecar"), "sidecar warn");
}

#[test]
fn sighup_reloads_the_token_and_the_certificate_or_keeps_both() {
    let mut site = Site::new(Backend::Auto);
    let url = site.api.url().replace("http:", "https:");
    let folder = site.path("");
    let host = site.ip.to_string();
    let renew = |token: &str| {
        let made = rcgen::generate_simple_self_signed([host.clone()]).unwrap();
        fs::write(folder.join("api.crt"), made.cert.pem()).unwrap();
        fs::write(folder.join("api.key"), made.signing_key.serialize_pem()).unwrap();
        fs::write(folder.join("api.token"), token).unwrap();
        made.cert.pem()
    };
    let client = |token: &str, pem: &str| Api::new(&url, token, Some(pem.as_bytes())).unwrap();
    let is_served = |token: &str, pem: &str| client(token, pem).get("/v1/status").is_ok();
    let first = renew("first");
    site.keyctl_settings["api"]["tls_certificate_file"] = "api.crt".into();
    site.keyctl_settings["api"]["tls_key_file"] = "api.key".into();
    site.api = client("first", &first);
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    let mut events = site.api.request(Method::GET, "/v1/events").send().unwrap();

    renew("half");
    fs::write(site.path("api.key"), "half written").unwrap();
    site.keyctl().signal(Signal::HUP);
    site.keyctl()
        .logs("api.key holds no unencrypted PEM private key");
    assert!(is_served("first", &first) && !is_served("half", &first));

    let second = renew("second");
    site.keyctl().signal(Signal::HUP);
    wait_until("the new files", || is_served("second", &second));
    assert!(!is_served("first", &second) && !is_served("second", &first));
    // Whoever had the old token reads no more events.
    events.read_to_string(&mut String::new()).unwrap();
    engine.reaches([&ladder]);
}

#[test]
fn a_variable_gives_a_list_of_one_and_a_bad_one_gets_its_range() {
    let mut site = Site::new(Backend::Auto);
    let mut command = site.relay_command();
    command.env("MCX_RELAY__MEDIA__DSCP", "184");
    let (code, output) = finish(command);
    assert_eq!(code, Some(1));
    assert_mentions(
        &output,
        &["MCX_RELAY__MEDIA__DSCP", "184 is not between 0 and 63"],
    );

    site.adjust = Box::new(|mut command| {
        command.env("MCX_RELAY__MEDIA__ADVERTISE", "192.0.2.1");
        command
    });
    site.start();
    assert_eq!(
        site.get("/v1/status")["relay"]["info"]["advertised"],
        json!(["192.0.2.1"])
    );
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn every_command_finds_its_settings_in_etc_mcx() {
    let mut site = Site::new(Backend::Auto);
    drop((site.relay_command(), site.keyctl_command()));
    let elsewhere = tempfile::tempdir().unwrap();
    let folder = site.path("");
    // In a mount namespace of its own, whose /etc holds only the site.
    let packaged = |words: &str| {
        let script = r#"mount -t tmpfs none /etc && ln -s "$0" /etc/mcx && exec "$@""#;
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation", "private", "sh", "-c", script]);
        command.arg(&folder).arg(mcx().get_program());
        command.args(words.split(' ')).current_dir(&elsewhere);
        command
    };
    let succeeds = |words: &str| {
        let (code, output) = finish(packaged(words));
        assert_eq!(code, Some(0), "{words}: {output}");
    };
    site.relay = Some(site.spawn(packaged("relay")));
    site.keyctl = Some(site.spawn(packaged("keyctl serve")));
    site.wait_until_ready();
    succeeds("doctor");
    for words in [
        "status",
        "events --all --count 1",
        "groups",
        "log",
        "keys list",
        "calls list",
        "top --once --interval 0.2",
        "store backup copy",
        "drain",
    ] {
        succeeds(&format!("keyctl {words}"));
    }
    site.kill_keyctl();
    for words in ["store restore copy", "store recover", "store rekey"] {
        succeeds(&format!("keyctl {words}"));
    }
}
