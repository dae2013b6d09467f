//! A change to some fields of a leg, as a JSON merge patch (RFC 7396).

use std::sync::Arc;

use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use super::request::SrtpRequest;
use super::{LegOptions, LegRecord, LegRequest, Session};
use crate::json::convert;
use crate::problem::Problem;

/// The fields that are to change. `null` gives a field its default.
#[derive(Deserialize)]
pub struct LegPatch {
    /// Read apart from the rest, so that keys are wiped. It is replaced whole.
    #[serde(default, deserialize_with = "given")]
    srtp: Option<Option<SrtpRequest>>,
    #[serde(flatten)]
    fields: Map<String, Value>,
}

/// Tells a field that is `null` from one that is left out.
fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(field: D) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

impl LegPatch {
    /// The leg's options with the changes made.
    pub fn options(&self, leg: &LegRecord) -> Result<LegOptions, Problem> {
        let mut request = leg.options.to_request();
        merge(&mut request, &self.fields);
        let mut options = LegOptions::from(convert::<LegRequest>(request)?);
        options.srtp = match &self.srtp {
            Some(new) => new.as_ref().map(|SrtpRequest(srtp)| srtp.clone()),
            None => leg.options.srtp.clone(),
        };
        Ok(options)
    }

    /// The state of the leg's SDP negotiation, if it has one, beside the patched `options`.
    ///
    /// A member may have taken fewer rights than it was allowed, as while it is on hold. It is
    /// still allowed those that the patch does not name.
    pub fn session(&self, leg: &LegRecord, options: &LegOptions) -> Option<Arc<Session>> {
        if options.connect.is_some() || leg.options.connect.is_some() {
            return None;
        }
        let mut session = leg.session.clone()?;
        let allowed = Arc::make_mut(&mut session);
        if self.fields.contains_key("priority") {
            allowed.priority = options.priority;
        }
        if self.fields.contains_key("queueing") {
            allowed.queueing = options.queueing;
        }
        if self.fields.contains_key("receive_only") {
            allowed.receive_only = options.receive_only;
        }
        Some(session)
    }
}

/// Unlike RFC 7396, this keeps a `null` for a name that `target` lacks, so that a misspelt field is
/// refused.
fn merge(target: &mut Value, patch: &Map<String, Value>) {
    let Value::Object(fields) = target else {
        *target = patch.clone().into();
        return;
    };
    for (name, change) in patch {
        match (fields.get_mut(name), change) {
            (Some(old), Value::Object(inner)) => merge(old, inner),
            (Some(_), Value::Null) => drop(fields.remove(name)),
            _ => drop(fields.insert(name.clone(), change.clone())),
        }
    }
}

/// Whether a field such as `multicast.bearer.tmgi` is a string, even where it looks like a number.
pub fn leg_field_takes_text(path: &str) -> bool {
    let request = (path.rsplit('.')).fold(json!(0), |inner, name| json!({ name: inner }));
    convert::<LegRequest>(request).is_err_and(|problem| problem.detail.contains("a string"))
}
