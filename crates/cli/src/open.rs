//! `mcx keyctl mikey open`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use mcx_mikey::{MAX_INPUT_LEN, Opened};
use serde_json::{Value, json};

use super::output::{self, Column};
use mcx_keyctl::Identities;
use mcx_keyctl::time::{SECOND, Time};

const FIELDS: &[Column] = &[
    ("type", "/type"),
    ("key id", "/key_id"),
    ("CSB ID", "/csb_id"),
    ("signed by", "/initiator"),
    ("signer's UID", "/initiator_uid"),
    ("signer's KMS", "/initiator_kms"),
    ("sent to", "/responder"),
    ("timestamp", "/timestamp"),
    ("revoked", "/revoked"),
    ("activation", "/activation"),
    ("expiry", "/expiry"),
    ("groups", "/groups"),
    ("text", "/text"),
    ("deviations", "/deviations"),
    ("RAND", "/rand"),
    ("key", "/key"),
];

#[derive(Debug, Args)]
pub struct Open {
    /// The message: binary, base64, hex, or text with an a=key-mgmt line; - for standard input.
    file: PathBuf,
    /// A KmsResponse with certificates or key sets. Give it once for each file.
    #[arg(long, value_name = "XML", required = true)]
    kms: Vec<PathBuf>,
    /// A URI that may be behind a hidden identity.
    #[arg(long, value_name = "URI")]
    user: Vec<String>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Print the key too.
    #[arg(long)]
    show_keys: bool,
}

impl Open {
    pub fn run(self) -> anyhow::Result<String> {
        let message = read_message(&self.file)?;
        let keyring = Identities::keyring_of(&self.kms)?;
        let opened = keyring.open(&message, self.user.iter().map(String::as_str));
        let opened = opened.with_context(|| self.file.display().to_string())?;
        let mut shown = describe(&opened);
        if self.show_keys {
            shown["key"] = hex::encode(opened.key.expose()).into();
        }
        Ok(match self.json {
            true => output::json(&shown),
            false => output::fields(FIELDS, &shown),
        })
    }
}

/// The binary message in a file, in whatever form it was saved.
pub fn read_message(file: &Path) -> anyhow::Result<Vec<u8>> {
    let bytes = output::input(file, MAX_INPUT_LEN)?;
    mcx_mikey::decode(&bytes).with_context(|| file.display().to_string())
}

fn describe(opened: &Opened) -> Value {
    let parameters = opened.parameters.clone().unwrap_or_default();
    let time = |seconds: u64| Time(seconds * SECOND);
    json!({
        "type": opened.key_type,
        "key_id": opened.key_id,
        "csb_id": opened.csb_id,
        "initiator": opened.initiator.uri(),
        "initiator_uid": opened.initiator.uid().to_string(),
        "initiator_kms": opened.initiator.kms().uri(),
        "responder": opened.responder_uri,
        "timestamp": time(opened.timestamp.unix()),
        "revoked": parameters.revoked,
        "activation": parameters.activation.map(time),
        "expiry": parameters.expiry.map(time),
        "groups": parameters.groups,
        "text": parameters.text,
        "deviations": opened.deviations.iter().map(|d| d.name()).collect::<Vec<_>>(),
        "rand": opened.rand,
    })
}
