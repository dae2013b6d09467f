//! `/console/`: the web console's files, from `keyctl/console`.
//!
//! They need no token, since they hold nothing of the deployment. The page asks the operator for
//! one, and uses the API with it like any other client.

use axum::Router;
use axum::http::{HeaderName, header};
use axum::response::Redirect;
use axum::routing::get;

/// The page may load our own files and ask our own API. Trusted Types, with no policy allowed,
/// make the browser refuse every way of turning a string into markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (
        HeaderName::from_static("cross-origin-opener-policy"),
        "same-origin",
    ),
    // After an upgrade, no module of the old release may run beside those of the new one.
    (header::CACHE_CONTROL, "no-cache"),
];

/// A file that is built into the program.
struct File {
    name: &'static str,
    content: &'static str,
}

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(File { name: $name, content: include_str!(concat!("../../console/", $name)) }),*]
    };
}

const FILES: &[File] = files![
    "api.js",
    "call.js",
    "calls.js",
    "console.css",
    "dom.js",
    "events.js",
    "icon.svg",
    "index.html",
    "keys.js",
    "legs.js",
    "live.js",
    "main.js",
    "nodes.js",
    "shell.js",
    "talk-history.js",
    "timeline.js",
    "widgets.js",
    "words.js",
];

impl File {
    fn path(&self) -> String {
        format!("/console/{}", self.name.trim_start_matches("index.html"))
    }

    fn media_type(&self) -> &'static str {
        match self.name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        }
    }
}

pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    // Relative, so that a proxy may serve the sidecar under a prefix.
    let mut router = Router::new().route("/console", get(Redirect::permanent("console/")));
    for file in FILES {
        let media_type = [(header::CONTENT_TYPE, file.media_type())];
        router = router.route(&file.path(), get((HEADERS, media_type, file.content)));
    }
    router
}
