//! A talking node whose store is on a disk of its own.

use std::time::Duration;

use rustix::process::Signal;

use super::crew::Crew;
use super::disk::Disk;
use crate::harness::*;

/// A site with two calls in which somebody has the floor.
pub struct Node {
    /// Before `site`, so that a failure thaws it before it ends the processes.
    disk: Option<Disk>,
    pub site: Site,
    pub crews: [Crew; 2],
    /// The first GMK of [`FIRE`].
    pub gmk: Key,
}

impl Node {
    /// Starts `site`, with its store on `disk` if there is one.
    pub fn start(mut site: Site, disk: Option<Disk>) -> Self {
        if let Some(disk) = &disk {
            site.keyctl_settings["store"]["path"] = json!(disk.folder);
        }
        site.start();
        let [gmk, police] = [FIRE, POLICE].map(|group| site.group_key(group));
        Self {
            crews: ["first", "second"].map(|id| Crew::new(&site, id, &gmk, &police)),
            disk,
            site,
            gmk,
        }
    }

    pub fn disk(&self) -> &Disk {
        self.disk.as_ref().expect("a disk")
    }

    /// Freezes the disk between two writes. One that it caught would keep the sidecar from dying.
    pub fn freeze(&self) {
        // The sidecar tidies its store within two ticks of a change.
        std::thread::sleep(Duration::from_millis(750));
        self.site.get("/v1/status");
        self.disk().freeze();
    }

    #[track_caller]
    pub fn assert_heard(&mut self) {
        for crew in &mut self.crews {
            crew.assert_heard();
        }
    }

    pub fn talk(&mut self) {
        self.crews.iter_mut().for_each(Crew::talk);
    }

    /// Fails, where a plain kill would hang, if the sidecar cannot end.
    #[track_caller]
    pub fn end_sidecar(&mut self, signal: Signal) {
        self.site.keyctl().signal(signal);
        self.site.keyctl().exit_code();
        self.site.kill_keyctl();
    }

    /// Whether `GET /v1/status` and the metric both show a trouble of this kind.
    pub fn shows(&self, kind: &str) -> bool {
        let troubles = self.site.get("/v1/status")["troubles"].to_string();
        troubles.contains(kind) && self.sidecar_metric("mcx_trouble", &[("kind", kind)]) == 1.0
    }

    #[track_caller]
    pub fn await_no_trouble(&self) {
        wait_until("every trouble to pass", || {
            self.site.get("/v1/status")["troubles"] == json!([])
        });
    }

    pub fn sidecar_metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.site.api.metrics().unwrap().sum(name, labels).unwrap()
    }

    pub fn doctor(&self) -> String {
        let mut command = mcx();
        command.arg("doctor").current_dir(self.site.path(""));
        finish(command).1
    }

    pub fn audit_log(&self) -> String {
        let store = self.site.keyctl_settings["store"]["path"].as_str().unwrap();
        std::fs::read_to_string(self.site.path(store).join("audit.log")).unwrap()
    }
}
