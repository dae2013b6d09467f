//! The lab's KMS and group manager.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_documents::kms::{self, Secret, Validity};
use mcx_mikey::{
    KeyParameters, KeySet, LabKms, Layout, MessageBuilder, Recipient, Signer, Timestamp,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::Key;
use super::settings::write_private;

pub(super) const SECRETS_FILE: &str = "lab.json";
pub(super) const KMS_FILES: [&str; 2] = ["kms-init.xml", "kms-keyprov.xml"];

const KMS_URI: &str = "kms.lab.example.org";
const DAY: u64 = 86_400;
const KEY_PERIOD: u64 = 366 * DAY;

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
#[serde(deny_unknown_fields)]
struct Secrets {
    seed: String,
    /// Seconds since 1970. The lab has one key period, which starts here.
    valid_from: u64,
}

/// A KMS that issues keys to anyone, and a group manager under it. Good for a year.
#[derive(Clone)]
pub struct Lab {
    secrets: Arc<Secrets>,
    kms: Arc<LabKms>,
    period_number: u64,
    manager: Signer,
    server: Recipient,
}

impl Lab {
    /// The identity to which the lab's messages are addressed.
    pub const SERVER: &str = "sip:mcptt.lab.example.org";
    /// Who signs group keys.
    pub const GROUP_MANAGER: &str = "sip:gms@lab.example.org";

    pub fn generate() -> Result<Self> {
        Self::from_secrets(Secrets {
            seed: hex::encode(rand::random::<[u8; 32]>()),
            valid_from: now().unix().saturating_sub(DAY),
        })
    }

    /// Reads a lab that was [saved](Self::save) in `folder`.
    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(SECRETS_FILE);
        let text = Zeroizing::new(fs::read(&path).with_context(|| {
            format!(
                "cannot read {}; `mcx loadgen init` makes a lab",
                path.display()
            )
        })?);
        // The parser's own message could quote the seed.
        let secrets = serde_json::from_slice(&text).map_err(|error| {
            anyhow!(
                "{}, line {}: not a lab's secrets",
                path.display(),
                error.line()
            )
        })?;
        Self::from_secrets(secrets).with_context(|| path.display().to_string())
    }

    fn from_secrets(secrets: Secrets) -> Result<Self> {
        let mut seed = Zeroizing::new([0; 32]);
        hex::decode_to_slice(&secrets.seed, &mut *seed)
            .map_err(|_| anyhow!("`seed` must be 64 hex digits"))?;
        let age = now().unix().checked_sub(secrets.valid_from);
        ensure!(
            age.is_some_and(|age| age < KEY_PERIOD),
            "the lab's keys are not valid today; make a new lab with `mcx loadgen init`"
        );
        let offset = (secrets.valid_from + mcx_mikey::SECONDS_1900_TO_1970) % KEY_PERIOD;
        let kms = LabKms::from_seed(KMS_URI, KEY_PERIOD, offset, &seed)?;
        let period_number = kms.certificate().period_number(now());
        Ok(Self {
            manager: kms.issue_signer(Self::GROUP_MANAGER, period_number, &mut rand::rng())?,
            server: kms.identity(Self::SERVER, period_number)?.recipient(),
            secrets: secrets.into(),
            kms: kms.into(),
            period_number,
        })
    }

    /// Writes the lab's secrets, and the two KMS responses that the sidecar needs.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let secrets = Zeroizing::new(serde_json::to_string_pretty(&self.secrets)? + "\n");
        write_private(&folder.join(SECRETS_FILE), &secrets)?;
        let keys = (self.kms).issue(Self::SERVER, self.period_number, &mut rand::rng())?;
        let messages = [
            kms::Message::Init(Box::new(self.certificate_document())),
            kms::Message::KeyProv(vec![key_set_document(&keys)]),
        ];
        for (name, message) in KMS_FILES.into_iter().zip(messages) {
            let response = kms::Response {
                kms_uri: Some(KMS_URI.into()),
                user_uri: Some(Self::SERVER.into()),
                time: None,
                kms_id: None,
                request_url: None,
                message,
            };
            write_private(&folder.join(name), &response.to_xml())?;
        }
        Ok(())
    }

    /// The I_MESSAGE in which the group manager hands the server a GMK, MKFC or MuSiK.
    pub fn group_message(&self, key: &Key, group: &str) -> Result<Vec<u8>> {
        let parameters = KeyParameters {
            groups: vec![group.into()],
            ..KeyParameters::default()
        };
        let message = Self::message(key).parameters(parameters, Layout::default());
        Ok(message.build(&self.manager, &self.server, &mut rand::rng())?)
    }

    /// The I_MESSAGE in which `user` hands the server a CSK.
    pub fn client_message(&self, key: &Key, user: &str) -> Result<Vec<u8>> {
        self.sign(&Self::message(key), user)
    }

    /// Any other message, from `user` to the server.
    pub fn sign(&self, message: &MessageBuilder, user: &str) -> Result<Vec<u8>> {
        let rng = &mut rand::rng();
        let signer = self.kms.issue_signer(user, self.period_number, rng)?;
        Ok(message.build(&signer, &self.server, rng)?)
    }

    /// The I_MESSAGE in which the group manager hands a key to any `recipient`.
    pub(crate) fn manager_message(
        &self,
        key: &Key,
        parameters: KeyParameters,
        recipient: &str,
    ) -> Result<Vec<u8>> {
        let recipient = self.kms.identity(recipient, self.period_number)?;
        let message = Self::message(key).parameters(parameters, Layout::default());
        Ok(message.build(&self.manager, &recipient.recipient(), &mut rand::rng())?)
    }

    /// The keys of `user` at `time`. Asking again gives the same, so a client sees no change.
    pub(crate) fn key_set(&self, user: &str, time: Timestamp) -> Result<kms::KeySet> {
        let period_number = self.kms.certificate().period_number(time);
        let uid = self.kms.identity(user, period_number)?.uid();
        let seed = Sha256::new_with_prefix(&self.secrets.seed).chain_update(uid.0);
        let rng = &mut StdRng::from_seed(seed.finalize().into());
        Ok(key_set_document(&self.kms.issue(
            user,
            period_number,
            rng,
        )?))
    }

    fn message(key: &Key) -> MessageBuilder {
        MessageBuilder::new(key.id, &key.secret, &key.rand, now())
    }

    pub(crate) fn certificate_document(&self) -> kms::Certificate {
        let certificate = self.kms.certificate();
        kms::Certificate {
            role: kms::Role::Root,
            kms_uri: KMS_URI.into(),
            cert_uri: None,
            issuer: None,
            validity: Validity::default(),
            key_period: certificate.period(),
            key_offset: certificate.offset(),
            encryption_key: certificate.z(),
            authentication_key: certificate.kpak(),
            domains: Vec::new(),
        }
    }
}

fn key_set_document(keys: &KeySet) -> kms::KeySet {
    let identity = keys.identity();
    kms::KeySet {
        kms_uri: KMS_URI.into(),
        cert_uri: None,
        issuer: None,
        user_uri: identity.uri().into(),
        uid: Some(identity.uid().0),
        validity: Validity::default(),
        period_number: identity.period_number(),
        decryption_key: Secret::new(&keys.expose_rsk()),
        signing: keys.signer().map(|signer| kms::SigningKeys {
            ssk: Secret::new(&signer.expose_ssk()),
            pvt: signer.pvt(),
        }),
    }
}

fn now() -> Timestamp {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timestamp::from_unix(since_1970.as_secs())
}
