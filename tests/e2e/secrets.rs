//! Keys stay where they belong.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use mcx_srtp::Suite;
use rustix::process::{Signal, geteuid};

use crate::harness::sandbox::{Verdict, filtered, wrapped};
use crate::harness::*;

/// Everything below `folder`, folders too.
fn tree(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| tree(&path).into_iter().chain([path]))
        .collect()
}

/// The ways in which code might write the start of a key.
fn spellings(key: &[u8]) -> [Vec<u8>; 7] {
    let key = &key[..12];
    let list = |text: String| text.trim_matches(['[', ']']).into();
    [
        key.into(),
        hex::encode(key).into(),
        hex::encode_upper(key).into(),
        BASE64_STANDARD_NO_PAD.encode(key).into(),
        list(format!("{key:?}")),
        list(format!("{key:02x?}")),
        list(json!(key).to_string()),
    ]
}

/// Uses keys of every kind, rightly and wrongly. Returns them, and all that the API said.
fn handle_keys(site: &mut Site) -> (Vec<Vec<u8>>, String) {
    let (gmk, spk) = (site.group_key(FIRE), Key::random(KeyType::Spk));
    let mut radios: [_; 3] = site.radios(&gmk);
    radios[2].use_suite(Suite::Aes256Gcm);
    let call = site.floor_call(radios.each_mut());
    let [engine, ladder, gateway] = &mut radios;
    engine.takes_the_floor();
    site.upgrade_relay();
    engine.reaches([ladder, gateway]);

    let (spk_path, leg_path) = (format!("/v1/keys/{}", spk.id), call.leg_path(&gateway.name));
    let (secret, leg) = (hex::encode(spk.secret.expose()), gateway.leg());
    let srtp = |change: Value| {
        merged(
            leg.clone(),
            &json!({ "srtp": merged(leg["srtp"].clone(), &change) }),
        )
    };
    let send_key = leg["srtp"]["send_key"].as_str().unwrap();
    let puts = [
        (&spk_path, json!({ "key": secret, "rand": spk.rand })),
        (
            &spk_path,
            json!({ "key": format!("{secret}zz"), "rand": spk.rand }),
        ),
        (&spk_path, json!({ "key": [secret], "rand": spk.rand })),
        (&spk_path, json!({ "key": gmk.secret, "rand": spk.rand })),
        (&spk_path, json!(secret)),
        (&leg_path, leg.clone()),
        (&leg_path, srtp(json!({ "suite": "AEAD_AES_128_GCM" }))),
        (
            &leg_path,
            srtp(json!({ "send_key": format!("{send_key}!") })),
        ),
        (&leg_path, merged(leg.clone(), &json!({ "srtp": send_key }))),
    ];
    let replies = puts.map(|(path, body)| site.ask(Method::PUT, path, &body).1);
    let paths = [
        "/v1/keys",
        "/v1/calls",
        "/v1/status",
        &call.path,
        &leg_path,
        &spk_path,
    ];
    let mut said = json!([replies, paths.map(|path| site.get(path))]).to_string();
    for api in [&site.api, &site.relay_http] {
        said += &api.metrics().unwrap().0;
    }
    let mut events = site.events();
    site.revoke(&spk);
    said += &events.expect("key_revoked", json!({})).to_string();

    let tgks = [&gmk, &spk, &engine.csks[0]].map(|key| key.secret.expose().to_vec());
    let derived = [engine.talks_under(), Keying::control(&engine.csks[0])];
    let masters = derived.iter().chain(gateway.pair.iter().flatten());
    let masters = masters.map(|keying| keying.master.expose().to_vec());
    let token = hex::decode(&site.token).unwrap();
    (masters.chain(tgks).chain([token]).collect(), said)
}

#[test]
fn no_key_is_in_a_trace_log_a_reply_a_metric_or_a_file() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["audit"]["file"] = "state/audit.log".into();
    site.adjust = Box::new(|mut command| {
        command.env("MCX_LOG", "trace");
        command
    });
    site.start();
    let (keys, said) = handle_keys(&mut site);
    for daemon in [site.relay(), site.keyctl()] {
        daemon.signal(Signal::INT);
        daemon.exit_code();
    }

    let files = tree(&site.path(""))
        .into_iter()
        .filter(|path| path.is_file());
    let mut places = Vec::from_iter(files.map(|path| (fs::read(&path).unwrap(), path)));
    places.push((said.into(), "the replies".into()));
    let needles = Vec::from_iter(keys.iter().flat_map(|key| spellings(key)));
    let holds_one = |bytes: &[u8]| {
        needles
            .iter()
            .any(|n| memchr::memmem::find(bytes, n).is_some())
    };
    let found = places.iter().filter(|(bytes, _)| holds_one(bytes));
    // The token's own file shows that the search finds things.
    let found = Vec::from_iter(found.map(|(_, place)| place));
    assert_eq!(found, [&site.path("api.token")]);
    for name in [
        "store.redb",
        "audit.log",
        "relay.marks",
        "0.log",
        "1.log",
        "2.log",
    ] {
        let is_searched =
            |(bytes, path): &(Vec<u8>, PathBuf)| path.ends_with(name) && !bytes.is_empty();
        assert!(places.iter().any(is_searched), "{name}");
    }
}

/// If the tests run as root, hands the site to `nobody`, with a copy of the program that this
/// user can reach. Either way the mask and the limit on core dumps are as lax as can be.
fn without_root() -> Site {
    const NOBODY: u32 = 65_534;
    let mut site = Site::new(Backend::Auto);
    let (program, is_root) = (site.path("mcx"), geteuid().is_root());
    run(Command::new("cp").arg(mcx().get_program()).arg(&program));
    let folder = site.path("");
    site.adjust = Box::new(move |command| {
        let mut copy = Command::new(&program);
        copy.args(command.get_args());
        let script = r#"umask 0; ulimit -c "$(ulimit -Hc)"; exec "$@""#;
        let mut command = wrapped(&["sh", "-c", script, "sh"], &copy);
        if is_root {
            for path in tree(&folder).iter().chain([&folder]) {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    });
    site
}

#[test]
fn both_run_without_root_with_private_files_and_no_core_dumps() {
    let mut site = without_root();
    site.keyctl_settings["audit"]["file"] = "state/audit.log".into();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    site.upgrade_relay();
    engine.reaches([&ladder]);

    for daemon in [site.relay(), site.keyctl()] {
        let proc = |name: &str| format!("/proc/{}/{name}", daemon.id());
        let field = |file: &str, name: &str| {
            let text = fs::read_to_string(proc(file)).unwrap();
            let line = text.lines().find_map(|line| line.strip_prefix(name));
            Vec::from_iter(line.unwrap().split_whitespace().map(String::from))
        };
        let user: u32 = field("status", "Uid:")[1].parse().unwrap();
        assert_ne!(user, 0);
        assert_eq!(field("limits", "Max core file size")[..2], ["0", "0"]);
        // The kernel takes this file from the owner of a process that cannot be dumped.
        assert_ne!(fs::metadata(proc("mem")).unwrap().uid(), user);
    }

    let folders = ["state", "run"].map(|name| site.path(name));
    let made = Vec::from_iter(folders.iter().flat_map(|folder| tree(folder)));
    assert!(made.len() >= 6, "{made:?}");
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    for path in made {
        assert_eq!(mode(&path) & 0o077, 0, "{path:?}");
    }
    // Whoever can write in the link's folder can put a socket of their own there.
    for folder in folders {
        assert_eq!(mode(&folder) & 0o022, 0, "{folder:?}");
    }
}

/// Before Linux 6.4 a process has its auxiliary vector only from libc or from `/proc`, and one
/// that cannot be dumped may not read it there.
#[test]
fn both_run_without_root_on_a_kernel_before_6_4() {
    const PR_GET_AUXV: u32 = u32::from_be_bytes(*b"AUXV");
    let mut site = without_root();
    let unprivileged = std::mem::replace(&mut site.adjust, Box::new(|command| command));
    site.adjust = Box::new(move |command| {
        let unknown = Verdict::Refuse(libc::EINVAL);
        filtered(
            unprivileged(command),
            libc::SYS_prctl,
            Some((0, PR_GET_AUXV)),
            unknown,
        )
    });
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}
