//! The marks under a disk that is full or frozen, and through the ends of a relay.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use mcx_srtp::{RtpHeader, Suite};
use rustix::process::Signal;

use crate::faults::disk::Disk;
use crate::harness::*;
use crate::released::upgrade::{Process, upgrade, use_release};

const UNSAVED: &str = "mcx_marks_unsaved";

/// Makes a disk with the program `mkfs`, and has `site` keep `marks.file` on it.
fn disk_for_marks(site: &mut Site, mkfs: &[&str]) -> Disk {
    let disk = Disk::in_image(site.path("disk"), mkfs);
    site.relay_settings["marks"]["file"] = json!(disk.folder.join("relay.marks"));
    disk
}

/// A talker, and a gateway for which the relay protects its speech anew.
struct Incident {
    engine: Radio,
    gateway: Radio,
}

impl Incident {
    fn new(site: &Site) -> Self {
        let [mut engine, mut gateway] = site.radios(&site.group_key(FIRE));
        gateway.use_suite(Suite::Aes128Gcm);
        site.open_call([&mut engine, &mut gateway]);
        Self { engine, gateway }
    }

    /// Gives the packet that the talker sent.
    fn talk(&mut self) -> Vec<u8> {
        let packet = self.engine.say(b"once");
        self.gateway.hears(&self.engine, b"once");
        packet
    }

    /// Speech must arrive either way. It has another SSRC if the relay doubts its records.
    fn keeps_its_ssrc(&mut self) -> bool {
        self.engine.say(b"fresh");
        let packet = self.gateway.hears(&self.engine, b"fresh");
        RtpHeader::parse(&packet).unwrap().ssrc.0 == self.engine.ssrc
    }

    /// The relay that follows `end` must refuse the last packet that this one saw, and know that it
    /// has all records.
    #[track_caller]
    fn assert_loses_no_record(&mut self, site: &mut Site, end: impl FnOnce(&mut Site)) {
        let packet = self.talk();
        end(site);
        self.engine.send(&packet);
        site.drops("replayed", 1);
        assert!(self.keeps_its_ssrc());
    }
}

/// The file in memory that `site`'s relay has mapped. It finds it by the path in its header.
fn shared_table(site: &Site) -> PathBuf {
    let path = site.path("run/relay.marks");
    let names_ours = |table: &PathBuf| {
        let mut header = [0; 4096];
        let read = |file: File| std::os::unix::fs::FileExt::read_exact_at(&file, &mut header, 0);
        File::open(table).and_then(read).is_ok()
            && memchr::memmem::find(&header, path.as_os_str().as_encoded_bytes()).is_some()
    };
    let folders = [site.path("run"), "/dev/shm".into()];
    let entries = folders.iter().flat_map(|f| fs::read_dir(f).unwrap());
    let is_table = |path: &PathBuf| path.to_string_lossy().contains("/mcx-relay-marks-");
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(is_table).find(names_ours).expect("a table")
}

fn doctor(site: &Site) -> String {
    let mut command = mcx();
    command.args(["doctor", "--relay"]);
    command.arg(site.path("relay.toml"));
    finish(command).1
}

#[test]
fn after_a_reboot_the_file_has_the_records_but_is_not_taken_as_complete() {
    let mut site = Site::running(Backend::Auto);
    let mut incident = Incident::new(&site);
    incident.assert_loses_no_record(&mut site, Site::restart_relay);

    let packet = incident.talk();
    site.relay().signal(Signal::INT);
    assert_eq!(site.relay().exit_code(), Some(0));
    fs::remove_file(shared_table(&site)).unwrap();
    site.restart_relay();
    incident.engine.send(&packet);
    site.drops("replayed", 1);
    assert!(!incident.keeps_its_ssrc());
}

#[test]
fn an_upgrade_passes_the_records_through_the_file_if_the_table_was_removed() {
    let mut site = Site::running(Backend::Auto);
    let mut incident = Incident::new(&site);
    fs::remove_file(shared_table(&site)).unwrap();
    wait_until("the loss to show", || {
        site.metric("mcx_marks_volatile") == 1
    });
    assert_mentions(&doctor(&site), &["warn  marks", "/dev/shm"]);
    wait_until("the sidecar to show it", || {
        let troubles = site.get("/v1/status")["troubles"].to_string();
        troubles.contains("marks_at_risk") && troubles.contains("no tmpfs")
    });
    incident.assert_loses_no_record(&mut site, Site::upgrade_relay);
    assert_eq!(site.metric("mcx_marks_volatile"), 0);
}

#[test]
fn a_table_is_freed_once_the_folder_of_its_file_is_gone() {
    let table = shared_table(&Site::running(Backend::Auto));
    let _next = Site::running(Backend::Auto);
    wait_until("the table to be removed", || !Path::exists(&table));
}

#[cfg_attr(feature = "upgrade-check", test)]
#[cfg_attr(not(feature = "upgrade-check"), expect(dead_code))]
fn a_relay_upgrades_from_the_release_and_back_without_losing_a_record() {
    let mut site = Site::new(Backend::Auto);
    use_release(&mut site);
    site.start();
    let mut incident = Incident::new(&site);
    for _ in 0..2 {
        incident.assert_loses_no_record(&mut site, |site| upgrade(site, Process::Relay));
        incident.assert_loses_no_record(&mut site, |site| {
            use_release(site);
            site.upgrade_relay();
        });
    }
}

#[test]
#[ignore = "needs root and btrfs-progs; run by scripts/outside-checks"]
fn a_full_disk_that_copies_on_write_stops_no_speech() {
    let mut site = Site::new(Backend::Auto);
    let disk = disk_for_marks(&mut site, &["mkfs.btrfs", "--mixed"]);
    site.start();
    let mut incident = Incident::new(&site);
    incident.talk();
    // With a snapshot, not even the blocks that were allocated beforehand can be overwritten.
    let snapshot = [disk.folder.clone(), disk.folder.join("snapshot")];
    run(Command::new("btrfs")
        .args(["subvolume", "snapshot"])
        .args(snapshot));
    wait_until("a save to fail", || {
        disk.fill();
        incident.talk();
        site.metric(UNSAVED) == 1
    });
    site.relay().logs("No space left on device");
    assert_mentions(&doctor(&site), &["warn  marks", "cannot write"]);
    incident.assert_loses_no_record(&mut site, Site::restart_relay);
    incident.assert_loses_no_record(&mut site, Site::upgrade_relay);

    disk.make_room();
    wait_until("a save to succeed", || site.metric(UNSAVED) == 0);
}

#[test]
#[ignore = "needs root and e2fsprogs; run by scripts/outside-checks"]
fn a_relay_starts_on_a_full_disk_and_makes_its_file_when_there_is_room() {
    let mut site = Site::new(Backend::Auto);
    let disk = disk_for_marks(&mut site, &["mkfs.ext4"]);
    disk.fill();
    site.start();
    let mut incident = Incident::new(&site);
    wait_until("the trouble to show", || site.metric(UNSAVED) == 1);
    incident.assert_loses_no_record(&mut site, Site::restart_relay);
    incident.assert_loses_no_record(&mut site, Site::upgrade_relay);

    disk.make_room();
    wait_until("the file", || disk.folder.join("relay.marks").exists());
    wait_until("the trouble to end", || site.metric(UNSAVED) == 0);
    incident.assert_loses_no_record(&mut site, Site::restart_relay);
}

#[test]
#[ignore = "needs root and e2fsprogs; run by scripts/outside-checks"]
fn a_frozen_disk_stops_no_speech_and_no_upgrade() {
    let mut site = Site::new(Backend::Auto);
    let disk = disk_for_marks(&mut site, &["mkfs.ext4"]);
    site.start();
    let Incident { engine, gateway } = &mut Incident::new(&site);
    // Declared after the site and this, so that a failure thaws the disk before it ends them.
    let mut successor = None;
    let disk = disk;
    under_load(engine, &[gateway], |load| {
        disk.freeze();
        let frozen = Instant::now();
        wait_until("the trouble to show", || {
            load.goes_on();
            site.metric(UNSAVED) == 1 && frozen.elapsed() > Duration::from_secs(7)
        });
        site.relay().logs("the disk does not answer");
        assert_eq!(site.relay_status("/readyz"), Some(200));
        successor.insert(site.spawn_successor()).logs("took over");
        load.goes_on();

        disk.thaw();
        site.hand_over_to(successor.take().unwrap());
        wait_until("the trouble to end", || site.metric(UNSAVED) == 0);
    });
}
