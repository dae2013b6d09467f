//! A KMS, and users who send keys under it.

use std::sync::LazyLock;

use mcx_keys::Tgk;
use mcx_mikey::{KeyParameters, KeySet, LabKms, Layout, MessageBuilder, Timestamp};

use super::now;

pub const SERVER: &str = "sip:mcptt.example.org";
pub const MANAGER: &str = "sip:gms@example.org";
/// So long that no test meets the end of one.
pub const PERIOD: u64 = 1 << 33;

pub static KMS: LazyLock<LabKms> =
    LazyLock::new(|| LabKms::from_seed("kms.example.org", PERIOD, 0, &[1; 32]).unwrap());
static OURS: LazyLock<KeySet> = LazyLock::new(|| key_set(SERVER));

pub fn key_set(uri: &str) -> KeySet {
    KMS.issue(uri, 0, &mut rand::rng()).unwrap()
}

pub fn certificate_xml(
    uri: &str,
    period: u64,
    offset: u64,
    z: &str,
    kpak: &str,
    more: &str,
) -> String {
    format!(
        "<KmsCertificate><KmsUri>{uri}</KmsUri><UserIdFormat>2</UserIdFormat>\
         <UserKeyPeriod>{period}</UserKeyPeriod><UserKeyOffset>{offset}</UserKeyOffset>\n\
         <PubEncKey>{z}</PubEncKey>\n<PubAuthKey>{kpak}</PubAuthKey>{more}</KmsCertificate>"
    )
}

pub fn lab_certificate_xml(kms: &LabKms, more: &str) -> String {
    let kms = kms.certificate();
    let (z, kpak) = (hex::encode(kms.z()), hex::encode(kms.kpak()));
    certificate_xml(kms.uri(), kms.period(), kms.offset(), &z, &kpak, more)
}

pub fn key_set_xml(kms: &str, user: &str, period: u64, rsk: &str, more: &str) -> String {
    format!(
        "<KmsKeySet><KmsUri>{kms}</KmsUri><UserUri>{user}</UserUri>\
         <KeyPeriodNo>{period}</KeyPeriodNo>\n<UserDecryptKey>{rsk}</UserDecryptKey>{more}</KmsKeySet>"
    )
}

pub fn response(kind: &str, content: &str) -> String {
    format!(
        "<KmsResponse xmlns='urn:3gpp:ns:mcsecKMSInterface:1.0'>\n\
         <KmsMessage><{kind}>{content}</{kind}></KmsMessage></KmsResponse>\n"
    )
}

pub fn own_key_set_xml() -> String {
    let signer = OURS.signer().unwrap();
    let (ssk, pvt) = (hex::encode(*signer.expose_ssk()), hex::encode(signer.pvt()));
    let signing = format!(
        "<UserSigningKeySSK>{ssk}</UserSigningKeySSK><UserPubTokenPVT>{pvt}</UserPubTokenPVT>"
    );
    let rsk = hex::encode(*OURS.expose_rsk());
    key_set_xml("kms.example.org", SERVER, 0, &rsk, &signing)
}

/// A message with key `id`, whose bytes are all `fill`, stamped `age` seconds ago.
pub fn message(id: &str, fill: u8, age: i64) -> MessageBuilder {
    let time = Timestamp::from_unix((now() / 1000).strict_add_signed(-age));
    MessageBuilder::new(
        id.parse().unwrap(),
        &Tgk::new([fill; 16]),
        &[9; 16].into(),
        time,
    )
}

pub trait Send: Sized {
    fn about(self, groups: &[&str], revoked: bool) -> Self;
    fn under(&self, kms: &LabKms, signer: &str) -> Vec<u8>;

    fn by(&self, signer: &str) -> Vec<u8> {
        self.under(&KMS, signer)
    }
}

impl Send for MessageBuilder {
    fn about(self, groups: &[&str], revoked: bool) -> Self {
        let groups = groups.iter().map(|group| group.to_string()).collect();
        let parameters = KeyParameters {
            groups,
            revoked,
            ..KeyParameters::default()
        };
        self.parameters(parameters, Layout::default())
    }

    fn under(&self, kms: &LabKms, signer: &str) -> Vec<u8> {
        let rng = &mut rand::rng();
        let signer = kms.issue_signer(signer, 0, rng).unwrap();
        self.build(&signer, &OURS.identity().recipient(), rng)
            .unwrap()
    }
}
