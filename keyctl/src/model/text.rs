//! Names that callers choose.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

const MAX_ID_LEN: usize = 256;
const MAX_URI_LEN: usize = 1024;

/// A user or group. URIs are compared and hashed exactly as given.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("sip:engine-7@example.org"))]
pub struct Uri(Arc<str>);

impl Uri {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn shared(&self) -> Arc<str> {
        self.0.clone()
    }
}

impl std::str::FromStr for Uri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        check("a URI", text, MAX_URI_LEN).map(|()| Self(text.into()))
    }
}

impl TryFrom<String> for Uri {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A URI in a query. An unescaped `+`, as in `sip:+4930123`, arrives as a space, which no URI has.
pub fn query_uri<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Uri>, D::Error> {
    let text = String::deserialize(deserializer)?.replace(' ', "+");
    text.parse().map(Some).map_err(serde::de::Error::custom)
}

/// Checks the id of a call or leg.
pub fn check_id(text: &str) -> Result<(), String> {
    if matches!(text, "." | "..") {
        return Err("an id cannot be . or .., which no URL can name".into());
    }
    check("an id", text, MAX_ID_LEN)
}

fn check(what: &str, text: &str, max_len: usize) -> Result<(), String> {
    if text.is_empty() || text.len() > max_len {
        Err(format!("{what} has 1 to {max_len} bytes"))
    } else if text.contains(char::is_control) {
        Err(format!("{what} cannot hold control characters"))
    } else {
        Ok(())
    }
}
