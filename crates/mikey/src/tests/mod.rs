//! Tests live inside the crate so that they can see, and forge, single payloads.

mod forms;
mod identities;
mod malformed;
mod sending;
mod tshark;
mod vectors;

use std::sync::LazyLock;

use mcx_keys::{KeyId, KeyType, Tgk};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::build::write_signed;
use crate::wire::numbers::data_type;
use crate::wire::{Message, Payload};
use crate::*;

const SERVER: &str = "sip:mcptt.example.org";
const ENGINE: &str = "sip:engine-7@example.org";
const LADDER: &str = "sip:ladder-2@example.org";
const GROUP: &str = "sip:fire@example.org";
const MONTH: u64 = 2_592_000;
const NOW: u64 = 1_800_000_000;
/// The month in which [`NOW`] falls.
const PERIOD: u64 = 1546;

static KMS: LazyLock<LabKms> = LazyLock::new(|| lab("kms.example.org", MONTH, 1));
static SERVER_KEYS: LazyLock<KeySet> = LazyLock::new(|| key_set(&KMS, SERVER, PERIOD));

fn rng() -> StdRng {
    StdRng::seed_from_u64(7)
}

fn lab(uri: &str, period: u64, seed: u8) -> LabKms {
    LabKms::from_seed(uri, period, 0, &[seed; 32]).unwrap()
}

fn key_set(kms: &LabKms, uri: &str, period: u64) -> KeySet {
    kms.issue(uri, period, &mut rng()).unwrap()
}

fn signer(kms: &LabKms, uri: &str, period: u64) -> Signer {
    kms.issue_signer(uri, period, &mut rng()).unwrap()
}

fn engine() -> Signer {
    signer(&KMS, ENGINE, PERIOD)
}

fn server() -> Keyring {
    Keyring::new([], [SERVER_KEYS.clone()])
}

fn key() -> Tgk {
    Tgk::new(*b"sixteen byte key")
}

fn builder(key_type: KeyType) -> MessageBuilder {
    let id = KeyId::new(key_type, 0x0123_4567);
    MessageBuilder::new(id, &key(), &[5; 16].into(), Timestamp::from_unix(NOW))
}

/// A GMK with every optional payload.
fn full_builder() -> MessageBuilder {
    let session = GenericSession::srtp(mcx_keys::CsId::GROUP, &[0x01, 0x23, 0x45, 0x67]);
    let parameters = KeyParameters {
        groups: vec![GROUP.into()],
        ..KeyParameters::default()
    };
    builder(KeyType::Gmk)
        .sessions(SessionMap::GenericId(vec![session]))
        .policy(SecurityPolicy::group_call())
        .parameters(parameters, Layout::Ts33180)
        .sakke_to_self()
}

fn send(builder: &MessageBuilder, from: &Signer, to: &KeySet) -> Vec<u8> {
    builder
        .build(from, &to.identity().recipient(), &mut rng())
        .unwrap()
}

fn to_server(builder: &MessageBuilder) -> Vec<u8> {
    send(builder, &engine(), &SERVER_KEYS)
}

/// Changes a message and signs it anew.
fn altered<'a>(bytes: &'a [u8], signer: &Signer, change: impl FnOnce(&mut Message<'a>)) -> Vec<u8> {
    let mut message = Message::parse(bytes, data_type::SAKKE).unwrap();
    change(&mut message);
    write_signed(&message, signer, &mut rng()).unwrap()
}

/// Replaces the IDR payload of one role, or adds it.
fn set_identity<'a>(message: &mut Message<'a>, role: u8, data: &'a [u8]) {
    message
        .payloads
        .retain(|payload| !matches!(payload, Payload::Idr { role: r, .. } if *r == role));
    message.payloads.insert(
        0,
        Payload::Idr {
            role,
            id_type: 1,
            data,
        },
    );
}
