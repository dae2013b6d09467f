//! The token with which one node proves to another that a request is its own.
//!
//! It is sealed under the store key, and is good for one request: to one node, with one method,
//! path, query and body, once, and within five minutes. Release 0.1.0 reads only its `time` and
//! `caller`, and writes only those.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use mcx_link::UnixMillis;
use reqwest::Url;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::problem::{Cause, Problem};
use crate::time::wall_clock;

/// How far the nodes' clocks may differ.
const TOKEN_LIFE: Duration = Duration::from_secs(300);

/// Says that a request comes from a node, and in whose name.
#[derive(Serialize, Deserialize)]
pub struct PeerToken<T> {
    time: UnixMillis,
    pub caller: T,
    #[serde(default)]
    binding: Option<Binding>,
}

/// What ties a token to one request.
#[derive(Serialize, Deserialize)]
struct Binding {
    request: RequestDigest,
    serial: u64,
    /// The time, had the sender's clock not stepped since it started.
    steady_time: UnixMillis,
}

/// A hash of a request's query and body.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct RequestDigest(String);

impl RequestDigest {
    /// The query counts as it is decoded, since a proxy may spell it otherwise.
    pub fn new(query: Option<&str>, body: &[u8]) -> Self {
        let mut url = Url::parse("http://node/").expect("it is a URL");
        url.set_query(query);
        let mut hash = Sha256::new_with_prefix(Sha256::digest(body));
        for (name, value) in url.query_pairs() {
            for part in [name, value] {
                hash.update((part.len() as u64).to_be_bytes());
                hash.update(part.as_bytes());
            }
        }
        Self(hex::encode(hash.finalize()))
    }
}

/// Makes this node's tokens, and checks those of the others.
pub struct Tokens {
    started: Instant,
    wall_clock_at_start: UnixMillis,
    used: Mutex<UsedSerials>,
}

/// The tokens that were accepted. Each is kept for at least as long as it could be valid.
struct UsedSerials {
    newer: HashSet<u64>,
    older: HashSet<u64>,
    newer_since: Instant,
}

impl Tokens {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            wall_clock_at_start: wall_clock(),
            used: Mutex::new(UsedSerials {
                newer: HashSet::new(),
                older: HashSet::new(),
                newer_since: Instant::now(),
            }),
        }
    }

    fn steady_time(&self) -> UnixMillis {
        self.wall_clock_at_start + self.started.elapsed().as_millis() as u64
    }

    pub fn issue<T>(&self, caller: T, request: RequestDigest) -> PeerToken<T> {
        PeerToken {
            time: wall_clock(),
            caller,
            binding: Some(Binding {
                request,
                serial: rand::random(),
                steady_time: self.steady_time(),
            }),
        }
    }

    /// A clock that steps on one node does not part it from the others.
    pub fn check_age<T>(&self, token: &PeerToken<T>) -> Result<(), Problem> {
        let steady_time = token.binding.as_ref().map(|binding| binding.steady_time);
        let ours = [wall_clock(), self.steady_time()];
        let is_near = |theirs: UnixMillis| {
            let distances = ours.map(|ours| Duration::from_millis(ours.abs_diff(theirs)));
            distances.iter().any(|distance| *distance <= TOKEN_LIFE)
        };
        if is_near(token.time) || steady_time.is_some_and(is_near) {
            return Ok(());
        }
        Err(Cause::Unauthorized.because("the nodes' clocks are over 5 minutes apart"))
    }

    /// Uses the token up. `allow_unbound` says that some node still runs release 0.1.0.
    pub fn redeem<T>(
        &self,
        token: &PeerToken<T>,
        request: &RequestDigest,
        allow_unbound: bool,
    ) -> Result<(), Problem> {
        let why = match &token.binding {
            None if allow_unbound => return Ok(()),
            None => "is not bound to its request",
            Some(binding) if binding.request != *request => "was made for another request",
            Some(binding) if self.is_first_use(binding.serial) => return Ok(()),
            Some(_) => "has been used before",
        };
        Err(Cause::Unauthorized.because(format_args!("the node's token {why}")))
    }

    fn is_first_use(&self, serial: u64) -> bool {
        let mut used = self.used.lock().expect("no holder of this lock panics");
        if used.newer_since.elapsed() > 2 * TOKEN_LIFE {
            used.older = std::mem::take(&mut used.newer);
            used.newer_since = Instant::now();
        }
        !used.older.contains(&serial) && used.newer.insert(serial)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(query: &str, body: &str) -> RequestDigest {
        RequestDigest::new(Some(query), body.as_bytes())
    }

    #[test]
    fn a_token_is_good_for_its_own_request_once() {
        let tokens = Tokens::new();
        let token = tokens.issue((), digest("user=sip:a@b&create=true", "{}"));
        for other in [
            digest("user=sip:a@b&create=true", "{ }"),
            digest("user=sip:a@b", "{}"),
            digest("user=sip:a@b%26create=true", "{}"),
        ] {
            assert!(tokens.redeem(&token, &other, true).is_err());
        }
        let respelled = digest("user=sip%3Aa%40b&create=true", "{}");
        assert!(tokens.redeem(&token, &respelled, true).is_ok());
        assert!(tokens.redeem(&token, &respelled, true).is_err());
    }

    #[test]
    fn a_token_of_the_first_release_serves_only_during_an_upgrade() {
        let tokens = Tokens::new();
        let json = serde_json::json!({ "time": wall_clock(), "caller": null });
        let token: PeerToken<()> = serde_json::from_value(json).unwrap();
        assert!(tokens.check_age(&token).is_ok());
        assert!(tokens.redeem(&token, &digest("", ""), true).is_ok());
        assert!(tokens.redeem(&token, &digest("", ""), false).is_err());
    }

    #[test]
    fn a_token_outlasts_a_step_of_the_clock_but_not_its_life() {
        let tokens = Tokens::new();
        let mut token = tokens.issue((), digest("", ""));
        let too_long = 2 * TOKEN_LIFE.as_millis() as u64;
        token.time -= too_long;
        assert!(tokens.check_age(&token).is_ok());
        token.binding.as_mut().unwrap().steady_time -= too_long;
        assert!(tokens.check_age(&token).is_err());
    }
}
