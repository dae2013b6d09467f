//! The cost of opening and sending an I_MESSAGE, and of issuing and validating keys.

use criterion::{Criterion, criterion_group, criterion_main};
use mcx_keys::{KeyId, KeyType, Tgk};
use mcx_mikey::{KeyParameters, KeySet, Keyring, LabKms, Layout, MessageBuilder, Timestamp};
use rand::SeedableRng;
use rand::rngs::StdRng;

const SERVER: &str = "sip:mcptt.example.org";
const CLIENT: &str = "sip:engine-7@example.org";

fn mikey(c: &mut Criterion) {
    let rng = &mut StdRng::seed_from_u64(1);
    let kms = LabKms::generate("kms.example.org", 2_592_000, 0, rng).unwrap();
    let now = Timestamp::from_unix(1_800_000_000);
    let period = kms.certificate().period_number(now);
    let server = kms.issue(SERVER, period, rng).unwrap();
    let client = kms.issue_signer(CLIENT, period, rng).unwrap();
    let recipient = server.identity().recipient();
    let keyring = Keyring::new([], [server.clone()]);
    let builder = MessageBuilder::new(
        KeyId::new(KeyType::Csk, 1),
        &Tgk::new([1; 16]),
        &[2; 16].into(),
        now,
    )
    .hide_identities()
    .parameters(KeyParameters::default(), Layout::Ts33180);
    let message = builder.build(&client, &recipient, rng).unwrap();
    let mut forged = message.clone();
    forged[7] ^= 1;

    c.bench_function("open/valid", |b| {
        b.iter(|| keyring.open(&message, [CLIENT]).unwrap())
    });
    c.bench_function("open/forged", |b| {
        b.iter(|| keyring.open(&forged, [CLIENT]).unwrap_err())
    });
    c.bench_function("send/same responder", |b| {
        b.iter(|| builder.build(&client, &recipient, rng).unwrap())
    });
    c.bench_function("send/new responder", |b| {
        b.iter(|| {
            builder
                .build(&client, &server.identity().recipient(), rng)
                .unwrap()
        });
    });
    c.bench_function("send/draw key", |b| b.iter(|| recipient.draw_key(rng)));
    c.bench_function("issue/signing key", |b| {
        b.iter(|| kms.issue_signer(CLIENT, period, rng).unwrap())
    });
    c.bench_function("issue/key set", |b| {
        b.iter(|| kms.issue(CLIENT, period, rng).unwrap())
    });
    c.bench_function("validate/key set", |b| {
        let rsk = server.expose_rsk();
        b.iter(|| KeySet::new(kms.certificate(), SERVER, period, &*rsk, None).unwrap());
    });
}

criterion_group!(benches, mikey);
criterion_main!(benches);
