//! KMS responses without the security extension.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use mcx_documents::Error;
use mcx_documents::kms::{Certificate, Message, Response, Role, Validity};

use crate::samples::*;

fn parse(text: &str) -> Result<Response, Error> {
    Response::parse(text.as_bytes(), &[])
}

fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn cache() -> String {
    let good = certificate();
    let bad = good.replace("<UserIDFormat>2", "<UserIDFormat>1");
    response(&format!(
        "<KmsMessage><KmsCertCache CacheNum='12'>{bad}{good}\
         <SignedKmsCertificate>{good}<Signature/></SignedKmsCertificate></KmsCertCache></KmsMessage>"
    ))
}

fn failure() -> String {
    response(
        "<KmsError><ErrorCode>403</ErrorCode><ErrorMsg>a &lt;b&gt; &amp; c</ErrorMsg></KmsError>",
    )
}

#[test]
fn reads_a_root_certificate() {
    let response = parse(&init()).unwrap();
    assert_eq!(response.time, Some(time("2026-03-04T05:06:07Z")));
    let expected = Certificate {
        role: Role::Root,
        kms_uri: "kms.example.org:8443".into(),
        cert_uri: Some("cert1.kms.example.org".into()),
        issuer: Some("Feuerwehr Süd".into()),
        validity: Validity {
            from: Some(time("2026-01-01T00:00:00Z")),
            to: Some(time("2026-12-31T23:59:59Z")),
            revoked: false,
        },
        key_period: 2_592_000,
        key_offset: 7,
        encryption_key: pattern(1),
        authentication_key: pattern(2),
        domains: vec!["example.org".into()],
    };
    assert_eq!(response.certificates(), [expected]);
}

#[test]
fn reads_a_key_set_and_does_not_print_it() {
    let response = parse(&key_prov()).unwrap();
    let [set] = response.key_sets() else {
        panic!("{response:?}")
    };
    assert_eq!(
        (&*set.kms_uri, set.period_number),
        ("kms.example.org:8443", 1535)
    );
    assert_eq!(set.uid, Some(pattern(6)));
    assert_eq!(set.decryption_key.expose(), &pattern(3));
    let signing = set.signing.as_ref().unwrap();
    assert_eq!(
        (signing.ssk.expose(), signing.pvt),
        (&pattern(4), pattern(5))
    );
    assert_eq!(format!("{set:?}").matches("Secret(..)").count(), 2);
}

#[test]
fn spelling_does_not_change_the_result() {
    let wrap = |text: String| {
        text.chars().enumerate().fold(String::new(), |out, (i, c)| {
            format!("{out}{}{c}", if i % 40 == 0 { "\r\n\t" } else { "" })
        })
    };
    let wrapped = key_prov_with(
        &wrap(BASE64_STANDARD.encode(pattern::<257>(3))),
        &format!("<![CDATA[00{}]]>", hex::encode_upper(pattern::<32>(4))),
        &wrap(hex::encode(pattern::<65>(5))),
    );
    let prefixed =
        (key_prov().replace('<', "<k:").replace("<k:/", "</k:")).replace("xmlns=", "xmlns:k=");
    for text in [
        wrapped,
        prefixed,
        format!(
            "<SignedKmsResponse>{}<Signature/></SignedKmsResponse>",
            key_prov()
        ),
        key_prov().replace("1535<", " 15<!-- -->35 <"),
        key_prov().replace(
            "<KeyPeriodNo>",
            "<Revoked/><KeyPeriodNo>1535</KeyPeriodNo><KeyPeriodNo>",
        ),
    ] {
        assert_eq!(parse(&text), parse(&key_prov()), "{text}");
    }
}

#[test]
fn a_key_set_may_have_only_its_decryption_key() {
    let text =
        key_prov_with(&hex::encode(pattern::<257>(3)), "", "").replace("<UserID>", "<UserID>?");
    let response = parse(&text).unwrap();
    assert_eq!(
        (&response.key_sets()[0].signing, response.key_sets()[0].uid),
        (&None, None)
    );
}

#[test]
fn validity_is_honoured() {
    let validity =
        |from: &str, to: &str| parse(&init().replace(from, to)).unwrap().certificates()[0].validity;
    let to = "2027-01-01T01:59:59+02:00";
    for year in [validity(to, to), validity(to, "2026-12-31")] {
        assert!(!year.holds_at(time("2025-12-31T23:59:59Z")));
        assert!(year.holds_at(time("2026-12-31T23:59:59.9Z")));
        assert!(!year.holds_at(time("2027-01-01T00:00:00Z")));
    }
    assert!(validity(to, "9999-12-31T23:59:59").holds_at(time("3000-01-01T00:00:00Z")));
    assert!(!validity(">false<", ">1<").holds_at(time("2026-06-01T00:00:00Z")));
}

#[test]
fn one_bad_certificate_does_not_hide_the_others() {
    let Message::CertCache {
        number,
        certificates,
        refused,
    } = parse(&cache()).unwrap().message
    else {
        panic!("not a cache");
    };
    assert_eq!(
        (number, certificates.len(), certificates[0].role),
        (Some(12), 2, Role::External)
    );
    assert_eq!(
        refused[0].to_string(),
        "line 12: <UserIDFormat> is \"1\", and only 2 is supported"
    );
}

#[test]
fn reads_errors_and_empty_responses() {
    let text = "a <b> & c".to_owned();
    assert_eq!(
        parse(&failure()).unwrap().message,
        Message::Error {
            code: Some(403),
            text
        }
    );
    assert_eq!(
        parse(&response("<KmsMessage/>")).unwrap().message,
        Message::Empty
    );
}

#[test]
fn faults_name_their_line_and_element() {
    for (text, expected) in [
        (
            key_prov().replace("<UserDecryptKey>04", "<UserDecryptKey>"),
            "line 10: <UserDecryptKey> has 256 bytes, not 257",
        ),
        (
            key_prov().replace("<UserDecryptKey>04", "<UserDecryptKey>!"),
            "line 10: <UserDecryptKey> is neither hex nor base64",
        ),
        (
            key_prov().replace("KeyPeriodNo", "No"),
            "line 6: <KmsKeySet> has no <KeyPeriodNo>",
        ),
        (
            init().replace(">false<", ">no\u{9b}<"),
            "line 11: <Revoked> is \"no\\u{9b}\", not true or false",
        ),
        (
            init().replace("<Revoked>", "<Revoked>1</Revoked><Revoked>"),
            "line 11: <Revoked> is given twice",
        ),
        (
            init().replace("2592000", "0"),
            "line 13: <UserKeyPeriod> is \"0\", not a number of seconds above 0",
        ),
        (
            "<html/>".into(),
            "line 1: <html> is not a KmsResponse or a SignedKmsResponse",
        ),
    ] {
        assert_eq!(parse(&text).unwrap_err().to_string(), expected);
    }
}

#[test]
fn what_is_written_reads_back() {
    for text in [
        init(),
        key_prov(),
        failure(),
        cache().replace("Format>1", "Format>2"),
    ] {
        let mut response = parse(&text).unwrap();
        response.kms_id = Some("</KmsId>\"&\r\n'".into());
        assert_eq!(parse(&response.to_xml()).unwrap(), response);
    }
}
