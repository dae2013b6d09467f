//! Runs the examples of `docs/integration.md`.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

const PAGE: &str = include_str!("../../../docs/integration.md");
const END: &str = "--- end of the example";

/// Each `sh` block, with the `text` block that comes next, which shows what it prints.
fn examples() -> Vec<(&'static str, &'static str)> {
    let mut examples: Vec<(&str, &str)> = Vec::new();
    for block in PAGE.split("\n```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => examples.push((commands, "")),
            ("text", output) => examples.last_mut().unwrap().1 = output,
            _ => {}
        }
    }
    examples
}

/// Without what differs from run to run: addresses, ports, session ids and keys.
fn shape(text: &str) -> Vec<String> {
    let word = |word: &str| match word {
        w if w.len() == 8 && w.chars().all(|c| c.is_ascii_hexdigit()) => "KEY-ID".into(),
        w if w.starts_with("127.") => "ADDRESS".into(),
        w if w.starts_with("inline:") => "KEY".into(),
        w if w.starts_with("a=rtcp:") => "a=rtcp:PORT".into(),
        w if w.parse::<u64>().is_ok_and(|number| number >= 20_000) => "NUMBER".into(),
        w => w.to_owned(),
    };
    let words = text.split(|c: char| c.is_whitespace() || c == '"');
    words.filter(|word| !word.is_empty()).map(word).collect()
}

#[test]
#[ignore = "needs curl and jq; run by scripts/outside-checks"]
fn the_examples_run_and_print_what_the_page_shows() {
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["media"]["ports"] = "20000-29999".into();
    site.start();

    let examples = examples();
    assert!(examples.len() >= 10);
    let script = examples
        .iter()
        .map(|(commands, _)| format!("{commands}\necho '{END}'\n"));
    let script = String::from_iter(script)
        .replace("http://127.0.0.1:8470", site.api.url())
        .replace("127.0.0.1", &site.ip.to_string());
    let programs = Path::new(env!("CARGO_BIN_EXE_mcx")).parent().unwrap();
    let mut bash = Command::new("bash");
    bash.env_clear()
        .env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
    bash.current_dir(site.path(""))
        .args(["-euo", "pipefail", "-c", &script]);
    let (code, output) = finish(bash);
    assert_eq!(code, Some(0), "{output}");
    assert_eq!(output.matches(END).count(), examples.len());
    for ((commands, shown), printed) in examples.iter().zip(output.split(END)) {
        assert!(
            shape(shown) == shape(printed),
            "{commands}\nprinted:\n{printed}"
        );
    }
    assert_eq!(site.get("/v1/calls")["calls"], json!([]));
}
