//! The names and the plain form of records: a version byte, then JSON.
//!
//! Names are `call/<id>`, `credential/<name>`, `group/<uri>`, `key/<id>`, `leg/<call>/<id>` and
//! `progress`, so calls sort before legs.

use anyhow::{anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::state::Write;

const VERSION: u8 = 1;
pub const PROGRESS: &str = "progress";

pub fn name(write: &Write) -> String {
    match write {
        Write::Call(id, _) => format!("call/{id}"),
        Write::Credential(name, _) => format!("credential/{name}"),
        Write::Group(uri, _) => format!("group/{uri}"),
        Write::Key(id, _) => format!("key/{id}"),
        Write::Leg(call, id, _) => {
            let call = call.as_str().replace('%', "%25").replace('/', "%2F");
            format!("leg/{call}/{id}")
        }
        Write::Progress(_) => PROGRESS.into(),
    }
}

/// Whether each node of a cluster has such a record of its own.
pub fn is_per_node(name: &str) -> bool {
    name.starts_with("credential/")
}

/// `None` for a removal.
pub fn encode(write: &Write) -> Option<Zeroizing<Vec<u8>>> {
    match write {
        Write::Call(_, record) => record.as_ref().map(versioned),
        Write::Credential(_, record) => record.as_ref().map(|text| {
            // JSON already, and too long for the room that `versioned` leaves.
            Zeroizing::new([&[VERSION], text.expose().as_bytes()].concat())
        }),
        Write::Group(_, record) => record.as_ref().map(versioned),
        Write::Key(_, record) => record.as_ref().map(versioned),
        Write::Leg(_, _, record) => record.as_ref().map(versioned),
        Write::Progress(record) => Some(versioned(record)),
    }
}

pub fn decode(name: &str, plain: &[u8]) -> anyhow::Result<Write> {
    read(name, Some(plain))
}

/// The write that removes a record.
pub fn removal(name: &str) -> anyhow::Result<Write> {
    read(name, None)
}

fn read(name: &str, plain: Option<&[u8]>) -> anyhow::Result<Write> {
    let (kind, rest) = name.split_once('/').unwrap_or((name, ""));
    Ok(match (kind, rest.split_once('/')) {
        ("call", _) => Write::Call(rest.into(), plain.map(parse).transpose()?),
        ("credential", _) => {
            let text = plain.map(unversioned).transpose()?;
            let text = text.map(std::str::from_utf8).transpose()?;
            Write::Credential(rest.into(), text.map(|text| text.to_owned().into()))
        }
        ("group", _) => {
            let uri = rest.parse().map_err(anyhow::Error::msg)?;
            Write::Group(uri, plain.map(parse).transpose()?)
        }
        ("key", _) => Write::Key(rest.parse()?, plain.map(parse).transpose()?),
        ("leg", Some((call, id))) => {
            let call = call.replace("%2F", "/").replace("%25", "%");
            Write::Leg(call.into(), id.into(), plain.map(parse).transpose()?)
        }
        (PROGRESS, _) => Write::Progress(parse(plain.unwrap_or_default())?),
        _ => bail!("this release does not know its kind"),
    })
}

fn versioned<T: Serialize>(record: &T) -> Zeroizing<Vec<u8>> {
    // Ample for a key or leg, so that growing leaves no copy of a secret behind.
    let mut plain = Zeroizing::new(Vec::with_capacity(4096));
    plain.push(VERSION);
    serde_json::to_writer(&mut *plain, record).expect("records have only string keys");
    plain
}

fn unversioned(plain: &[u8]) -> anyhow::Result<&[u8]> {
    let (&version, json) = plain.split_first().unwrap_or((&VERSION, &[]));
    ensure!(
        version == VERSION,
        "it has version {version}, and this release reads {VERSION}"
    );
    Ok(json)
}

fn parse<T: DeserializeOwned>(plain: &[u8]) -> anyhow::Result<T> {
    let json = unversioned(plain)?;
    // The parser's own message could quote a key.
    serde_json::from_slice(json).map_err(|e| anyhow!("it makes no sense at byte {}", e.column()))
}
