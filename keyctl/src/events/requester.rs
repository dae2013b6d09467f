//! Whom a floor event is about.

use std::sync::Arc;

use serde::Serialize;

/// The member of a floor event, with what its request has said of it.
#[derive(Clone, Debug, Serialize)]
pub struct Requester {
    pub user: Option<Arc<str>>,
    alias: Option<Arc<str>>,
    location: Option<Location>,
}

/// Where the member says that it is.
#[derive(Clone, Debug, Serialize)]
struct Location {
    #[serde(rename = "type")]
    kind: &'static str,
    /// As the floor message codes it, in hex.
    value: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    latitude: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    longitude: Option<f64>,
}

impl Requester {
    pub fn new(
        user: Option<Arc<str>>,
        alias: Option<Arc<str>>,
        location: Option<mcx_floor::Location>,
    ) -> Self {
        let location = location.map(|location| Location {
            kind: location.type_name(),
            value: hex::encode(location.value()),
            latitude: location.coordinates().map(|point| point.latitude),
            longitude: location.coordinates().map(|point| point.longitude),
        });
        Self {
            user,
            alias,
            location,
        }
    }
}
