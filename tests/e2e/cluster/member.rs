//! etcd on loopback, for a cluster of one node.

use std::fs;
use std::process::Command;

use super::STORE_KEY;
use crate::harness::*;

/// One member, on the site's own loopback address.
pub struct Member {
    _daemon: Daemon,
    pub url: String,
    flags: Vec<String>,
}

impl Member {
    pub fn start(site: &Site) -> Self {
        Self::start_with(site, false, &[])
    }

    pub fn start_with(site: &Site, tls: bool, more: &[&str]) -> Self {
        let scheme = if tls { "https" } else { "http" };
        let (url, peer) = (
            format!("{scheme}://{}:12379", site.ip),
            format!("http://{}:12380", site.ip),
        );
        let mut command = Command::new("etcd");
        command
            .current_dir(site.path(""))
            .args(["--initial-cluster", &format!("default={peer}")]);
        command.args([
            "--listen-client-urls",
            &url,
            "--advertise-client-urls",
            &url,
        ]);
        command.args([
            "--listen-peer-urls",
            &peer,
            "--initial-advertise-peer-urls",
            &peer,
        ]);
        command.args(more);
        let mut flags = Vec::new();
        if tls {
            command.args("--cert-file own.pem --key-file own.key --trusted-ca-file ca.pem --client-cert-auth".split(' '));
            for (flag, file) in [
                ("cacert", "ca.pem"),
                ("cert", "client.pem"),
                ("key", "own.key"),
            ] {
                flags.push(format!("--{flag}={}", site.path(file).display()));
            }
        }
        let member = Self {
            _daemon: site.spawn(command),
            url,
            flags,
        };
        wait_until("etcd", || {
            member
                .ctl("get anything")
                .output()
                .expect("etcdctl")
                .status
                .success()
        });
        member
    }

    pub fn ctl(&self, words: &str) -> Command {
        let mut command = Command::new("etcdctl");
        command
            .env("ETCDCTL_API", "3")
            .args(["--endpoints", &self.url]);
        command.args(&self.flags).args(words.split(' '));
        command
    }

    /// With the users `root:unused`, and `mcx:sesame` as the manual describes it.
    pub fn turn_authentication_on(&self) {
        for words in [
            "user add root:unused",
            "user grant-role root root",
            "user add mcx:sesame",
            "role add mcx",
            "role grant-permission mcx --prefix readwrite /mcx/",
            "user grant-role mcx mcx",
            "auth enable",
        ] {
            run(&mut self.ctl(words));
        }
    }

    /// Quicker than waiting for them to run out.
    pub fn end_leases(&self) {
        for lease in run(&mut self.ctl("lease list")).lines().skip(1) {
            run(&mut self.ctl(&format!("lease revoke {lease}")));
        }
    }

    pub fn serve(&self, site: &mut Site) {
        fs::write(site.path("cluster.key"), STORE_KEY).unwrap();
        // Nothing listens on the first.
        let members = [self.url.replace("12379", "12378"), self.url.clone()];
        site.keyctl_settings["store"] = json!({ "etcd": members, "key_file": "cluster.key" });
        site.keyctl_settings["cluster"] = json!({ "node": "a", "lease_s": 20 });
    }
}

/// A site that is node a of a new etcd, and has yet to start.
pub fn on_etcd() -> (Site, Member) {
    let mut site = Site::new(Backend::Auto);
    let etcd = Member::start(&site);
    etcd.serve(&mut site);
    (site, etcd)
}

/// A site that is node b of `etcd`, and has yet to start.
pub fn second_node(etcd: &Member) -> Site {
    let mut site = Site::new(Backend::Auto);
    etcd.serve(&mut site);
    site.keyctl_settings["cluster"]["node"] = "b".into();
    site
}

#[track_caller]
pub fn refuses_to_start(site: &Site, words: &[&str]) {
    let (code, log) = finish(site.keyctl_command());
    assert_eq!(code, Some(1), "{log}");
    assert_mentions(&log, words);
}

/// Runs `mcx keyctl store` with the site's settings, in its folder.
pub fn store_command(site: &Site, words: &str) -> (Option<i32>, String) {
    drop(site.keyctl_command());
    let mut command = mcx();
    command.current_dir(site.path("")).args(["keyctl", "store"]);
    command
        .args(words.split(' '))
        .args(["--config", "keyctl.toml"]);
    let command = site.spawn(command);
    (command.exit_code(), command.log())
}
