//! Headless Chromium, driven by WebDriver.

use std::process::Command;

use mcx_loadgen::lab::Api;
use tempfile::TempDir;

use crate::harness::*;

/// WebDriver's codes for keys that are no characters.
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const UP: &str = "\u{e013}";
pub const DOWN: &str = "\u{e015}";

/// One tab. Dropping it ends the browser.
pub struct Browser {
    session: Api,
    _driver: Daemon,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut command = Command::new("chromedriver");
        command.arg("--port=0");
        command.env("HOME", profile.path());
        command.env("TMPDIR", profile.path());
        let driver = Daemon::spawn(command, &profile.path().join("log"));
        let port: u16 = wait_for("chromedriver to listen", || {
            let log = driver.log();
            let (_, rest) = log.split_once("started successfully on port ")?;
            rest.split_once('.')?.0.parse().ok()
        });
        let url = format!("http://127.0.0.1:{port}/session");
        let arguments = [
            "--headless",
            // Its sandbox refuses to run as root.
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--window-size=1400,1000",
            // Nothing but loopback can be reached.
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
        ];
        let wishes = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "args": arguments },
            "goog:loggingPrefs": { "browser": "ALL" },
        }}});
        let made = Api::new(&url, "none", None).unwrap().post("", &wishes);
        let id = made.unwrap()["value"]["sessionId"].take();
        Self {
            session: Api::new(&format!("{url}/{}", id.as_str().unwrap()), "none", None).unwrap(),
            _driver: driver,
            _profile: profile,
        }
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        let reply = self.session.request(Method::POST, path).json(&body).send();
        let reply = reply.unwrap();
        let status = reply.status();
        let value = reply.json::<Value>().unwrap()["value"].take();
        assert!(status.is_success(), "{path}: {value}");
        value
    }

    pub fn open(&self, url: &str) {
        self.command("/url", json!({ "url": url }));
    }

    /// The value of a JavaScript expression in the page.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.command("/execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Presses one key after the other, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| {
            ["keyDown", "keyUp"].map(|direction| json!({ "type": direction, "value": key }))
        });
        let strokes: Vec<_> = strokes.collect();
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": strokes });
        self.command("/actions", json!({ "actions": [keyboard] }));
    }

    /// The label, or else the text, of what has the focus.
    pub fn focused(&self) -> Value {
        self.value("document.activeElement.ariaLabel ?? document.activeElement.textContent")
    }

    /// Presses Tab until the control with this label or text has the focus.
    #[track_caller]
    pub fn tab_to(&self, label: &str) {
        wait_until(label, || {
            let is_there = self.focused() == label;
            if !is_there {
                self.press(TAB);
            }
            is_there
        });
    }

    /// The text of each element that matches a CSS selector.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        serde_json::from_value(self.value(&format!("{all}.map(e => e.textContent)"))).unwrap()
    }

    /// Waits until one element that matches `selector` has all of `words`.
    #[track_caller]
    pub fn shows(&self, selector: &str, words: &[&str]) {
        wait_until(&format!("{selector} to show {words:?}"), || {
            let has_all = |text: &String| words.iter().all(|word| text.contains(word));
            self.texts(selector).iter().any(has_all)
        });
    }

    /// What the browser has complained of since it was last asked: exceptions and violations of the
    /// content security policy, but not the API's refusals.
    pub fn complaints(&self) -> Vec<String> {
        let log = self.command("/se/log", json!({ "type": "browser" }));
        let entries = log.as_array().unwrap().iter();
        let messages = entries
            .filter(|entry| entry["level"] == "SEVERE" || entry["level"] == "WARNING")
            .map(|entry| entry["message"].as_str().unwrap().to_owned());
        let is_refusal = |text: &String| text.contains("/v1/") && text.contains("Failed to load");
        messages.filter(|text| !is_refusal(text)).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({ "script": "return document.body.innerText", "args": [] });
            let page = self.session.post("/execute/sync", &script);
            let log = self.session.post("/se/log", &json!({ "type": "browser" }));
            eprintln!("--- the page\n{page:?}\n--- the browser's log\n{log:?}");
        }
        let _ = self.session.delete("");
    }
}
