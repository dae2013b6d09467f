//! Finding calls by a part of a name.

use mcx_link::CallId;

use crate::model::Uri;
use crate::problem::Problem;
use crate::state::Call;

/// No id or URI is longer, so a longer text could match nothing.
const MAX_LEN: usize = 1024;

/// A text to look for in the names of calls, whatever its case.
pub struct Search {
    lowercase: String,
    /// Holds each name in lower case, so that a search of all legs allocates only once.
    scratch: String,
}

impl Search {
    /// An empty text matches every call.
    pub fn new(text: &str) -> Result<Self, Problem> {
        if text.len() > MAX_LEN {
            let detail = format_args!("must be at most {MAX_LEN} bytes");
            return Err(Problem::invalid("search", detail));
        }
        Ok(Self {
            lowercase: text.chars().flat_map(char::to_lowercase).collect(),
            scratch: String::new(),
        })
    }

    /// Whether the text is part of the call's id or group, or of a leg's id, user, alias or group.
    pub fn matches(&mut self, id: &CallId, call: &Call) -> bool {
        let of_legs = call.legs.iter().flat_map(|(id, leg)| {
            let uris = [&leg.options.user, &leg.options.alias, &leg.options.group];
            let uris = uris.into_iter().flatten().map(Uri::as_str);
            uris.chain([id.as_str()])
        });
        let group = call.record.group.as_ref().map(Uri::as_str);
        let mut names = [id.as_str()].into_iter().chain(group).chain(of_legs);
        names.any(|name| self.is_in(name))
    }

    fn is_in(&mut self, name: &str) -> bool {
        self.scratch.clear();
        if name.is_ascii() {
            self.scratch.push_str(name);
            self.scratch.make_ascii_lowercase();
        } else {
            let lowercase = name.chars().flat_map(char::to_lowercase);
            self.scratch.extend(lowercase);
        }
        self.scratch.contains(&self.lowercase)
    }
}
