//! Makes changes, and remembers what the API's answers have promised about them.

use std::collections::BTreeMap;

use crate::harness::*;

/// What a `GET` must find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Promise {
    Present,
    Revoked,
    Absent,
}

/// What was acknowledged must last, and what was refused must not have happened.
#[derive(Default)]
pub struct Promises {
    by_path: BTreeMap<String, Promise>,
    /// Those that [`end_one`](Self::end_one) may end.
    spare: Vec<String>,
    pub acknowledged: usize,
    pub refused: usize,
}

impl Promises {
    /// Gives the key if the API took it. `fields` may hold its group or user.
    #[track_caller]
    pub fn put_key(&mut self, site: &Site, key_type: KeyType, fields: Value) -> Option<Key> {
        let key = Key::random(key_type);
        let body = merged(json!({ "key": key.secret, "rand": key.rand }), &fields);
        let path = format!("/v1/keys/{}", key.id);
        let is_taken = self.put(site, &path, &body);
        if is_taken && key_type == KeyType::Spk {
            self.spare.push(path);
        }
        is_taken.then_some(key)
    }

    /// Puts a call of gateways with new keys, in which nobody talks. Says whether the API took it.
    #[track_caller]
    pub fn put_call(&mut self, site: &Site, gateways: u16) -> bool {
        let mut call = json!({ "floor_control": "none", "legs": {} });
        for number in 0..gateways {
            let [receive, send] = [(); 2].map(|()| Keying::gateway(mcx_srtp::Suite::Aes128Gcm));
            call["legs"][number.to_string()] = json!({
                "rtp": format!("{}:{}", site.host(3), 20_000 + 2 * number),
                "srtp": {
                    "suite": send.master.suite().name(),
                    "receive_key": receive.base64(), "send_key": send.base64(),
                },
            });
        }
        let path = format!("/v1/calls/spare-{}", self.acknowledged + self.refused);
        let is_taken = self.put(site, &path, &call);
        if is_taken {
            self.spare.push(path);
        }
        is_taken
    }

    /// Revokes an SPK or ends a call from here, if there is one. Says whether the API took that.
    #[track_caller]
    pub fn end_one(&mut self, site: &Site) -> Option<bool> {
        let path = self.spare.first()?.clone();
        let is_taken = self.ask(site, Method::DELETE, &path, &Value::Null);
        if is_taken {
            let is_key = path.starts_with("/v1/keys");
            let promise = if is_key {
                Promise::Revoked
            } else {
                Promise::Absent
            };
            self.by_path.insert(self.spare.remove(0), promise);
        }
        Some(is_taken)
    }

    #[track_caller]
    pub fn assert_kept(&self, site: &Site) {
        for (path, promise) in &self.by_path {
            let found = match site.ask(Method::GET, path, &Value::Null) {
                (200, shown) if shown["state"] == "revoked" => Promise::Revoked,
                (200, _) => Promise::Present,
                (404, _) => Promise::Absent,
                other => panic!("{path}: {other:?}"),
            };
            assert_eq!(found, *promise, "{path}");
        }
    }

    /// Whether `log` has one line for each acknowledged change to a key, and none for a refused one.
    pub fn match_audit_log(&self, log: &str) -> bool {
        let lines = log.lines().map(|line| serde_json::from_str(line).unwrap());
        let lines: Vec<Value> = lines.collect();
        self.by_path.iter().all(|(path, promise)| {
            let Some(id) = path.strip_prefix("/v1/keys/") else {
                return true;
            };
            let count = |kind: &str| {
                let is_meant = |line: &&Value| line["key_id"] == id && line["type"] == kind;
                lines.iter().filter(is_meant).count()
            };
            count("key_added") == usize::from(*promise != Promise::Absent)
                && count("key_revoked") == usize::from(*promise == Promise::Revoked)
        })
    }

    #[track_caller]
    fn put(&mut self, site: &Site, path: &str, body: &Value) -> bool {
        let is_taken = self.ask(site, Method::PUT, path, body);
        let promise = if is_taken {
            Promise::Present
        } else {
            Promise::Absent
        };
        self.by_path.insert(path.into(), promise);
        is_taken
    }

    /// The only refusal that a sound request may get is a 503 that leaves no doubt.
    #[track_caller]
    fn ask(&mut self, site: &Site, method: Method, path: &str, body: &Value) -> bool {
        let (status, reply) = site.ask(method, path, body);
        let is_taken = (200..300).contains(&status);
        let is_refused = status == 503 && reply["type"] != "urn:mcx:problem:unconfirmed";
        assert!(is_taken || is_refused, "{path}: {status} {reply}");
        self.acknowledged += usize::from(is_taken);
        self.refused += usize::from(is_refused);
        is_taken
    }
}
