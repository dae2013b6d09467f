//! KMS, group and key documents.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/documents/tests/documents/samples.rs"]
mod samples;

use std::sync::LazyLock;

use mcx_documents::gms::{self, Group, Item};
use mcx_documents::kms::{Request, Response};

static GROUP: LazyLock<Group> = LazyLock::new(|| {
    match gms::read(samples::GROUP.as_bytes(), None)
        .unwrap()
        .remove(0)
    {
        Item::Group(group) => group,
        other => panic!("the sample is no group: {other:?}"),
    }
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let keys = [samples::transport_key(1)];
    let _ = Response::parse(data, &keys).map(|response| response.to_xml());
    let _ = Response::verify(data, &keys);
    let _ = Request::verify(data, &keys);
    for item in gms::read(data, None).unwrap_or_default() {
        if let Item::Patch(patch) = item {
            let _ = patch.apply(&GROUP);
        }
    }
});
