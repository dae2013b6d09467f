//! Sound for the words of the demo's radios.

use std::f64::consts::{PI, TAU};
use std::process::{Command, Stdio};

use mcx_audio::wav::Sound;

use crate::radio::SAMPLE_RATE;

const SYNTHESISER: &str = "espeak-ng";
const VOICES: [&str; 6] = ["en+m3", "en+f3", "en-us+m2", "en-us+f2", "en+m7", "en+f4"];
/// A pentatonic scale, in hertz.
const NOTES: [f64; 5] = [392.0, 440.0, 523.3, 587.3, 659.3];
const NOTE_SAMPLES: u32 = SAMPLE_RATE * 3 / 10;

/// Whether this host can turn words into speech.
pub fn can_speak() -> bool {
    spoken("test", 0).is_some()
}

/// `words` in the voice with that number, or without a synthesiser a note for each word.
pub fn sound(words: &str, voice: usize) -> Vec<i16> {
    spoken(words, voice).unwrap_or_else(|| hummed(words, voice))
}

fn spoken(words: &str, voice: usize) -> Option<Vec<i16>> {
    let mut command = Command::new(SYNTHESISER);
    command.args(["--stdout", "-v", VOICES[voice % VOICES.len()], words]);
    let output = command.stdin(Stdio::null()).output().ok()?;
    let sound = Sound::from_wav(&output.stdout).ok()?;
    Some(sound.resample(SAMPLE_RATE).samples)
}

fn hummed(words: &str, voice: usize) -> Vec<i16> {
    let note = |word: &str| {
        let pitch = NOTES[(word.len() + voice) % NOTES.len()];
        (0..NOTE_SAMPLES).map(move |at| {
            let loudness = 8000.0 * (PI * f64::from(at) / f64::from(NOTE_SAMPLES)).sin();
            (loudness * (TAU * pitch * f64::from(at) / f64::from(SAMPLE_RATE)).sin()) as i16
        })
    };
    words.split(' ').flat_map(note).collect()
}
