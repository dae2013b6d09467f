//! `mcx keyctl capture`.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use mcx_audio::{Format, RtpMap};
use mcx_capture::{Key, Keys, MAX_KEY_FILE_LEN, Report, Speech, explain_with_speech};
use mcx_keys::KeyType;

use super::capture_audio::AudioFolder;
use super::open::read_message;
use super::output;
use mcx_keyctl::Identities;
use mcx_keyctl::files;

#[derive(Debug, Args)]
pub struct Capture {
    /// A pcap or pcapng file; - for standard input.
    file: PathBuf,
    /// Lines of `key KEY-ID KEY RAND`, `gateway SUITE BASE64` and `user URI`; - for standard input.
    #[arg(long, value_name = "FILE")]
    keys: Vec<PathBuf>,
    /// An I_MESSAGE that carries a key. Give it once for each file.
    #[arg(long, value_name = "FILE", requires = "kms")]
    mikey: Vec<PathBuf>,
    /// A KmsResponse with certificates or key sets, to open the messages with.
    #[arg(long, value_name = "XML", requires = "mikey")]
    kms: Vec<PathBuf>,
    /// A user who may be talking. It names talkers, and a 4-byte group MKI needs it.
    #[arg(long, value_name = "URI")]
    user: Vec<String>,
    /// Write the capture again, decrypted, to this new pcapng file.
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Write each talk burst to this folder as an audio file, with a record beside it.
    #[arg(long, value_name = "FOLDER")]
    audio: Option<PathBuf>,
    /// The codec of the speech, such as opus/48000/2. G.711, AMR and AMR-WB are recognised.
    #[arg(long, requires = "audio", value_parser = parse_codec)]
    codec: Option<Format>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

impl Capture {
    pub fn run(self) -> anyhow::Result<String> {
        let inputs = self.keys.iter().chain(&self.mikey).chain([&self.file]);
        ensure!(
            inputs.filter(|path| is_standard(path)).count() <= 1,
            "only one file can come from standard input"
        );
        let keys = self.keys()?;
        let name = || self.file.display().to_string();
        let capture: Box<dyn Read> = match is_standard(&self.file) {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(&self.file).with_context(name)?),
        };
        let mut audio = (self.audio.as_ref()).map(|folder| AudioFolder::new(folder, self.codec));
        let mut listener = |speech: Speech| {
            if let Some(audio) = &mut audio {
                audio.hear(speech);
            }
        };
        let report = match &self.write {
            Some(path) => self.decrypt(capture, keys, path, &mut listener)?,
            None => explain_with_speech(capture, keys, None, &mut listener).with_context(name)?,
        };
        let bursts = audio.map(AudioFolder::finish).transpose()?;
        Ok(match (self.json, bursts) {
            (true, _) => serde_json::to_string_pretty(&report)? + "\n",
            (false, Some(count)) => format!("{report}\nTalk bursts written as audio: {count}\n"),
            (false, None) => report.to_string(),
        })
    }

    fn keys(&self) -> anyhow::Result<Keys> {
        let mut keys = Keys::default();
        self.user.iter().for_each(|user| keys.add_user(user));
        for file in &self.keys {
            let read = keys.read(&output::input(file, MAX_KEY_FILE_LEN)?);
            read.with_context(|| file.display().to_string())?;
        }
        if self.mikey.is_empty() {
            return Ok(keys);
        }
        let keyring = Identities::keyring_of(&self.kms)?;
        for file in &self.mikey {
            let opened = keyring.open(&read_message(file)?, keys.users());
            let opened = opened.with_context(|| file.display().to_string())?;
            let signer = opened.initiator.uri();
            let parties = [signer, opened.responder_uri.as_deref()];
            parties.iter().flatten().for_each(|uri| keys.add_user(uri));
            let mut key = Key::new(opened.key_id, opened.key.clone(), opened.rand.clone());
            // A CSK belongs to whichever end is not the server, whose key set opened it.
            key.user = (parties.into_iter().flatten())
                .find(|&uri| opened.key_type == KeyType::Csk && uri != opened.opened_by.uri())
                .map(String::from);
            keys.add_key(key);
        }
        Ok(keys)
    }

    /// The file holds plain speech, so it is private, and never takes the place of another.
    fn decrypt(
        &self,
        capture: impl Read,
        keys: Keys,
        path: &Path,
        listener: &mut dyn FnMut(Speech),
    ) -> anyhow::Result<Report> {
        ensure!(
            !is_standard(path),
            "--write needs a file, since the report goes to standard output"
        );
        let file = files::private().write(true).create_new(true).open(path);
        let file = file.with_context(|| format!("cannot create {}", path.display()))?;
        explain_with_speech(capture, keys, Some(&mut BufWriter::new(file)), listener)
            .inspect_err(|_| drop(fs::remove_file(path)))
            .with_context(|| self.file.display().to_string())
    }
}

/// Takes a codec as the API writes it, with or without its payload type.
fn parse_codec(text: &str) -> Result<Format, &'static str> {
    let parsed = RtpMap::parse(text).or_else(|| RtpMap::parse(&format!("96 {text}")));
    (parsed.and_then(|codec| codec.format)).ok_or("expected AMR, AMR-WB, opus, PCMU or PCMA")
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}
