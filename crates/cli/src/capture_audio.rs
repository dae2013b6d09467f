//! `mcx keyctl capture --audio`: the files that the recorder would have written, from a capture.

use std::collections::HashMap;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use mcx_audio::{Format, Track};
use mcx_capture::Speech;
use mcx_keyctl::files;
use mcx_keyctl::time::Time;
use mcx_srtp::{RtpHeader, Ssrc};
use serde_json::json;
use sha2::{Digest, Sha256};

/// The pause that ends a burst.
const PAUSE: Duration = Duration::from_secs(1);
/// A longer burst goes on in another file.
const LONGEST: Duration = Duration::from_secs(300);

/// Writes a file for each talk burst of a capture, with a record beside it.
pub struct AudioFolder {
    folder: PathBuf,
    signalled: Option<Format>,
    open: HashMap<Ssrc, Burst>,
    next_sweep: Duration,
    /// How many bursts have been written, until one could not be.
    written: anyhow::Result<usize>,
}

struct Burst {
    /// Where its first packet came from and went. A relay's copies of it go elsewhere.
    from: SocketAddr,
    to: SocketAddr,
    user: Option<String>,
    start: Duration,
    end: Duration,
    track: Track,
}

impl AudioFolder {
    pub fn new(folder: &Path, signalled: Option<Format>) -> Self {
        Self {
            folder: folder.into(),
            signalled,
            open: HashMap::new(),
            next_sweep: Duration::ZERO,
            written: Ok(0),
        }
    }

    pub fn hear(&mut self, speech: Speech) {
        let Ok(RtpHeader { ssrc, .. }) = RtpHeader::parse(speech.rtp) else {
            return;
        };
        let now = speech.time;
        let is_over = |burst: &Burst| {
            now.abs_diff(burst.end) >= PAUSE || now.abs_diff(burst.start) >= LONGEST
        };
        if now >= self.next_sweep || self.open.get(&ssrc).is_some_and(is_over) {
            self.next_sweep = now.saturating_add(PAUSE);
            self.write_if(is_over);
        }
        let burst = self.open.entry(ssrc).or_insert_with(|| Burst {
            from: speech.from,
            to: speech.to,
            user: None,
            start: now,
            end: now,
            track: Track::default(),
        });
        if burst.from == speech.from && burst.to == speech.to {
            burst.user = burst.user.take().or(speech.user);
            burst.end = burst.end.max(now);
            burst.track.push(now, speech.rtp);
        }
    }

    /// Writes the rest, and gives the number of bursts.
    pub fn finish(mut self) -> anyhow::Result<usize> {
        self.write_if(|_| true);
        self.written
    }

    fn write_if(&mut self, is_over: impl Fn(&Burst) -> bool) {
        for (ssrc, burst) in self.open.extract_if(|_, burst| is_over(burst)) {
            if let Ok(count) = self.written {
                let written = burst.write(ssrc, self.signalled, &self.folder);
                self.written = written.map(|is_written| count + usize::from(is_written));
            }
        }
    }
}

impl Burst {
    /// Says whether it had any speech. The files are private, and never take the place of others.
    fn write(&self, ssrc: Ssrc, signalled: Option<Format>, folder: &Path) -> anyhow::Result<bool> {
        let Some(recording) = self.track.to_recording(signalled) else {
            return Ok(false);
        };
        let label = self.user.clone().unwrap_or_else(|| self.from.to_string());
        let stem = mcx_audio::file_stem(self.start, &label, ssrc.0);
        let name = format!("{stem}.{}", recording.extension);
        let time = |since_1970: Duration| Time(since_1970.as_millis() as u64);
        let mut record = json!({
            "type": "burst",
            "ssrc": ssrc,
            "from": self.from,
            "to": self.to,
            "start": time(self.start),
            "end": time(self.end),
            "duration_ms": (self.end - self.start).as_millis() as u64,
            "packets": recording.summary.packets,
            "lost": recording.summary.lost,
            "recording": recording.summary,
        });
        if let Some(user) = &self.user {
            record["user"] = user.as_str().into();
        }
        record["recording"]["file"] = name.as_str().into();
        record["recording"]["start"] = record["start"].clone();
        record["recording"]["sha256"] = hex::encode(Sha256::digest(&recording.bytes)).into();
        let record = format!("{record}\n").into_bytes();
        for (name, bytes) in [(name, &recording.bytes), (format!("{stem}.json"), &record)] {
            let path = folder.join(name);
            files::create_whole(&path, |file| file.write_all(bytes))
                .with_context(|| format!("cannot create {}", path.display()))?;
        }
        Ok(true)
    }
}
