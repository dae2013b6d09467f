//! Finds the known-answer files for tests.
//!
//! They are other people's data and stay outside the repository, in `../shared/vectors`
//! or the folder that `MCX_VECTORS` names.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// Every JSON file of one subject (`srtp`, `mikey`, `floor`) with its name, sorted by name.
///
/// Without the folder this says so and returns nothing, or panics when `CI` is set.
pub fn files(subject: &str) -> Vec<(String, Value)> {
    let folder = root().join(subject);
    let mut files: Vec<_> = std::fs::read_dir(&folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.expect("a readable folder").path())
        .filter(|path| path.extension().is_some_and(|e| e == "json"))
        .map(|path| read(&path))
        .collect();
    files.sort_by(|a, b| a.0.cmp(&b.0));
    if files.is_empty() {
        let note = format!("no test vectors in {}", folder.display());
        assert!(std::env::var_os("CI").is_none(), "{note}");
        // Written directly, since the test harness hides what `eprintln!` prints.
        let _ = writeln!(std::io::stderr(), "skipped: {note}");
    }
    files
}

/// The bytes of a hex string.
pub fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().expect("a string")).expect("hex digits")
}

fn root() -> PathBuf {
    std::env::var_os("MCX_VECTORS").map_or_else(
        || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/vectors"),
        PathBuf::from,
    )
}

fn read(path: &Path) -> (String, Value) {
    let name = path.file_name().expect("a file").to_string_lossy();
    let text = std::fs::read(path).expect("a readable file");
    let json = serde_json::from_slice(&text).unwrap_or_else(|e| panic!("{name}: {e}"));
    (name.into_owned(), json)
}
