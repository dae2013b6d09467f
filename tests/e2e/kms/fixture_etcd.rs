//! The same stores as a cluster keeps them in etcd.

use std::fs;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::fixture::{check_running, copy_store, read, releases, start_without_kms, write};
use super::site::{MCX, Site};
use crate::cluster::member::Member;
use crate::harness::{self, Backend, run};

const DUMP: &str = "etcd.json";

/// A sidecar that is stopped, set up as node a on an empty etcd, with the key in `folder`.
struct Node {
    site: Site,
    etcd: Member,
    _host: harness::Site,
}

impl Node {
    fn new(folder: &Path) -> Self {
        let (mut site, host) = (start_without_kms(), harness::Site::new(Backend::Auto));
        let (etcd, home) = (Member::start(&host), site.deployment.folder().to_owned());
        site.deployment.keyctl.kill();
        copy_store(folder, &home.join("state"));
        let file = home.join("keyctl.toml");
        let mut settings: Value = toml::from_str(&fs::read_to_string(&file).unwrap()).unwrap();
        settings["store"]["etcd"] = json!([etcd.url]);
        settings["store"]["key_file"] = json!("state/store.key");
        settings["cluster"] = json!({ "node": "a", "lease_s": 20 });
        fs::write(file, toml::to_string(&settings).unwrap()).unwrap();
        Self {
            site,
            etcd,
            _host: host,
        }
    }

    fn store_command(&self, word: &str) {
        let mut command = Command::new(MCX);
        command.current_dir(self.site.deployment.folder());
        run(command.args(["keyctl", "store", word]));
    }

    fn runs_whole(&mut self, folder: &Path) {
        self.site.deployment.restart_keyctl().unwrap();
        check_running(&self.site, folder);
        self.site.deployment.api().delete("/v1/calls/new").unwrap();
        self.site.deployment.keyctl.kill();
        self.etcd.end_leases();
    }
}

fn bytes(base64: &Value) -> Vec<u8> {
    BASE64_STANDARD
        .decode(base64.as_str().unwrap_or(""))
        .unwrap()
}

fn check(folder: &Path) {
    let mut node = Node::new(folder);
    let file = node.site.deployment.folder().join("value");
    for (key, value) in read(folder, DUMP).as_object().unwrap() {
        fs::write(&file, bytes(value)).unwrap();
        run(node
            .etcd
            .ctl("put")
            .arg(key)
            .stdin(fs::File::open(&file).unwrap()));
    }
    node.runs_whole(folder);
    node.store_command("rekey");
    node.runs_whole(folder);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_store_of_this_release_moves_into_etcd_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let kept = std::env::var_os("MCX_KEEP_STORE");
    let folder = kept
        .clone()
        .map_or(scratch.path().join("store"), Into::into);
    if kept.is_none() {
        write(&folder);
    }
    let mut node = Node::new(&folder);
    node.store_command("migrate");
    node.runs_whole(&folder);
    let page = run(&mut node.etcd.ctl("get --prefix /mcx/ -w json"));
    let page: Value = serde_json::from_str(&page).unwrap();
    let pair = |entry: &Value| {
        let key = String::from_utf8(bytes(&entry["key"])).unwrap();
        (key, json!(entry["value"].as_str().unwrap_or("")))
    };
    // An empty value cannot be put back, and only counts the sidecars' starts.
    let pairs = page["kvs"].as_array().unwrap().iter().map(pair);
    let dump = Value::from_iter(pairs.filter(|(_, value)| value != ""));
    fs::write(folder.join(DUMP), format!("{dump:#}\n")).unwrap();
    check(&folder);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn the_clusters_of_earlier_releases_open_whole() {
    releases().iter().for_each(|folder| check(folder));
}
