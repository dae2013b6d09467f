//! No reader panics on damaged input, and damage to a signed document never changes its meaning.

use mcx_documents::gms::{self, Item};
use mcx_documents::kms::{Request, Response};
use mcx_documents::{decode_text, multipart};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::groups::group;
use crate::samples::{self, *};

const TOKENS: [&str; 20] = [
    "<",
    ">",
    "/",
    "\"",
    "'",
    "=",
    "&#xd;",
    "<!--",
    "-->",
    "<![CDATA[",
    "?>",
    "\r\n",
    "\0",
    "é",
    "%",
    "[",
    "]",
    "--b1",
    " xmlns=''",
    "99999999999999999999",
];

/// Feeds damaged copies of `sample` to `reader`, which says whether it accepted one.
fn mutate(sample: &[u8], reader: impl Fn(&[u8]) -> bool) {
    assert!(reader(sample));
    let mut rng = StdRng::seed_from_u64(sample.len() as u64);
    let mut refused = 0;
    for _ in 0..1000 {
        let mut bytes = sample.to_vec();
        for _ in 0..rng.random_range(1..3) {
            let at = rng.random_range(0..bytes.len());
            let end = bytes.len().min(at + rng.random_range(1..40));
            let (range, insert) = match rng.random_range(0..5) {
                0 => (at..at + 1, vec![rng.random()]),
                1 => (at..end, vec![b' ']),
                2 => (at..at, bytes[at..end].to_vec()),
                3 if rng.random_ratio(1, 4) => (at + 1..bytes.len(), vec![]),
                _ => (at..at, TOKENS[rng.random_range(0..TOKENS.len())].into()),
            };
            bytes.splice(range, insert);
        }
        refused += usize::from(!reader(&bytes));
    }
    assert!((1..1000).contains(&refused), "{refused} refused");
}

#[test]
fn kms_documents() {
    let keys = [transport_key(1)];
    let wide = utf16(&init(), u16::to_be_bytes);
    mutate(&wide, |bytes| decode_text(bytes).is_ok());
    for sample in [init().into_bytes(), key_prov().into_bytes(), wide] {
        mutate(&sample, |bytes| Response::parse(bytes, &keys).is_ok());
    }
}

#[test]
fn signed_documents() {
    let keys = [transport_key(1)];
    let response = Response::parse(key_prov().as_bytes(), &[]).unwrap();
    let signed = response
        .to_signed_xml(&keys[0], Some(&transport_key(2)))
        .unwrap();
    let genuine = Response::verify(signed.as_bytes(), &keys).unwrap();
    mutate(signed.as_bytes(), |bytes| {
        Response::verify(bytes, &keys)
            .map(|found| assert_eq!(found, genuine))
            .is_ok()
    });
    mutate(
        request().to_signed_xml(&keys[0]).unwrap().as_bytes(),
        |bytes| {
            Request::verify(bytes, &keys)
                .map(|(found, _)| assert_eq!(found, request()))
                .is_ok()
        },
    );
}

#[test]
fn group_documents() {
    let changes = patch(
        "<remove sel='*/*/list/entry[@uri=\"sip:engine-7@example.org\"]'/>\
         <replace sel='group/list-service/gi:protect-media/text()'>0</replace>\
         <add sel='*/*/list/entry[1]' pos='after'><entry uri='sip:a@example.org'/></add>",
    );
    let element = notification(&format!(
        "<element sel='{KEYS_SEL}/~~/*/*/k:GKTPs'>{GKTPS}</element>"
    ));
    let parts = samples::multipart(&[
        (
            "Content-Type: application/xml;charset=utf-8",
            &gktp_document(),
        ),
        (
            "Content-Transfer-Encoding: quoted-printable",
            "<a b=3D'c'=\r\n/>",
        ),
        ("Content-Transfer-Encoding: base64", "PGEvPg=="),
    ]);
    mutate(parts.as_bytes(), |bytes| {
        multipart::split(bytes, Some("multipart/mixed;boundary=b1")).is_ok()
    });
    for sample in [GROUP.into(), changes, element, parts] {
        mutate(sample.as_bytes(), |bytes| {
            gms::read(bytes, None).is_ok_and(|items| {
                items.iter().all(|item| match item {
                    Item::Patch(patch) => patch.apply(&group()).is_ok(),
                    other => !matches!(other, Item::Refused(_)),
                })
            })
        });
    }
}
