//! What the API acknowledged is kept, whatever happens to the sidecar or its disk.

use std::fs;
use std::sync::Mutex;
use std::thread;

use mcx_loadgen::lab::Api;

use crate::faults::disk::Disk;
use crate::harness::*;

/// Puts a key, and returns its path if that was acknowledged.
fn put_key(api: &Api) -> Result<String, String> {
    let key = Key::random(KeyType::Spk);
    let path = format!("/v1/keys/{}", key.id);
    let reply = api.put(&path, &json!({ "key": key.secret, "rand": key.rand }));
    reply.map(|_| path).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_sidecar_killed_while_it_writes_has_all_that_it_acknowledged() {
    let mut site = Site::running(Backend::Auto);
    let acknowledged = Mutex::new(Vec::new());
    let count = || acknowledged.lock().unwrap().len();
    for round in 0..4 {
        let api = site.api.clone();
        thread::scope(|scope| {
            for writer in 0..4 {
                let (api, acknowledged) = (&api, &acknowledged);
                scope.spawn(move || {
                    for number in 0.. {
                        let Ok(key) = put_key(api) else { break };
                        acknowledged.lock().unwrap().push(key);
                        let call = format!("/v1/calls/{round}-{writer}-{number}");
                        let Ok(_) = api.put(&call, &json!({ "group": FIRE })) else {
                            break;
                        };
                        acknowledged.lock().unwrap().push(call);
                    }
                });
            }
            let (target, keyctl) = (count() + 30, site.keyctl.take());
            wait_until("some writes", || count() > target);
            drop(keyctl);
        });
        site.start();
    }

    let acknowledged = acknowledged.into_inner().unwrap();
    acknowledged.iter().for_each(|path| drop(site.get(path)));
    // Each key that was stored has one audit line, whether or not its reply got out.
    let log = fs::read_to_string(site.path("state/audit.log")).unwrap();
    assert_eq!(
        site.get("/v1/status")["keys"],
        log.matches("key_added").count()
    );
    // A call that the relay took but the store did not is gone again.
    let stored = site.get("/v1/calls?limit=1000")["calls"].take();
    assert_eq!(
        site.metric("mcx_relay_calls"),
        stored.as_array().unwrap().len() as u64
    );
}

#[test]
fn a_damaged_missing_or_foreign_store_is_refused_and_left_as_it_is() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    site.keyctl().signal(rustix::process::Signal::INT);
    site.keyctl().exit_code();
    site.kill_keyctl();

    let (store, key) = (site.path("state/store.redb"), site.path("state/store.key"));
    let intact = fs::read(&store).unwrap();
    let mut scrambled = intact.clone();
    scrambled[4096..]
        .iter_mut()
        .step_by(61)
        .for_each(|byte| *byte ^= 0x55);
    let cases = [
        (&store, Some(intact[..intact.len() / 2].to_vec()), "damaged"),
        (&store, Some(scrambled), "damaged"),
        (&store, Some(Vec::new()), "damaged"),
        (&store, None, "missing"),
        (&key, Some(hex::encode([7; 32]).into()), "another key"),
        (&key, None, "missing"),
    ];
    for (file, content, cause) in cases {
        let aside = file.with_extension("aside");
        fs::rename(file, &aside).unwrap();
        if let Some(content) = &content {
            fs::write(file, content).unwrap();
            fs::set_permissions(file, aside.metadata().unwrap().permissions()).unwrap();
        }
        let (code, output) = finish(site.keyctl_command());
        assert_eq!(code, Some(1), "{output}");
        assert_mentions(
            &output,
            &[file.file_name().unwrap().to_str().unwrap(), cause],
        );
        let len = file.metadata().ok().map(|found| found.len() as usize);
        assert_eq!(len, content.map(|content| content.len()), "{output}");
        fs::rename(&aside, file).unwrap();
        engine.reaches([&ladder]);
    }
    site.start();
    site.get(&call.leg_path("ladder"));
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn a_full_disk_gives_a_clear_refusal_and_loses_nothing() {
    let mut site = Site::new(Backend::Auto);
    let disk = Disk::tmpfs(site.path("state"));
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);

    let mut acknowledged = Vec::new();
    disk.fill();
    under_load(&mut engine, &[&ladder], |_| {
        let refusal = wait_for("a refusal", || {
            put_key(&site.api).map(|path| acknowledged.push(path)).err()
        });
        assert_mentions(&refusal, &["503", "space"]);
    });

    disk.make_room();
    acknowledged.push(put_key(&site.api).unwrap());
    site.restart_keyctl();
    acknowledged.iter().for_each(|path| drop(site.get(path)));
    // The GMK and two CSKs, and not the key that was refused.
    let keys = site.get("/v1/keys?limit=1000")["keys"].take();
    assert_eq!(keys.as_array().unwrap().len(), 3 + acknowledged.len());
    engine.reaches([&ladder]);
}
