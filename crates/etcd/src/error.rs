//! Why a request to etcd failed, in words that point to the cause.

use std::fmt;

use reqwest::StatusCode;
use serde_json::Value;

use crate::http::describe;

/// Why a request to etcd failed.
#[derive(Clone, Debug)]
pub enum Error {
    /// No member answered for a quorum. A write may yet take effect.
    Unreachable(String),
    /// etcd is at its quota. It still carries out the write with which it finds that out.
    Full(String),
    Refused(String),
}

impl Error {
    /// Whether `error` comes of an etcd that could not be reached, so that waiting may help.
    pub fn is_outage(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Self::Unreachable(_)))
    }

    /// The meaning of a reply other than 200 from the member at `base`.
    pub(crate) fn from_reply(base: &str, status: StatusCode, body: &[u8]) -> Self {
        let complaint = complaint(body);
        let why = format!("{base}: {complaint}");
        let is_from_gateway = !complaint.starts_with("etcdserver:");
        if complaint.contains("database space exceeded") {
            Self::Full(why)
        } else if status == StatusCode::NOT_FOUND && is_from_gateway {
            Self::Refused(format!(
                "{why} (its JSON gateway seems to be off; set enable-grpc-gateway: true)"
            ))
        } else if status == StatusCode::SERVICE_UNAVAILABLE
            && is_from_gateway
            && base.starts_with("https:")
        {
            Self::Unreachable(format!(
                "{why} (etcd's JSON gateway cannot reach its own member; it connects with etcd's \
                 own certificate, which must allow clientAuth and be signed by --trusted-ca-file)"
            ))
        } else if status.is_client_error() && status != StatusCode::REQUEST_TIMEOUT {
            Self::Refused(why)
        } else {
            Self::Unreachable(why)
        }
    }

    /// Whether etcd refused with these words.
    pub(crate) fn says(&self, words: &str) -> bool {
        matches!(self, Self::Refused(why) if why.contains(words))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(why) => write!(f, "cannot reach a quorum of etcd: {why}"),
            Self::Full(why) => write!(f, "etcd is at its quota: {why}"),
            Self::Refused(why) => write!(f, "etcd refused: {why}"),
        }
    }
}

impl std::error::Error for Error {}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        Self::Unreachable(describe(error))
    }
}

/// The message in the body of a failed reply, or else how the body begins.
pub(crate) fn complaint(body: &[u8]) -> String {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let message = json["message"]
        .as_str()
        .or(json["error"]["message"].as_str());
    let beginning = String::from_utf8_lossy(&body[..body.len().min(200)]);
    message.map_or_else(|| format!("{beginning:?}"), Into::into)
}
