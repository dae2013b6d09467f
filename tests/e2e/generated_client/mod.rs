//! A client that openapi-python-client generates from our description, against the real processes.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

const REQUIREMENT: &str = "openapi-python-client==0.29.1";
const USER: &str = "sip:engine@example.org";

#[test]
#[ignore = "needs python3-venv and PyPI; run by scripts/outside-checks"]
fn a_generated_client_posts_sdp_mikey_and_xml_and_reads_events() {
    let venv = Path::new(env!("CARGO_TARGET_TMPDIR")).join("openapi-python-client");
    let generator = venv.join("bin/openapi-python-client");
    if !generator.exists() {
        run(Command::new("python3").args(["-m", "venv"]).arg(&venv));
        run(Command::new(venv.join("bin/pip")).args(["install", "--quiet", REQUIREMENT]));
    }
    let site = Site::running(Backend::Auto);
    site.group_key(FIRE);
    let csk = site.lab.client_message(&Key::random(KeyType::Csk), USER);
    fs::write(site.path("csk.mikey"), csk.unwrap()).unwrap();
    fs::write(
        site.path("openapi.json"),
        site.get("/openapi.json").to_string(),
    )
    .unwrap();
    fs::write(site.path("generator.yml"), "post_hooks: []").unwrap();
    fs::write(site.path("session.py"), include_str!("session.py")).unwrap();

    let words = "generate --path openapi.json --config generator.yml --meta none --output-path mcx";
    run(Command::new(generator)
        .args(words.split(' '))
        .current_dir(site.path("")));
    let mut python = Command::new(venv.join("bin/python"));
    python.env_clear().current_dir(site.path(""));
    python.args(["session.py", site.api.url(), &site.ip.to_string()]);
    let (code, output) = finish(python);
    assert_eq!(code, Some(0), "{output}");
    assert_eq!(site.get("/v1/calls/c/legs/a")["priority"], 7);
}
