//! Checks the compiled code for branches and memory addresses that depend on a secret.
//!
//! Valgrind follows each bit of uninitialised memory through a program, and reports a branch or an
//! address that depends on one. So each test runs itself again under valgrind, and there declares
//! its secrets uninitialised. The debug assertions of the dependencies branch on secrets, so
//! `scripts/outside-checks` builds this without them, as a release is built.

#![cfg(target_arch = "x86_64")]
#![allow(unsafe_code)]

use std::convert::Infallible;
use std::hint::black_box;
use std::process::{Command, Output};

use mcx_ibc::{Error, eccsi, sakke};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng, TryCryptoRng, TryRng};

// The numbers of valgrind's client requests.
const RUNNING_ON_VALGRIND: usize = 0x1001;
const MAKE_UNDEFINED: usize = 0x4d43_0001;
const MAKE_DEFINED: usize = 0x4d43_0002;

const FOUND_A_LEAK: i32 = 99;
const ID: &[u8] = b"sip:engine@example.org";

/// Asks valgrind to do something about `bytes`. Without valgrind the answer is 0.
fn request(number: usize, bytes: &mut [u8]) -> usize {
    let arguments = [number, bytes.as_mut_ptr() as usize, bytes.len(), 0, 0, 0];
    let mut answer = 0;
    // SAFETY: valgrind knows a request by this sequence, and only reads `arguments`. On a real
    // processor the rotations add up to two whole turns, so nothing but the flags changes.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") arguments.as_ptr(),
            inout("rdx") answer,
        );
    }
    answer
}

fn secret<const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    request(MAKE_UNDEFINED, &mut bytes);
    bytes
}

fn public<const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    request(MAKE_DEFINED, &mut bytes);
    bytes
}

/// A generator whose numbers are all secret.
struct SecretRng(StdRng);

impl TryRng for SecretRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand::rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand::rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill_bytes(out);
        request(MAKE_UNDEFINED, out);
        Ok(())
    }
}

impl TryCryptoRng for SecretRng {}

/// Runs the calling test again under valgrind, which must exit with `code`. There it does `work`.
fn assert_valgrind_exits_with(code: i32, work: fn()) {
    if request(RUNNING_ON_VALGRIND, &mut []) > 0 {
        return work();
    }
    let suppressions = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/verdicts.supp");
    let Output {
        status,
        stdout,
        stderr,
    } = Command::new("valgrind")
        .arg(format!("--error-exitcode={FOUND_A_LEAK}"))
        .arg(format!("--suppressions={suppressions}"))
        .args(["--quiet", "--expensive-definedness-checks=yes"])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact"])
        .arg(std::thread::current().name().unwrap())
        .output()
        .expect("valgrind");
    let said = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
    assert!(said.contains("1 passed"), "{said}");
    assert_eq!(status.code(), Some(code), "{said}");
}

#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn portable_sakke_takes_the_same_path_whatever_its_secrets() {
    assert_valgrind_exits_with(0, || {
        sakke::check::use_portable_code();
        use_sakke_with_secrets();
        assert_eq!(sakke::check::wide_multiplications(), 0);
    });
}

#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn wide_sakke_takes_the_same_path_whatever_its_secrets() {
    if !is_x86_feature_detected!("avx2") {
        return eprintln!("Not checked: this processor never runs the wide code.");
    }
    assert_valgrind_exits_with(0, || {
        use_sakke_with_secrets();
        assert!(sakke::check::wide_multiplications() > 0);
    });
}

fn use_sakke_with_secrets() {
    let kms = sakke::MasterSecret::from_bytes(&secret([7; sakke::SECRET_LEN])).unwrap();
    let public_key = sakke::PublicKey::from_bytes(&public(kms.public_key().to_bytes())).unwrap();
    let mut rsk = secret(*kms.issue(ID).unwrap().expose_rsk());
    // The first byte only names the form of the point.
    request(MAKE_DEFINED, &mut rsk[..1]);
    let receiver = sakke::ReceiverKey::new(&public_key, ID, &rsk).unwrap();

    let recipient = sakke::Recipient::new(&public_key, ID);
    let ssv = [9; sakke::SSV_LEN];
    let encapsulate = || public(recipient.encapsulate(&secret(ssv)).unwrap());
    let mut message = encapsulate();
    // A recipient that is used often gets a table of its own, and so takes another way.
    for _ in 0..20 {
        assert_eq!(encapsulate(), message);
    }
    assert_eq!(public(*receiver.decapsulate(&message).unwrap().ssv), ssv);

    message[sakke::POINT_LEN] ^= 1;
    let refusal = receiver.decapsulate(&message).err();
    assert_eq!(refusal, Some(Error::BadEncapsulation));
}

#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn eccsi_takes_the_same_path_whatever_its_secrets() {
    assert_valgrind_exits_with(0, || {
        let rng = &mut SecretRng(StdRng::seed_from_u64(1));
        let kms = eccsi::MasterSecret::from_bytes(&secret([7; eccsi::SCALAR_LEN])).unwrap();
        let public_key =
            eccsi::PublicKey::from_bytes(&public(*kms.public_key().as_bytes())).unwrap();
        let issued = kms.issue(ID, rng);
        let ssk = secret(*issued.expose_ssk());
        let key = eccsi::SigningKey::new(&public_key, ID, &ssk, &public(*issued.pvt())).unwrap();
        let signature = public(key.sign(b"text", rng));
        assert_eq!(public_key.verify(ID, b"text", &signature), Ok(()));
    });
}

/// If valgrind lost track of a secret in the assembly, the check of the wide code would be blind.
#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn valgrind_follows_a_secret_through_the_wide_code() {
    if !is_x86_feature_detected!("avx2") {
        return eprintln!("Not checked: this processor never runs the wide code.");
    }
    assert_valgrind_exits_with(FOUND_A_LEAK, || {
        let kms = sakke::MasterSecret::from_bytes(&secret([7; sakke::SECRET_LEN])).unwrap();
        if kms.public_key().to_bytes()[1] == 0 {
            println!("a branch on a product of the secret");
        }
        assert!(sakke::check::wide_multiplications() > 0);
    });
}

/// Verification runs in variable time on purpose, so it shows that the check can fail.
#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn valgrind_notices_code_that_depends_on_a_secret() {
    assert_valgrind_exits_with(FOUND_A_LEAK, || {
        let rng = &mut StdRng::seed_from_u64(1);
        let kms = eccsi::MasterSecret::from_bytes(&[7; eccsi::SCALAR_LEN]).unwrap();
        let signature = kms.issue(ID, rng).sign(b"text", rng);
        let _ = black_box(kms.public_key().verify(ID, &secret(*b"text"), &signature));
    });
}
