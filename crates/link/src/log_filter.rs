//! The filter of this process's log, which an operator may change while the process runs.
//!
//! The program that sets up logging installs a [`LogFilter`]. The sidecar's API then reaches its
//! own through [`apply`], and the relay's through [`crate::Request::LogFilter`].

use std::sync::OnceLock;

use crate::{LinkError, LinkErrorKind};

/// Decides which lines are logged.
pub trait LogFilter: Send + Sync {
    /// The filter in force, such as `info` or `info,mcx_keyctl=debug`.
    fn current(&self) -> String;

    /// Puts `filter` in force, or says why it is not a filter.
    fn replace(&self, filter: &str) -> Result<(), String>;
}

static INSTALLED: OnceLock<Box<dyn LogFilter>> = OnceLock::new();

/// Makes `filter` that of this process. Only the first call counts.
pub fn install(filter: impl LogFilter + 'static) {
    INSTALLED.get_or_init(|| Box::new(filter));
}

/// Puts `new` in force if it is given, and returns the filter that is then in force.
pub fn apply(new: Option<&str>) -> Result<String, LinkError> {
    let refusal = |kind, detail| LinkError {
        kind,
        leg: None,
        field: None,
        detail,
    };
    let Some(filter) = INSTALLED.get() else {
        let detail = "this process has no log filter that can change".into();
        return Err(refusal(LinkErrorKind::Conflict, detail));
    };
    if let Some(new) = new {
        (filter.replace(new)).map_err(|detail| refusal(LinkErrorKind::Invalid, detail))?;
    }
    Ok(filter.current())
}
