//! Multipart bodies.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use mcx_documents::gms::{self, Item};
use mcx_documents::multipart::split;

use crate::groups::{group, keys};
use crate::samples::*;

const SDP: (&str, &str) = (
    "Content-Type: Application/SDP; charset=utf-8",
    "v=0\r\n--b1x\r\n",
);

fn contents(body: &[u8], content_type: Option<&str>) -> Vec<String> {
    let parts = split(body, content_type).unwrap();
    parts
        .iter()
        .map(|part| String::from_utf8(part.body().unwrap().to_vec()).unwrap())
        .collect()
}

#[test]
fn the_boundary_is_stated_or_found() {
    let body = multipart(&[SDP, ("c: text/plain", "two")]);
    let stated = Some("Multipart/Mixed; BOUNDARY=\"b1\"");
    for (body, content_type) in [
        (format!("--preamble\r\n{body}epilogue").into_bytes(), stated),
        (
            format!("preamble\r\n{body}").into_bytes(),
            Some("multipart/mixed"),
        ),
        (
            format!("\r\n{body}").into_bytes(),
            Some("application/x-www-form-urlencoded"),
        ),
        (
            format!("Content-Type: multipart/mixed;boundary=b1\r\n\r\n{body}").into_bytes(),
            None,
        ),
        (body.replace("--b1--", "--b1 ").into_bytes(), None),
        (utf16(&format!("\u{feff}{body}"), u16::to_le_bytes), None),
    ] {
        assert_eq!(contents(&body, content_type), [SDP.1, "two"]);
    }
    assert_eq!(
        contents(body.replace('\r', "").as_bytes(), None),
        ["v=0\n--b1x\n", "two"]
    );
    assert_eq!(
        contents(body.replace('\n', "").as_bytes(), None),
        ["v=0\n--b1x\n", "two"]
    );
    assert_eq!(contents(SDP.1.as_bytes(), None), [SDP.1]);
    assert_eq!(
        split(body.as_bytes(), None).unwrap()[0].media_type(),
        Some("application/sdp")
    );
}

#[test]
fn nesting_and_transfer_encodings_are_undone() {
    let inner = multipart(&[SDP])
        .replace("--b1\r", "--b2\r")
        .replace("--b1--", "--b2--");
    let body = multipart(&[
        (
            "Content-Type: multipart/alternative;\r\n boundary=b2",
            &inner,
        ),
        ("Content-Transfer-Encoding: BASE64", "dH\r\ndv"),
        (
            "Content-Transfer-Encoding: quoted-printable",
            "S=C3=BCd=\r\n a=3Db",
        ),
    ]);
    assert_eq!(contents(body.as_bytes(), None), [SDP.1, "two", "Süd a=b"]);
}

#[test]
fn broken_and_oversized_bodies_are_refused() {
    let nested = (0..5).fold(String::new(), |inner, depth| {
        format!("--{depth}\n\n{inner}\n--{depth}--")
    });
    for (body, content_type, cause) in [
        (
            multipart(&[SDP]).replace("--b1--", ""),
            None,
            "is cut short",
        ),
        (
            multipart(&[SDP]),
            Some("multipart/mixed;boundary=c"),
            "\"c\" is not in the body",
        ),
        ("v=0".into(), Some("multipart/mixed"), "has no boundary"),
        (multipart(&[SDP; 65]), None, "more than 64 parts"),
        (
            multipart(&[(&"a: b\r\n".repeat(4000), "")]),
            None,
            "16 KiB of headers",
        ),
        (nested, None, "more than 4 deep"),
    ] {
        let error = split(body.as_bytes(), content_type)
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn each_part_gets_its_own_result() {
    let latin1 = BASE64_STANDARD.encode(GROUP.chars().map(|c| c as u8).collect::<Vec<_>>());
    let body = multipart(&[
        SDP,
        (
            "Content-Type: application/vnd.3gpp.mcptt-info+xml",
            "<mcpttinfo/>",
        ),
        (
            "Content-Type: text/xml;charset=ISO-8859-1\r\nContent-Transfer-Encoding: base64",
            &latin1,
        ),
        (
            "Content-Type: application/xcap-diff+xml\r\nContent-Encoding: gzip",
            "?",
        ),
        ("Content-Type: text/plain", &gktp_document()),
    ]);
    let mut items = gms::read(body.as_bytes(), None).unwrap();
    let Item::Refused(error) = items.remove(3) else {
        panic!("{items:?}")
    };
    assert_eq!(
        error.to_string(),
        "part 4: the Content-Encoding \"gzip\" is not supported"
    );
    assert_eq!(
        items,
        [
            Item::Unrelated("part 1: application/sdp".into()),
            Item::Unrelated("part 2: <mcpttinfo>".into()),
            Item::Group(group()),
            Item::Keys(keys()),
        ]
    );
}
