//! Documents for the tests. Their keys are patterns of the right length, not valid keys.

use mcx_documents::kms::{Request, Secret, TransportKey};

pub fn pattern<const N: usize>(seed: u8) -> [u8; N] {
    std::array::from_fn(|i| {
        if i == 0 {
            4
        } else {
            seed.wrapping_add(i as u8)
        }
    })
}

pub fn transport_key(seed: u8) -> TransportKey {
    TransportKey::new(format!("tk.{seed}"), Secret::new(&pattern(seed)))
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

pub fn certificate() -> String {
    format!(
        r#"<KmsCertificate Version="1.1.0">
      <CertUri>cert1.kms.example.org</CertUri>
      <KmsUri>kms.example.org:8443</KmsUri>
      <Issuer>Feuerwehr Süd</Issuer>
      <ValidFrom>2026-01-01T00:00:00</ValidFrom>
      <ValidTo>2027-01-01T01:59:59+02:00</ValidTo>
      <Revoked>false</Revoked>
      <UserIDFormat>2</UserIDFormat>
      <UserKeyPeriod>2592000</UserKeyPeriod>
      <UserKeyOffset>7</UserKeyOffset>
      <PubEncKey>{}</PubEncKey>
      <PubAuthKey>{}</PubAuthKey>
      <KmsDomainList><KmsDomain>example.org</KmsDomain></KmsDomainList>
    </KmsCertificate>"#,
        hex::encode_upper(pattern::<257>(1)),
        hex::encode(pattern::<65>(2)),
    )
}

pub fn response(message: &str) -> String {
    format!(
        r#"<KmsResponse xmlns="urn:3gpp:ns:mcsecKMSInterface:1.0" Version="1.0.0">
  <UserUri>sip:mcptt.example.org</UserUri>
  <KmsUri>kms.example.org:8443</KmsUri>
  <Time>2026-03-04T05:06:07</Time>
  {message}
</KmsResponse>"#
    )
}

pub fn init() -> String {
    response(&format!(
        "<KmsMessage><KmsInit>{}</KmsInit></KmsMessage>",
        certificate()
    ))
}

/// With the content of each key's element given.
pub fn key_prov_with(rsk: &str, ssk: &str, pvt: &str) -> String {
    response(&format!(
        r#"<KmsMessage><KmsKeyProv xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="KmsKeyProvTkIkType">
    <KmsKeySet Version="1.1.0">
      <UserUri>sip:mcptt.example.org</UserUri>
      <UserID>{}</UserID>
      <KeyPeriodNo>1535</KeyPeriodNo>
      <UserDecryptKey>{rsk}</UserDecryptKey>
      <UserSigningKeySSK>{ssk}</UserSigningKeySSK>
      <UserPubTokenPVT>{pvt}</UserPubTokenPVT>
    </KmsKeySet>
  </KmsKeyProv></KmsMessage>"#,
        hex::encode(pattern::<32>(6))
    ))
}

pub fn key_prov() -> String {
    key_prov_with(
        &hex::encode(pattern::<257>(3)),
        &hex::encode(pattern::<32>(4)),
        &hex::encode(pattern::<65>(5)),
    )
}

pub fn request() -> Request {
    Request {
        user_uri: "sip:mcptt.example.org".into(),
        kms_uri: "kms.example.org".into(),
        time: "2026-03-04T05:06:07Z".parse().unwrap(),
        client_id: Some("Süd <1>\r\n& \"2\"".into()),
        device_id: None,
        url: "https://kms.example.org/keymanagement/identity/v1/keyprov".into(),
    }
}
