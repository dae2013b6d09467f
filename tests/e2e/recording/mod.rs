//! The call records, the voice recorder, and audio from a capture.

mod capture;
mod records;
mod voice;

use std::fs;
use std::path::{Path, PathBuf};

use mcx_srtp::PacketIndex;

use crate::harness::*;

/// A codec, with one frame of 20 ms.
pub struct Voice {
    pub codec: &'static str,
    pub frame: &'static [u8],
}

pub const PCMU: Voice = Voice {
    codec: "0 PCMU/8000",
    frame: &[0x90; 160],
};

impl Voice {
    /// The radio's next packet.
    pub fn packet(&self, radio: &mut Radio) -> Vec<u8> {
        let mut words = self.codec.split([' ', '/']);
        let payload_type = words.next().unwrap().parse().unwrap();
        let clock_rate: u32 = words.nth(1).unwrap().parse().unwrap();
        let (index, mut rtp): (PacketIndex, _) = radio.plain_speech(self.frame);
        rtp[1] = payload_type;
        let timestamp = index.get() as u32 * (clock_rate / 50);
        rtp[4..8].copy_from_slice(&timestamp.to_be_bytes());
        radio.talks_under().seal(&rtp, index)
    }

    /// Says ten frames, loses five, and says ten more. That is half a second.
    pub fn speak(&self, radio: &mut Radio) {
        for frame in 0..25 {
            let packet = self.packet(radio);
            if !(10..15).contains(&frame) {
                radio.send(&packet);
            }
        }
    }

    /// The same, as a whole turn on the floor.
    pub fn take_turn(&self, radio: &mut Radio) {
        radio.takes_the_floor();
        self.speak(radio);
        radio.leaves_the_floor();
    }
}

#[track_caller]
pub fn assert_has(record: &Value, fields: Value) {
    assert_eq!(merged(record.clone(), &fields), *record);
}

/// The files in `folder` and below it whose names end in `ending`, in the order of their names.
pub fn files_in(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        found.extend(files_in(&entry.path(), ending));
        if entry.file_name().to_string_lossy().ends_with(ending) {
            found.push(entry.path());
        }
    }
    found.sort();
    found
}

/// A burst's record, and the file that it names.
pub struct Stored {
    pub record: Value,
    pub path: PathBuf,
}

impl Stored {
    /// Waits until `folder` has `count` of them, and no more.
    #[track_caller]
    pub fn all(folder: &Path, count: usize) -> Vec<Self> {
        let enough = || Some(files_in(folder, ".json")).filter(|paths| paths.len() >= count);
        let read = |path: &PathBuf| {
            let record: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
            let path = path.with_file_name(record["recording"]["file"].as_str().unwrap());
            Self { record, path }
        };
        let paths = wait_for("the recordings", enough);
        assert_eq!(paths.len(), count, "{paths:?}");
        paths.iter().map(read).collect()
    }

    /// Checks that it is what [`Voice::speak`] says in [`PCMU`], with its hole.
    #[track_caller]
    pub fn assert_whole(&self) {
        assert_whole(&fs::read(&self.path).unwrap());
    }
}

#[track_caller]
fn assert_whole(wav: &[u8]) {
    let samples = mcx_audio::wav::Sound::from_wav(wav).unwrap().samples;
    let is_loud: Vec<_> = samples.chunks(800).map(|part| part[400] != 0).collect();
    assert_eq!(is_loud, [true, true, false, true, true]);
}

/// `mcx record`, with its settings and files in a site's folder.
pub struct Recorder {
    pub settings: Value,
    pub folder: PathBuf,
    /// In memory, as encryption needs it.
    pub spool: tempfile::TempDir,
    pub daemon: Option<Daemon>,
}

impl Recorder {
    /// A recorder of [`FIRE`] that has not been started.
    pub fn new(site: &Site) -> Self {
        let spool = tempfile::tempdir_in("/dev/shm").unwrap();
        let settings = json!({
            "groups": [FIRE],
            "sidecar": { "config": "keyctl.toml" },
            "media": { "listen": site.host(1) },
            "recordings": { "spool": spool.path().join("spool") },
            "metrics": { "listen": format!("{}:19465", site.ip) },
        });
        Self {
            settings,
            folder: site.path("recordings"),
            spool,
            daemon: None,
        }
    }

    pub fn command(&self, site: &Site) -> std::process::Command {
        let file = site.path("recorder.toml");
        fs::write(&file, toml::to_string(&self.settings).unwrap()).unwrap();
        let mut command = mcx();
        command.args(["record", "--config"]).arg(file);
        command
    }

    pub fn start(&mut self, site: &Site) {
        let log = site.path(&format!("recorder-{}.log", rand::random::<u32>()));
        self.daemon = Some(site.on_client_host(|| Daemon::spawn(self.command(site), &log)));
    }

    pub fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().expect("a recorder")
    }

    /// Waits until this process has joined calls `count` times.
    #[track_caller]
    pub fn has_joined(&self, count: usize) {
        wait_until("the recorder to join", || {
            self.daemon().log().matches("recording a call").count() >= count
        });
    }
}
