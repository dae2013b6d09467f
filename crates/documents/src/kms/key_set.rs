//! The private keys of one identity for one key period (TS 33.179 D.3.2).

use zeroize::Zeroizing;

use super::transport::{Unwrapper, Wrapper};
use super::{Response, Secret, Validity};
use crate::Error;
use crate::xml::{Element, Writer};

const DECRYPTION_KEY: &str = "UserDecryptKey";
const SIGNING_KEY: &str = "UserSigningKeySSK";
const TOKEN: &str = "UserPubTokenPVT";

/// A `KmsKeySet`. Only the lengths of its keys have been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySet {
    pub kms_uri: String,
    pub cert_uri: Option<String>,
    pub issuer: Option<String>,
    pub user_uri: String,
    /// `UserID`, a free string: `None` unless it is 32 bytes in hex or base64.
    pub uid: Option<[u8; 32]>,
    pub validity: Validity,
    /// `KeyPeriodNo`.
    pub period_number: u64,
    /// `UserDecryptKey`: SAKKE's RSK, as `04`, x and y.
    pub decryption_key: Secret<257>,
    /// Without these the set can receive, though not sign.
    pub signing: Option<SigningKeys>,
}

/// The ECCSI half of a key set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SigningKeys {
    pub ssk: Secret<32>,
    /// As `04`, x and y.
    pub pvt: [u8; 65],
}

impl KeySet {
    /// A URI that the set leaves out is taken from the `header` of its response.
    pub(super) fn read(
        element: Element,
        header: &Response,
        keys: &Unwrapper,
    ) -> Result<Self, Error> {
        let uri = |name, usual: &Option<String>| {
            let uri = element.optional_text(name)?.or_else(|| usual.clone());
            uri.ok_or_else(|| element.missing(name))
        };
        let uid = element.child("UserID")?.and_then(|uid| uid.octets().ok());
        let rsk =
            key_element(element, DECRYPTION_KEY)?.ok_or_else(|| element.missing(DECRYPTION_KEY))?;
        Ok(Self {
            kms_uri: uri("KmsUri", &header.kms_uri)?,
            cert_uri: element.optional_text("CertUri")?,
            issuer: element.optional_text("Issuer")?,
            user_uri: uri("UserUri", &header.user_uri)?,
            uid: uid.and_then(|uid| uid.as_slice().try_into().ok()),
            validity: Validity::read(element)?,
            period_number: element.required("KeyPeriodNo")?.number()?,
            decryption_key: key(rsk, keys)?,
            signing: SigningKeys::read(element, keys)?,
        })
    }

    pub(super) fn write(&self, out: &mut Writer, wrapper: Option<&Wrapper>) {
        let write_key = |out: &mut Writer, name, key: &[u8]| match wrapper {
            Some(wrapper) => wrapper.write_user_key(out, name, key),
            None => out.hex(name, &[], key),
        };
        out.element("KmsKeySet", &[("Version", "1.1.0")], |out| {
            out.value("KmsUri", &self.kms_uri);
            out.optional("CertUri", self.cert_uri.as_ref());
            out.optional("Issuer", self.issuer.as_ref());
            out.value("UserUri", &self.user_uri);
            out.optional("UserID", self.uid.map(hex::encode_upper));
            self.validity.write_times(out);
            out.value("KeyPeriodNo", self.period_number);
            out.value("Revoked", self.validity.revoked);
            write_key(out, DECRYPTION_KEY, self.decryption_key.expose());
            if let Some(signing) = &self.signing {
                write_key(out, SIGNING_KEY, signing.ssk.expose());
                write_key(out, TOKEN, &signing.pvt);
            }
        });
    }
}

impl SigningKeys {
    fn read(set: Element, keys: &Unwrapper) -> Result<Option<Self>, Error> {
        match (key_element(set, SIGNING_KEY)?, key_element(set, TOKEN)?) {
            (Some(ssk), Some(pvt)) => Ok(Some(Self {
                ssk: integer_key(ssk, keys)?,
                pvt: *key(pvt, keys)?.expose(),
            })),
            (Some(_), None) => Err(set.missing(TOKEN)),
            // The token is public, so it is often kept when the signing key is taken out.
            (None, _) => Ok(None),
        }
    }
}

/// The schema of the security extension lets `Enc` stand before a key's name.
fn key_element<'a>(set: Element<'a>, name: &'static str) -> Result<Option<Element<'a>>, Error> {
    let prefixed = format!("Enc{name}");
    let substitute = || set.children().find(|child| child.is(&prefixed));
    Ok(set.optional(name, Ok)?.or_else(substitute))
}

fn is_wrapped(element: Element) -> bool {
    element.children().next().is_some()
}

fn key<const N: usize>(element: Element, keys: &Unwrapper) -> Result<Secret<N>, Error> {
    if is_wrapped(element) {
        return keys.unwrap(element);
    }
    let bytes = element.octets()?;
    Secret::from_slice(&bytes)
        .ok_or_else(|| element.invalid(format!("has {} bytes, not {N}", bytes.len())))
}

/// Big-number libraries drop an integer's leading zero byte, or add one for its sign.
fn integer_key(element: Element, keys: &Unwrapper) -> Result<Secret<32>, Error> {
    if !is_wrapped(element) {
        let bytes = element.octets()?;
        let digits = bytes.strip_prefix(&[0]).unwrap_or(&bytes);
        if (30..=32).contains(&digits.len()) {
            let mut padded = Zeroizing::new([0; 32]);
            padded[32 - digits.len()..].copy_from_slice(digits);
            return Ok(Secret::new(&padded));
        }
    }
    key(element, keys)
}
