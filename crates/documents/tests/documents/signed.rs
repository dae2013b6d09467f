//! The security extension. Agreement with another implementation is in `xmlsec`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use mcx_documents::ErrorKind;
use mcx_documents::kms::{Request, Response, Secret, TransportKey, Verified};
use sha2::{Digest, Sha256};

use crate::samples::*;

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
/// In canonical form, like everything that `signature` is given.
const CONTENT: &str = r#"<KmsResponse Id="r"><UserUri>sip:a@example.org</UserUri></KmsResponse>"#;

/// Signs with no help from the crate: the text is written in canonical form to begin with.
fn signature(uri: &str, covered: &str, stated_bits: usize, sent_bytes: usize) -> String {
    let info = format!(
        "<SignedInfo xmlns=\"{DSIG}\">\
         <CanonicalizationMethod Algorithm=\"http://www.w3.org/TR/2001/REC-xml-c14n-20010315\"></CanonicalizationMethod>\
         <SignatureMethod Algorithm=\"http://www.w3.org/2001/04/xmldsig-more#hmac-sha256\">\
         <HMACOutputLength>{stated_bits}</HMACOutputLength></SignatureMethod><Reference URI=\"{uri}\">\
         <DigestMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#sha256\"></DigestMethod>\
         <DigestValue>{}</DigestValue></Reference></SignedInfo>",
        BASE64_STANDARD.encode(Sha256::digest(covered))
    );
    let value = BASE64_STANDARD.encode(&mac(&pattern::<32>(1), info.as_bytes())[..sent_bytes]);
    format!(
        "<Signature xmlns=\"{DSIG}\">{info}<SignatureValue>{value}</SignatureValue></Signature>"
    )
}

fn mac(key: &[u8], message: &[u8]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key).unwrap();
    mac.chain_update(message).finalize().into_bytes().into()
}

fn wrapper(inside: &str) -> String {
    format!("<SignedKmsResponse Id=\"w\">{inside}</SignedKmsResponse>")
}

fn verify(text: &str) -> Result<Verified, mcx_documents::Error> {
    Response::verify(text.as_bytes(), &[transport_key(9), transport_key(1)])
}

fn key_sets() -> Response {
    Response::parse(key_prov().as_bytes(), &[]).unwrap()
}

#[test]
fn accepts_each_form_without_a_transform() {
    let beside = signature("#r", CONTENT, 128, 16);
    for text in [
        wrapper(&format!("{CONTENT}{beside}")),
        wrapper(&format!("{beside}{CONTENT}")),
        wrapper(&format!(
            "{CONTENT}{}",
            signature("#w", &wrapper(CONTENT), 128, 32)
        )),
        wrapper(&format!(
            "{CONTENT}{}",
            signature("", &wrapper(CONTENT), 256, 32)
        )),
        CONTENT.replace("</Kms", &format!("{beside}</Kms")),
        wrapper(&format!(
            "{}{beside}",
            CONTENT.replace("@example", "@<!-- -->example")
        )),
    ] {
        let verified = verify(&text).unwrap_or_else(|error| panic!("{error}: {text}"));
        assert_eq!(verified.signed_with, "tk.1");
        assert_eq!(verified.response.user_uri.unwrap(), "sip:a@example.org");
    }
}

#[test]
fn refuses_what_the_signature_does_not_cover() {
    let good = signature("#r", CONTENT, 128, 16);
    let other = CONTENT.replace("sip:a", "sip:b");
    let unnamed = other.replace(" Id=\"r\"", "");
    let hidden = good.replace(
        "</Signature>",
        &format!("<Object>{CONTENT}</Object></Signature>"),
    );
    let with = |signature: String| format!("{CONTENT}{signature}");
    for (inside, cause) in [
        (CONTENT.to_owned(), "is not signed"),
        (format!("{other}{good}"), "was changed after it was signed"),
        (
            format!("{unnamed}{CONTENT}{good}"),
            "<KmsResponse> is given twice",
        ),
        (
            format!("{unnamed}<a>{CONTENT}</a>{good}"),
            "does not cover the KmsResponse",
        ),
        (
            format!("{unnamed}{hidden}"),
            "does not cover the KmsResponse",
        ),
        (format!("{other}{hidden}"), "repeats the Id \"r\""),
        (
            format!("{CONTENT}{good}{good}"),
            "<Signature> is given twice",
        ),
        (
            with(signature("file:r", CONTENT, 128, 16)),
            "does not cover",
        ),
        (
            with(signature("#r", CONTENT, 120, 15)),
            "HMACOutputLength of 120",
        ),
        (
            with(signature("#r", CONTENT, 0, 0)),
            "HMACOutputLength of 0",
        ),
        (
            with(signature("#r", CONTENT, 128, 1)),
            "shorter than 128 bits",
        ),
        (
            with(good.replace("hmac-sha256", "hmac-md5")),
            "unsupported algorithm",
        ),
        (
            with(good.replace("<Reference", " <Reference")),
            "another transport key",
        ),
    ] {
        let error = verify(&wrapper(&inside)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}: {inside}");
    }
}

#[test]
fn a_signed_response_hides_its_keys_and_carries_the_next_transport_key() {
    let text = key_sets()
        .to_signed_xml(&transport_key(1), Some(&transport_key(2)))
        .unwrap();
    assert!(!text.contains(&hex::encode_upper(pattern::<32>(4))));
    let verified = verify(&text).unwrap();
    assert_eq!(verified.response, key_sets());
    assert_eq!(verified.new_transport_keys, [transport_key(2)]);

    let wrong = [transport_key(3)];
    assert_eq!(
        Response::verify(text.as_bytes(), &wrong)
            .unwrap_err()
            .kind(),
        ErrorKind::Signature
    );
    assert_eq!(
        Response::parse(text.as_bytes(), &wrong).unwrap_err().kind(),
        ErrorKind::KeyWrap
    );
    let error = Response::parse(text.as_bytes(), &[])
        .unwrap_err()
        .to_string();
    assert!(
        error.ends_with("is wrapped under a transport key (\"tk.1\"), and none was given"),
        "{error}"
    );
}

#[test]
fn derived_keys_follow_annex_f_and_are_accepted_unasked() {
    let mut key = TransportKey::new("AQIDBA==", Secret::new(&pattern(1)));
    key.derive = true;
    let text = key_sets().to_signed_xml(&key, None).unwrap();
    let derived = [0x51, 0x52].map(|code| {
        let input = [
            &[code][..],
            b"sip:mcptt.example.org\0\x15\x01\x02\x03\x04\0\x04",
        ]
        .concat();
        TransportKey::new(
            format!("{code:x}"),
            Secret::new(&mac(&pattern::<32>(1), &input)),
        )
    });
    assert_eq!(
        Response::verify(text.as_bytes(), &derived)
            .unwrap()
            .signed_with,
        "52"
    );
    assert_eq!(
        Response::parse(text.as_bytes(), &derived[..1]).unwrap(),
        key_sets()
    );
    key.derive = false;
    assert_eq!(
        Response::verify(text.as_bytes(), &[key]).unwrap().response,
        key_sets()
    );
}

#[test]
fn unwraps_the_example_of_rfc_3394() {
    // §4.6: 256 bits of key data under a 256-bit key, without padding.
    let wrapped =
        "28C9F404C4B810F4CBCCB35CFB87F8263F5786E2D80ED326CBC7F0E71A99F43BFB988B9B7A02DD21";
    let text = key_prov_with(
        &hex::encode(pattern::<257>(3)),
        &format!("<CipherData><CipherValue>{wrapped}</CipherValue></CipherData>"),
        &hex::encode(pattern::<65>(5)),
    );
    let key = TransportKey::new("", Secret::new(&std::array::from_fn(|i| i as u8)));
    let response = Response::parse(text.as_bytes(), &[key]).unwrap();
    assert_eq!(
        hex::encode_upper(
            response.key_sets()[0]
                .signing
                .as_ref()
                .unwrap()
                .ssk
                .expose()
        ),
        "00112233445566778899AABBCCDDEEFF000102030405060708090A0B0C0D0E0F"
    );
}

#[test]
fn a_request_verifies_until_it_is_changed() {
    let keys = [transport_key(1)];
    let text = request().to_signed_xml(&keys[0]).unwrap();
    assert_eq!(
        Request::verify(text.as_bytes(), &keys).unwrap(),
        (request(), &keys[0])
    );
    let changed = text.replace("keyprov", "init");
    assert_eq!(
        Request::verify(changed.as_bytes(), &keys)
            .unwrap_err()
            .kind(),
        ErrorKind::Signature
    );
}
