//! Signatures and key wrapping agree with `xmlsec1`, in both directions.

use std::process::Command;

use mcx_documents::kms::{Request, Response};

use crate::samples::*;

const C14N: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const ENVELOPED: &str =
    r#"<ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>"#;

/// Runs `xmlsec1` on a document, with transport key 1 in `key` and `data` in `data`.
fn xmlsec1(arguments: &str, document: &str, data: &[u8]) -> Result<Vec<u8>, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in [
        ("key", &pattern::<32>(1)[..]),
        ("data", data),
        ("in.xml", document.as_bytes()),
    ] {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let ids = ["SignedKmsResponse", "KmsResponse", "KmsRequest"].map(|name| ["--id-attr:Id", name]);
    let output = Command::new("xmlsec1")
        .args(arguments.split(' '))
        .args(ids.as_flattened())
        .arg("in.xml")
        .current_dir(&folder)
        .output()
        .expect("xmlsec1 is installed");
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    Ok(output.stdout)
}

fn key_sets() -> Response {
    Response::parse(key_prov().as_bytes(), &[]).unwrap()
}

/// The outermost elements of this name, as text.
fn elements<'a>(text: &'a str, name: &str) -> Vec<&'a str> {
    let (start, end) = (format!("<{name}"), format!("</{name}>"));
    let ranges = text.match_indices(&start).zip(text.match_indices(&end));
    ranges
        .map(|((from, _), (to, _))| &text[from..to + end.len()])
        .collect()
}

fn template(c14n: &str, length: &str, uri: &str, transforms: &str) -> String {
    let transforms = match transforms {
        "" => String::new(),
        _ => format!("<ds:Transforms>{transforms}</ds:Transforms>"),
    };
    format!(
        r#"<ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><ds:SignedInfo><!-- note -->
          <ds:CanonicalizationMethod Algorithm="{c14n}"/>
          <ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#hmac-sha256">{length}</ds:SignatureMethod>
          <ds:Reference URI="{uri}">{transforms}
            <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/>
          </ds:Reference></ds:SignedInfo><ds:SignatureValue/></ds:Signature>"#
    )
}

/// A response with everything that canonical form changes.
fn awkward_response(signature: &str) -> String {
    let extension = "<v:x z='\"' v:b='&#9;\t&#10;&lt;>' xmlns:a='urn:z' a:a = '1' xmlns:v='urn:v' xml:lang='en'>\
        <![CDATA[<&>]]>&#13;&#xfc;\r\n<!-- c --><?pi  x ?><?pi?><y xmlns=''><y xmlns=''/><v:y xmlns='urn:y'/></y></v:x>";
    let content = key_prov()
        .replace("<Time>", &format!("{extension}<Time>"))
        .replacen("Version=", "Id='r' Version=", 1);
    format!(
        "<?xml version='1.0'?>\n<?before a?><!-- c -->\n<SignedKmsResponse xmlns='urn:3gpp:ns:mcsecKMSSecExt:1.0' \
         xmlns:unused='urn:u' xmlns:v='urn:v' xml:lang='de' Id='w'>\n{content}\n{signature}\n</SignedKmsResponse><?after?>"
    )
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn xmlsec1_verifies_our_signatures() {
    let key = transport_key(1);
    for text in [
        key_sets()
            .to_signed_xml(&key, Some(&transport_key(2)))
            .unwrap(),
        request().to_signed_xml(&key).unwrap(),
    ] {
        xmlsec1("--verify --hmackey:tk.1 key", &text, &[]).unwrap();
        xmlsec1(
            "--verify --hmackey:tk.1 key",
            &text.replace("sip:", "tel:"),
            &[],
        )
        .unwrap_err();
    }
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn we_verify_its_signatures() {
    let keys = [transport_key(1)];
    let short = "<ds:HMACOutputLength>128</ds:HMACOutputLength>";
    let exclusive = |list| format!("<ds:Transform Algorithm='{EXCLUSIVE}'>{list}</ds:Transform>");
    let list = format!("<InclusiveNamespaces xmlns='{EXCLUSIVE}' PrefixList='unused #default'/>");
    for signature in [
        template(C14N, short, "#w", ENVELOPED),
        template(C14N, "", "", ENVELOPED),
        template(C14N, short, "#r", ""),
        template(&format!("{C14N}#WithComments"), "", "#r", ""),
        template("http://www.w3.org/2006/12/xml-c14n11", "", "#r", ""),
        template(EXCLUSIVE, "", "#r", &exclusive("")),
        template(EXCLUSIVE, "", "#r", &exclusive(&list)),
        template(
            EXCLUSIVE,
            "",
            "#w",
            &format!("{ENVELOPED}{}", exclusive("")),
        ),
    ] {
        let signed = xmlsec1("--sign --hmackey key", &awkward_response(&signature), &[]).unwrap();
        let signed = String::from_utf8(signed).unwrap();
        // It rewrites what it signs, so its values are also put back into the awkward text.
        let original = ["ds:DigestValue", "ds:SignatureValue"]
            .iter()
            .fold(awkward_response(&signature), |text, name| {
                text.replace(&format!("<{name}/>"), elements(&signed, name)[0])
            });
        for text in [signed, original] {
            let verified =
                Response::verify(text.as_bytes(), &keys).unwrap_or_else(|e| panic!("{e}: {text}"));
            assert_eq!(verified.response, key_sets());
        }
    }

    let ours = request().to_signed_xml(&keys[0]).unwrap();
    let unsigned = ours.replace(
        elements(&ours, "Signature")[0],
        &template(C14N, short, "#xmldoc", ""),
    );
    let signed = xmlsec1("--sign --hmackey key", &unsigned, &[]).unwrap();
    assert_eq!(Request::verify(&signed, &keys).unwrap().0, request());
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn xmlsec1_unwraps_our_keys() {
    let text = key_sets()
        .to_signed_xml(&transport_key(1), Some(&transport_key(2)))
        .unwrap();
    let unwrap = |element: &str| {
        // Its command line starts only from an `EncryptedData`, which has no carried name.
        let carried = elements(element, "CarriedKeyName").concat();
        let data = element
            .replace(&carried, "")
            .replace("EncryptedKey", "EncryptedData");
        xmlsec1("--decrypt --aeskey:tk.1 key", &data, &[]).unwrap()
    };
    let expected = [
        [&pattern::<257>(3)[..], &[0, 0, 0, 0, 0, 0, 7]].concat(),
        [&pattern::<32>(4)[..], &[0, 0, 0, 0, 0, 0, 0, 8]].concat(),
        [&pattern::<65>(5)[..], &[0, 0, 0, 0, 0, 0, 7]].concat(),
        pattern::<32>(2).to_vec(),
    ];
    let unwrapped: Vec<_> = elements(&text, "EncryptedKey")
        .into_iter()
        .map(unwrap)
        .collect();
    assert_eq!(unwrapped, expected);
}

#[test]
#[ignore = "needs xmlsec1; run by scripts/outside-checks"]
fn we_unwrap_its_keys() {
    let wrap = |key: &[u8]| {
        let template = r#"<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#">
            <EncryptionMethod Algorithm="http://www.w3.org/2001/04/xmlenc#kw-aes256"/>
            <CipherData><CipherValue/></CipherData></EncryptedData>"#;
        let mut padded = key.to_vec();
        padded.resize(key.len().next_multiple_of(8), 0);
        let output = xmlsec1(
            "--encrypt --aeskey key --binary-data data",
            template,
            &padded,
        )
        .unwrap();
        elements(&String::from_utf8(output).unwrap(), "EncryptedData")[0].to_owned()
    };
    let text = key_prov_with(
        &wrap(&pattern::<257>(3)),
        &wrap(&pattern::<32>(4)),
        &wrap(&pattern::<65>(5)),
    );
    assert_eq!(
        Response::parse(text.as_bytes(), &[transport_key(1)]).unwrap(),
        key_sets()
    );
}
