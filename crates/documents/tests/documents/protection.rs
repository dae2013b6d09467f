//! XML protection under a CSK or SPK (TS 33.179 9.3).

use std::process::Command;

use aes_gcm::aead::Aead;
use aes_gcm::{Aes128Gcm, KeyInit};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use mcx_documents::ErrorKind;
use mcx_documents::protection::{Selection, Xpk};

const ID: u32 = 0x2000_0001;
const CSK: [u8; 16] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
const USER: &str = "sip:engine-7@example.org";
/// What F.1.4 gives for these, by Python's `hmac`.
const CONFIDENTIALITY: [u8; 16] = 0xfcedc1f97555518cb84ec7f0b6f952c4_u128.to_be_bytes();
const INTEGRITY: [u8; 16] = 0x7f6a44f93a9e555b010e317b8e5f39ee_u128.to_be_bytes();

const INFO: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<info xmlns="urn:i" xmlns:v="urn:v" entity="sip:secret&amp;1@example.org"><!-- note -->
  <caller type="Normal"><v:uri entity="sip:secret-2@example.org">secret &lt; ü</v:uri></caller>
  <token><![CDATA[<secret>]]> </token><token/>
</info>
"#;

fn key() -> Xpk {
    Xpk::derived(ID, &CSK, USER)
}

fn select<'a>(elements: &[&'a str], attributes: &[&'a str]) -> Selection<'a> {
    Selection {
        elements: elements.to_vec(),
        attributes: attributes.to_vec(),
        domain: None,
    }
}

fn encrypt(document: &[u8]) -> String {
    let selection = select(&["caller", "token"], &["entity"]);
    key()
        .encrypt(document, &selection, &mut rand::rng())
        .unwrap()
}

fn seal(plain: &str) -> Vec<u8> {
    let cipher = Aes128Gcm::new(&CONFIDENTIALITY.into());
    let sealed = cipher.encrypt(&[0xff; 12].into(), plain.as_bytes());
    [vec![0xff; 12], sealed.unwrap()].concat()
}

fn holding(sealed: &[u8]) -> Vec<u8> {
    let value = BASE64_STANDARD.encode(sealed);
    let data = format!("<CipherData><CipherValue>{value}</CipherValue></CipherData>");
    format!("<r><a><EncryptedData>{data}</EncryptedData></a></r>").into()
}

#[test]
fn only_what_is_selected_changes_and_it_comes_back() {
    let hidden = encrypt(INFO.as_bytes());
    assert!(!hidden.contains("secret"), "{hidden}");
    assert!(hidden.contains(r#"<caller type="Encrypted"><EncryptedData"#));
    assert!(hidden.contains(";key-id=IAAAAQ==;alg=128-aes-gcm@mc1-encryption.3gppnetwork.org"));
    assert_eq!(key().decrypt(hidden.as_bytes()).unwrap(), INFO);

    let wide = format!("\u{feff}{}", INFO.replace("UTF-8", "UTF-16"));
    let wide: Vec<u8> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(key().decrypt(encrypt(&wide).as_bytes()).unwrap(), INFO);
}

#[test]
fn no_iv_is_used_twice() {
    let both = encrypt(INFO.as_bytes()) + &encrypt(INFO.as_bytes());
    let starts = both
        .split("<CipherValue>")
        .skip(1)
        .chain(both.split(";iv=").skip(1));
    let ivs: std::collections::HashSet<_> = starts.map(|rest| &rest[..16]).collect();
    assert_eq!(ivs.len(), 6);
}

#[test]
fn a_selection_that_could_leave_something_in_clear_is_refused() {
    let odd_domain = Selection {
        domain: Some("a\"b"),
        ..select(&[], &["entity"])
    };
    for (selection, words) in [
        (select(&[], &[]), "name 1 to 64"),
        (select(&["token", "calller"], &[]), "no element \"calller\""),
        (select(&[], &["group"]), "no attribute \"group\""),
        (odd_domain, "no host name"),
    ] {
        let error = key().encrypt(INFO.as_bytes(), &selection, &mut rand::rng());
        assert!(error.unwrap_err().to_string().contains(words), "{words}");
    }
}

#[test]
fn every_kind_of_damage_gives_the_same_error() {
    let sealed = seal("secret");
    assert!(
        key()
            .decrypt(&holding(&sealed))
            .unwrap()
            .ends_with("<r><a>secret</a></r>")
    );
    let expected = Xpk::direct(ID, &CSK)
        .decrypt(&holding(&sealed))
        .unwrap_err();
    assert_eq!(
        expected.to_string(),
        "line 1: <EncryptedData> does not authenticate"
    );
    for at in 0..sealed.len() {
        let mut changed = sealed.clone();
        changed[at] ^= 1;
        for damaged in [&changed[..], &sealed[..at]] {
            assert_eq!(key().decrypt(&holding(damaged)).unwrap_err(), expected);
        }
    }
}

#[test]
fn plaintext_keeps_to_its_element_and_to_the_limits() {
    let deep = "<secret>".repeat(63) + &"</secret>".repeat(63);
    for (plain, kind) in [
        ("</a><a>secret", ErrorKind::Syntax),
        ("&secret;", ErrorKind::Syntax),
        ("<!DOCTYPE secret>", ErrorKind::Unsupported),
        (&deep, ErrorKind::Limit),
    ] {
        let error = key().decrypt(&holding(&seal(plain))).unwrap_err();
        assert_eq!(error.kind(), kind, "{plain}");
        assert!(!error.to_string().contains("secret"));
    }
}

#[test]
fn a_uri_as_the_examples_write_it_opens_and_stays_text() {
    let sealed = seal("sip:\"<&@example.org");
    let [iv, rest] = [&sealed[..12], &sealed[12..]].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
    let text = format!("<a b = 'sip:{rest} ;iv={iv};key-id=IAAAAQ;alg=128-AES-GCM@example.org '/>");
    let opened = key().decrypt(text.as_bytes()).unwrap();
    assert!(
        opened.ends_with(r#"<a b ="sip:&quot;&lt;&amp;@example.org"/>"#),
        "{opened}"
    );
}

#[test]
fn a_signature_holds_for_one_body_id_and_key() {
    let ours = key().sign(INFO.as_bytes(), "<info@example.org>").unwrap();
    let other = key().sign(b"<a/>", "other").unwrap();
    let all = format!("<signatures xmlns='urn:s' xmlns:u='urn:u'>{other}{ours}</signatures>");
    key()
        .verify(INFO.as_bytes(), "info@example.org", &all)
        .unwrap();
    key().verify(b"<a/>", "cid:other", &all).unwrap();
    let moved = ours.replace("cid:info@example.org", "cid:other");
    for (key, id, signatures, words) in [
        (key(), "other", &all, "has been changed"),
        (key(), "third", &all, "has no signature"),
        (key(), "other", &moved, "does not authenticate"),
        (
            key(),
            "other",
            &format!("<s>{other}{moved}</s>"),
            "given twice",
        ),
        (
            Xpk::derived(ID, &CSK, "sip:x"),
            "info@example.org",
            &all,
            "does not authenticate",
        ),
    ] {
        let error = key.verify(INFO.as_bytes(), id, signatures).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Signature);
        assert!(error.to_string().contains(words), "{error}");
    }
}

/// Runs `xmlsec1` on a document, with the derived keys in `aes` and `hmac`, and `body` in `body`.
fn xmlsec1(arguments: &str, document: &str, body: &str) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in [
        ("aes", &CONFIDENTIALITY[..]),
        ("hmac", &INTEGRITY),
        ("body", body.as_bytes()),
        ("in.xml", document.as_bytes()),
    ] {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let mut command = Command::new("xmlsec1");
    command
        .args(arguments.split(' '))
        .arg("in.xml")
        .current_dir(&folder);
    let output = command.output().expect("xmlsec1 is installed");
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    Ok(String::from_utf8(output.stdout).unwrap())
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn xmlsec1_decrypts_our_content() {
    let selection = select(&["caller"], &[]);
    let hidden = key().encrypt(INFO.as_bytes(), &selection, &mut rand::rng());
    let opened = xmlsec1("--decrypt --aeskey:IAAAAQ== aes", &hidden.unwrap(), "");
    assert_eq!(opened.unwrap(), INFO.replace("Normal", "Encrypted"));
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn we_decrypt_its_content_and_elements() {
    for kind in ["Content", "Element"] {
        let template = format!(
            "<e:EncryptedData xmlns:e='http://www.w3.org/2001/04/xmlenc#' \
             Type='http://www.w3.org/2001/04/xmlenc#{kind}'>\
             <e:EncryptionMethod Algorithm='http://www.w3.org/2009/xmlenc11#aes128-gcm'/>\
             <e:CipherData><e:CipherValue/></e:CipherData></e:EncryptedData>"
        );
        let arguments = "--encrypt --aeskey aes --xml-data body --node-name urn:i:caller";
        let hidden = xmlsec1(arguments, &template, INFO).unwrap();
        assert!(!hidden.contains("secret-2"));
        assert_eq!(key().decrypt(hidden.as_bytes()).unwrap(), INFO);
    }
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn xmlsec1_verifies_our_detached_signature() {
    let signature = key().sign(INFO.as_bytes(), "info").unwrap();
    let all = format!("<signatures xmlns='urn:s' xmlns:u='urn:u'>{signature}</signatures>");
    let arguments = "--verify --hmackey:IAAAAQ== hmac --url-map:cid:info body";
    xmlsec1(arguments, &all, INFO).unwrap();
    xmlsec1(arguments, &all, &INFO.replace("secret", "public")).unwrap_err();
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn we_verify_its_detached_signatures() {
    let c14n = "Algorithm='http://www.w3.org/TR/2001/REC-xml-c14n-20010315'";
    for transforms in ["", &format!("<Transforms><Transform {c14n}/></Transforms>")] {
        let template = format!(
            "<signatures xmlns:u='urn:u'><Signature xmlns='http://www.w3.org/2000/09/xmldsig#'>\
             <SignedInfo><CanonicalizationMethod {c14n}/>\
             <SignatureMethod Algorithm='http://www.w3.org/2001/04/xmldsig-more#hmac-sha256'/>\
             <Reference URI='cid:info'>{transforms}\
             <DigestMethod Algorithm='http://www.w3.org/2001/04/xmlenc#sha256'/><DigestValue/>\
             </Reference></SignedInfo><SignatureValue/></Signature></signatures>"
        );
        let arguments = "--sign --hmackey hmac --url-map:cid:info body";
        let signed = xmlsec1(arguments, &template, INFO).unwrap();
        key().verify(INFO.as_bytes(), "info", &signed).unwrap();
        key().verify(b"<info/>", "info", &signed).unwrap_err();
    }
}
