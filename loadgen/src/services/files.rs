//! The KMS's files in the lab. Each is made on first use and then kept, so that a sidecar's
//! settings outlast a restart.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_documents::kms::{Secret, TransportKey};
use rcgen::{CertificateParams, DnType, KeyPair};
use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use rustls::server::ParsedCertificate;
use zeroize::Zeroizing;

use crate::lab::write_private;

pub const CERTIFICATE: &str = "kms-tls.pem";
pub const TOKEN: &str = "kms.token";
pub const TRANSPORT_KEY: &str = "kms-transport.key";
const TLS_KEY: &str = "kms-tls.key";
const TRANSPORT_KEY_ID: &str = "00000001";

pub fn token(folder: &Path) -> Result<Zeroizing<String>> {
    kept(&folder.join(TOKEN), random_digits)
}

pub fn transport_key(folder: &Path) -> Result<TransportKey> {
    let path = folder.join(TRANSPORT_KEY);
    let mut key = Zeroizing::new([0; 32]);
    mcx_keys::hex_text::decode_to_slice(&kept(&path, random_digits)?, &mut *key)
        .map_err(|_| anyhow!("{} must hold 64 hex digits", path.display()))?;
    Ok(TransportKey::new(TRANSPORT_KEY_ID, Secret::new(&key)))
}

/// TLS under a self-signed certificate that names `host`.
pub fn tls(folder: &Path, host: &ServerName) -> Result<ServerConfig> {
    let key_path = folder.join(TLS_KEY);
    let path = folder.join(CERTIFICATE);
    let key = kept(&key_path, || Ok(KeyPair::generate()?.serialize_pem()))?;
    let key = KeyPair::from_pem(&key)
        .map_err(|_| anyhow!("{} holds no PEM private key", key_path.display()))?;
    let pem = kept(&path, || self_signed(&key, host))?;
    let configure = || -> Result<ServerConfig> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes())?;
        ensure!(
            verify_server_name(&ParsedCertificate::try_from(&certificate)?, host).is_ok(),
            "it does not name {}",
            host.to_str()
        );
        #[allow(deprecated, reason = "the other provider needs a large C build")]
        let provider = rustls::crypto::ring::default_provider();
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        Ok(ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key.into())?)
    };
    configure().with_context(|| format!("cannot use {} (delete it for a new one)", path.display()))
}

fn self_signed(key: &KeyPair, host: &ServerName) -> Result<String> {
    let mut names = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
    let host = host.to_str().into_owned();
    if !names.contains(&host) {
        names.push(host);
    }
    let mut parameters = CertificateParams::new(names)?;
    (parameters.distinguished_name).push(DnType::CommonName, "mcx lab KMS, for tests only");
    Ok(parameters.self_signed(key)?.pem())
}

fn random_digits() -> Result<String> {
    Ok(hex::encode(rand::random::<[u8; 32]>()) + "\n")
}

/// The text of a file, which `make` supplies if there is none yet.
fn kept(path: &Path, make: impl FnOnce() -> Result<String>) -> Result<Zeroizing<String>> {
    if !path.exists() {
        write_private(path, &Zeroizing::new(make()?))?;
    }
    let text = fs::read_to_string(path).map(Zeroizing::new);
    let text = text.with_context(|| format!("cannot read {}", path.display()))?;
    let text = text.trim_start_matches('\u{feff}').trim();
    ensure!(!text.is_empty(), "{} is empty", path.display());
    Ok(Zeroizing::new(text.into()))
}
