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

pub const GROUP: &str = r#"<group xmlns="urn:oma:xml:poc:list-service" xmlns:rl="urn:ietf:params:xml:ns:resource-lists"
  xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0" xmlns:v="urn:example:vendor">
  <list-service uri="sip:fire@example.org">
    <display-name xml:lang="de">Löschzug Süd</display-name>
    <list>
      <entry uri="sip:engine-7@example.org"><gi:user-priority>3</gi:user-priority></entry>
      <rl:entry uri="sip:recorder@example.org"><gi:on-network-recvonly/></rl:entry>
    </list>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt"/>
    </oxe:supported-services>
    <gi:on-network-max-participant-count>20</gi:on-network-max-participant-count>
    <max-participant-count>99</max-participant-count>
    <gi:on-network-group-priority>5</gi:on-network-group-priority>
    <gi:protect-floor-control-signalling>false</gi:protect-floor-control-signalling>
    <gi:owner must-understand="true">Fire service</gi:owner>
    <v:protect-media>false</v:protect-media>
    <gi:on-network-regrouped temporary-MCPTT-group-ID="sip:flood@example.org">
      <gi:constituent-MCPTT-group-IDs>
        <gi:constituent-MCPTT-group-ID>sip:fire@example.org</gi:constituent-MCPTT-group-ID>
        <gi:constituent-MCPTT-group-ID>sip:police@example.org</gi:constituent-MCPTT-group-ID>
      </gi:constituent-MCPTT-group-IDs>
      <gi:require-multicast-floor-control-signalling/>
    </gi:on-network-regrouped>
  </list-service>
</group>"#;

pub const GKTPS: &str = r#"<k:GKTPs xmlns:k="urn:3gpp:ns:mcpttGKTP:1.0">
  <k:GMK-GKTPs>
    <k:GKTP id="now">011A
      0501</k:GKTP>
    <k:GKTP id="next">ARoFAg==</k:GKTP>
    <k:on-network-regrouped-GKTPs temporary-MCPTT-group-ID="sip:flood@example.org">
      <k:GKTP id="now">011a0503</k:GKTP>
    </k:on-network-regrouped-GKTPs>
  </k:GMK-GKTPs>
  <k:MKFC-GKTPs><k:GKTP id="now">011a0504</k:GKTP></k:MKFC-GKTPs>
</k:GKTPs>"#;

pub const GROUP_SEL: &str =
    "org.openmobilealliance.groups/global/byGroupID/sip%3Afire%40example.org";
pub const KEYS_SEL: &str = "org.3gpp.MCPTT-GKTP/global/byGroupID/sip:fire@example.org";

pub fn gktp_document() -> String {
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='sip:fire@example.org'>{GKTPS}</list-service></group>"
    )
}

pub fn notification(entries: &str) -> String {
    format!(
        "<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0' \
         xcap-root='https://gms.example.org/'>{entries}</xcap-diff>"
    )
}

/// A notification that takes the group from version 1 to version 2.
pub fn patch(operations: &str) -> String {
    notification(&format!(
        "<document sel='{GROUP_SEL}' previous-etag='1' new-etag='2'>{operations}</document>"
    ))
}

/// With the boundary `b1`; each part is its headers and its content.
pub fn multipart(parts: &[(&str, &str)]) -> String {
    let parts = parts
        .iter()
        .map(|(headers, content)| format!("--b1\r\n{headers}\r\n\r\n{content}\r\n"));
    parts.collect::<String>() + "--b1--\r\n"
}
