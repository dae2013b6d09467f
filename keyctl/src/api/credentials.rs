//! The API's token and certificate, which can be read again while it serves.

use super::listen::Certificate;
use super::{Listener, Token};
use crate::settings;

/// The token and the certificate that a running API uses.
pub struct Credentials {
    token: Token,
    certificate: Certificate,
}

impl Credentials {
    pub fn of(listener: &Listener, token: &Token) -> Self {
        Self {
            token: token.clone(),
            certificate: listener.certificate(),
        }
    }

    /// Reads the files again. If one of them cannot be used, nothing changes.
    pub fn reload(&self, api: &settings::Api) -> anyhow::Result<()> {
        let token = Token::read(&api.token_file)?;
        let certificate = Certificate::read(api)?;
        self.token.replace(&token);
        self.certificate.replace(&certificate);
        Ok(())
    }
}
