//! The first line is the Content-Type, if it is not empty, and the rest is the body.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut halves = data.splitn(2, |&byte| byte == b'\n');
    let (Some(line), Some(body)) = (halves.next(), halves.next()) else {
        return;
    };
    let content_type = str::from_utf8(line).ok().filter(|line| !line.is_empty());
    let parts = mcx_documents::multipart::split(body, content_type).unwrap_or_default();
    let decoded: usize = parts
        .iter()
        .flat_map(|part| part.body())
        .map(<[u8]>::len)
        .sum();
    assert!(decoded <= body.len());
});
