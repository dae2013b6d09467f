//! The file that a radio plays, and the one in which it writes what it hears.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_audio::wav::Sound;
use mcx_audio::{Format, Track};

use super::SAMPLE_RATE;
use crate::text::say;

/// About 25 minutes of a compact disc.
const MAX_WAV_MEBIBYTES: u64 = 256;

/// The sound of a WAV file, or with `-` of standard input, as G.711 samples it.
pub fn read_speech(path: &Path) -> Result<Vec<i16>> {
    let read = || -> Result<Vec<i16>> {
        let source: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(path)?),
        };
        let limit = MAX_WAV_MEBIBYTES << 20;
        let mut bytes = Vec::new();
        source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= limit,
            "it is larger than {MAX_WAV_MEBIBYTES} MiB"
        );
        let samples = Sound::from_wav(&bytes)?.resample(SAMPLE_RATE).samples;
        ensure!(!samples.is_empty(), "it holds no sound");
        Ok(samples)
    };
    read().with_context(|| format!("cannot play {}", path.display()))
}

/// What a radio has heard so far, and the file that it will go to.
pub struct Recording {
    path: PathBuf,
    file: File,
    /// Unknown if the call names no codec.
    format: Option<Format>,
    track: Track,
    is_written: bool,
}

impl Recording {
    /// Makes the file now, so that nothing is heard in vain. It never replaces one.
    pub fn create(path: &Path, format: Option<Format>) -> Result<Self> {
        let shown = path.display();
        let is_named_wav = (path.extension()).is_some_and(|end| end.eq_ignore_ascii_case("wav"));
        if let Some(format) = format {
            let extension = format.extension();
            ensure!(
                !is_named_wav || extension == "wav",
                "the call's codec is {}, which is written as it is: name the file .{extension}",
                format.name()
            );
        }
        let mut options = File::options();
        let file = options.write(true).create_new(true).mode(0o600).open(path);
        Ok(Self {
            path: path.into(),
            file: file.with_context(|| format!("cannot make {shown}"))?,
            format,
            track: Track::default(),
            is_written: false,
        })
    }

    pub fn push(&mut self, arrival: Duration, rtp: &[u8]) {
        self.track.push(arrival, rtp);
    }

    /// Writes the file. Fails, and leaves none, if nothing was heard.
    pub fn finish(mut self) -> Result<()> {
        let shown = self.path.display();
        let unheard = || format!("nothing was heard, so there is no {shown}");
        let payload_type = self.track.payload_type().with_context(unheard)?;
        let format = self.format.or(Format::of_static_type(payload_type));
        let format = format.with_context(|| {
            format!("what was heard has payload type {payload_type}, and the call names no codec")
        })?;
        let audio = self.track.to_file(format).with_context(unheard)?;
        let bytes = match format {
            // Some programs read only linear samples.
            Format::G711(_) => Sound::from_wav(&audio.bytes)?.to_wav(),
            _ => audio.bytes,
        };
        (self.file.write_all(&bytes)).with_context(|| format!("cannot write {shown}"))?;
        self.is_written = true;
        say!(
            "Wrote {shown}: {:.2} s from {} packets, {} lost",
            audio.duration.as_secs_f64(),
            audio.packets,
            audio.lost
        );
        Ok(())
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if !self.is_written {
            // The failure that led here is the one to report.
            let _ = fs::remove_file(&self.path);
        }
    }
}
