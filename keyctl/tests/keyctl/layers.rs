//! The sidecar's top-level modules form layers, so they have no import cycle.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first. A module may use only those before it.
const LAYERS: [&str; 23] = [
    "time",
    "files",
    "tls",
    "problem",
    "json",
    "model",
    "settings",
    "events",
    "state",
    "plan",
    "identity",
    "trouble",
    "telemetry",
    "records",
    "store",
    "relay",
    "cluster",
    "admin",
    "engine",
    "service",
    "api",
    "preflight",
    "server",
];

fn source_files(path: &Path) -> Vec<PathBuf> {
    if path.is_file() {
        return vec![path.into()];
    }
    let entries = fs::read_dir(path).unwrap();
    entries
        .flat_map(|entry| source_files(&entry.unwrap().path()))
        .collect()
}

fn leading_word(text: &str) -> String {
    text.chars()
        .take_while(|c| c.is_alphanumeric() || *c == '_')
        .collect()
}

/// The top-level modules that `source` names through `crate::`, in `use` lines or elsewhere.
fn modules_used(source: &str) -> BTreeSet<String> {
    let lines = source.lines().filter(|line| !line.trim().starts_with("//"));
    let code: String = lines.flat_map(str::split_whitespace).collect();
    let mut used = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        if !path.starts_with('{') {
            used.insert(leading_word(path));
            continue;
        }
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            match character {
                '{' => depth += 1,
                '}' => depth -= 1,
                _ => {}
            }
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => drop(used.insert(leading_word(&path[at + 1..]))),
                _ => {}
            }
        }
    }
    used.remove("");
    used
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::a::B;\nuse crate::{c, d::{e, f},\n g,};\n// crate::h\ncrate::i::j();";
    assert_eq!(
        modules_used(source),
        ["a", "c", "d", "g", "i"].map(String::from).into()
    );
}

#[test]
fn a_module_uses_only_the_layers_below_it() {
    let layer = |module: &str| {
        let position = LAYERS.iter().position(|name| *name == module);
        position.unwrap_or_else(|| panic!("{module} is not in LAYERS"))
    };
    let mut seen = 0;
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if module == "lib" {
            continue;
        }
        seen += 1;
        for file in source_files(&path) {
            for used in modules_used(&fs::read_to_string(&file).unwrap()) {
                assert!(
                    layer(&used) <= layer(module),
                    "{} uses {used}, which is a higher layer",
                    file.display()
                );
            }
        }
    }
    assert_eq!(seen, LAYERS.len());
}
