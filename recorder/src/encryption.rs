//! Encrypts audio files in the age format.

use std::io::Write;

use age::{Encryptor, Recipient};
use anyhow::anyhow;

/// The public keys that recordings are encrypted to. There may be none.
pub struct Recipients(Vec<Box<dyn Recipient + Send + Sync>>);

impl Recipients {
    /// An error does not quote the text, which may be a secret key given by mistake.
    pub fn parse(texts: &[String]) -> anyhow::Result<Self> {
        let parse = |(number, text): (usize, &String)| {
            parse_one(text.trim()).ok_or_else(|| {
                anyhow!(
                    "recordings.age_recipients[{number}] is not a public key such as age1...; \
                     `age-keygen -y FILE` prints it"
                )
            })
        };
        let keys: anyhow::Result<_> = texts.iter().enumerate().map(parse).collect();
        let recipients = Self(keys?);
        if !recipients.is_empty() && recipients.encrypt(&[]).is_err() {
            let cause = "post-quantum keys (age1pq1...) cannot be mixed with others";
            return Err(anyhow!("recordings.age_recipients: {cause}"));
        }
        Ok(recipients)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn encrypt(&self, audio: &[u8]) -> anyhow::Result<Vec<u8>> {
        let recipients = self.0.iter().map(|key| &**key as &dyn Recipient);
        let mut output = Encryptor::with_recipients(recipients)?.wrap_output(Vec::new())?;
        output.write_all(audio)?;
        Ok(output.finish()?)
    }
}

#[expect(deprecated, reason = "Debian's age has only X25519 keys")]
fn parse_one(text: &str) -> Option<Box<dyn Recipient + Send + Sync>> {
    match text.parse::<age::x25519::Recipient>() {
        Ok(classic) => Some(Box::new(classic)),
        Err(_) => Some(Box::new(text.parse::<age::pq::Recipient>().ok()?)),
    }
}
