//! etcd's v3 messages as its JSON gateway writes them: bytes in base64, 64-bit numbers as
//! strings, and no field that has its default value.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Value, json};

/// Counts etcd's writes.
pub type Revision = u64;

/// A key with its value.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(rename = "mod_revision", deserialize_with = "number")]
    pub revision: Revision,
    /// How often the key was written.
    #[serde(deserialize_with = "number")]
    pub version: u64,
    #[serde(deserialize_with = "number")]
    pub lease: u64,
}

/// A key's new value, or its removal.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Event {
    #[serde(rename = "type")]
    kind: Kind,
    #[serde(rename = "kv")]
    pub entry: Entry,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Kind {
    #[default]
    Put,
    Delete,
}

impl Event {
    /// `None` for a removal.
    pub fn value(&self) -> Option<&[u8]> {
        (self.kind == Kind::Put).then_some(&self.entry.value)
    }
}

impl From<Entry> for Event {
    fn from(entry: Entry) -> Self {
        let kind = Kind::Put;
        Self { kind, entry }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: Revision,
}

/// The answer to a read.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Page {
    pub header: Header,
    #[serde(rename = "kvs")]
    pub entries: Vec<Entry>,
    pub more: bool,
}

/// The answer to a transaction.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Outcome {
    pub header: Header,
    /// All guards held.
    pub succeeded: bool,
    responses: Vec<Response>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Response {
    response_range: Page,
}

impl Outcome {
    /// All that the transaction read.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let pages = self.responses.iter().map(|r| &r.response_range);
        pages.flat_map(|page| &page.entries)
    }
}

/// A lease: the keys that are put under it are removed unless it is renewed in time.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default)]
pub struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: u64,
    /// 0 once it has ended.
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub seconds: u64,
}

/// One message of a stream.
#[derive(Deserialize)]
pub struct Streamed<T> {
    pub result: T,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Watched {
    pub events: Vec<Event>,
    pub canceled: bool,
    pub cancel_reason: String,
    #[serde(deserialize_with = "number")]
    pub compact_revision: Revision,
}

/// A condition of a transaction. A key that is not there has revision 0.
#[derive(Clone, PartialEq, Serialize)]
pub struct Guard(Value);

impl Guard {
    pub fn written_at(key: &str, revision: Revision) -> Self {
        Self::compare(key, "EQUAL", revision)
    }

    pub fn absent(key: &str) -> Self {
        Self::written_at(key, 0)
    }

    pub fn present(key: &str) -> Self {
        Self::compare(key, "GREATER", 0)
    }

    pub fn not_written_after(key: &str, revision: Revision) -> Self {
        Self::compare(key, "LESS", revision + 1)
    }

    fn compare(key: &str, result: &str, revision: Revision) -> Self {
        let key = base64(key);
        Self(json!({ "key": key, "target": "MOD", "result": result, "mod_revision": revision }))
    }
}

/// An operation of a transaction.
#[derive(Clone, Serialize)]
#[serde(transparent)]
pub struct Op {
    json: Value,
    /// About what it adds to the request, as etcd counts.
    #[serde(skip)]
    pub len: usize,
}

impl Op {
    pub fn put(key: &str, value: &[u8]) -> Self {
        Self {
            json: json!({ "request_put": { "key": base64(key), "value": base64(value) } }),
            // The key may be in a guard too.
            len: 2 * key.len() + value.len() + 32,
        }
    }

    /// A key that is removed when the lease ends.
    pub fn put_leased(key: &str, value: &[u8], lease: u64) -> Self {
        let mut op = Self::put(key, value);
        op.json["request_put"]["lease"] = lease.to_string().into();
        op
    }

    pub fn get(key: &str) -> Self {
        Self::ranged("request_range", key, "")
    }

    pub fn get_all(prefix: &str) -> Self {
        Self::ranged("request_range", prefix, &end_of(prefix))
    }

    pub fn delete(key: &str) -> Self {
        Self::delete_range(key, "")
    }

    pub fn delete_all(prefix: &str) -> Self {
        Self::delete_range(prefix, &end_of(prefix))
    }

    pub fn delete_range(from: &str, to: &str) -> Self {
        Self::ranged("request_delete_range", from, to)
    }

    pub fn is_put(&self) -> bool {
        self.json.get("request_put").is_some()
    }

    fn ranged(kind: &str, from: &str, to: &str) -> Self {
        let mut range = json!({ "key": base64(from) });
        if !to.is_empty() {
            range["range_end"] = base64(to).into();
        }
        Self {
            json: json!({ kind: range }),
            len: 2 * from.len() + to.len() + 32,
        }
    }
}

/// The first key after all that begin with `prefix`, which ends in a slash.
pub fn end_of(prefix: &str) -> String {
    let stem = prefix.strip_suffix('/').expect("prefixes end in a slash");
    format!("{stem}0")
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let decoded = BASE64_STANDARD.decode(String::deserialize(deserializer)?);
    decoded.map_err(de::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(String::from_utf8_lossy(&bytes(deserializer)?).into_owned())
}

/// What is negative, as the time left of a lease that has ended can be, counts as 0.
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let number = String::deserialize(deserializer)?.parse::<i64>();
    Ok(number.map_err(de::Error::custom)?.max(0) as u64)
}
