//! A damaged offer never causes a panic, nor an answer that is not wholly ours.

use mcx_sdp::Description;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::samples::*;

const PIECES: [&str; 16] = [
    "", " ", "\r", "\n", "\t", "\0", "\u{85}", "é", ":", "/", "=", ";", "0", "65535", "\ra=x",
    "\nm=",
];
const OUR_LINES: &str = "v=0,o=- 42 ,s=-,c=IN IP4 192.0.2.1,t=,m=,i=speech,a=rtpmap:,a=fmtp:,a=ptime:,a=maxptime:,\
    a=rtcp,a=send,a=recvonly,a=inactive,a=crypto:";

#[test]
fn damaged_offers() {
    let mut rng = StdRng::seed_from_u64(3264);
    let mut answered = 0;
    for sample in [CLIENT, GATEWAY].repeat(5000) {
        let mut text = sample.to_owned();
        for _ in 0..rng.random_range(1..4) {
            let start = text.floor_char_boundary(rng.random_range(0..text.len()));
            let end = text.floor_char_boundary(start + rng.random_range(0..8));
            text.replace_range(start..end, PIECES.choose(&mut rng).unwrap());
        }
        let Ok((answer, _)) =
            Description::parse(&text).and_then(|offer| offer.answer(&keyed_answer()))
        else {
            continue;
        };
        answered += 1;
        for line in answer.split_terminator("\r\n") {
            assert!(line.bytes().all(|b| (b' '..=b'~').contains(&b)), "{line:?}");
            assert!(
                OUR_LINES.split(',').any(|start| line.starts_with(start)),
                "{line:?}"
            );
        }
        let media = |text: &str| {
            text.split(['\r', '\n'])
                .filter(|line| line.trim().starts_with("m="))
                .count()
        };
        assert_eq!(media(&answer), media(&text), "{text:?}");
        Description::parse(&answer).unwrap_or_else(|error| panic!("{error}: {text:?}"));
    }
    assert!((1000..9000).contains(&answered), "{answered} answered");
}
