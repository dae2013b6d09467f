//! Schemathesis makes up requests from the OpenAPI document, and checks the replies against it.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

const REQUIREMENT: &str = "schemathesis==4.32.5";

/// A schema cannot say all that a request must meet, such as that a leg's keys differ.
const UNFIT_CHECK: &str = "positive_data_acceptance";

#[test]
#[ignore = "needs root, python3-venv and PyPI; run by scripts/outside-checks"]
fn replies_keep_to_the_openapi_document() {
    let venv = Path::new(env!("CARGO_TARGET_TMPDIR")).join("schemathesis");
    let succeeds = |command: &mut Command| assert!(command.status().unwrap().success());
    if !venv.join("bin/schemathesis").exists() {
        succeeds(Command::new("python3").args(["-m", "venv"]).arg(&venv));
        succeeds(Command::new(venv.join("bin/pip")).args(["install", "--quiet", REQUIREMENT]));
    }
    // The addresses that it makes up lead nowhere from a network namespace.
    let site = Site::wired(Backend::Auto).started();
    site.group_key(FIRE);
    let mut command = Command::new(venv.join("bin/schemathesis"));
    command.env_clear().current_dir(site.path(""));
    command.args(["run", &format!("{}/openapi.json", site.api.url())]);
    command.args(["--header", &format!("Authorization: Bearer {}", site.token)]);
    command.args(["--checks", "all", "--exclude-checks", UNFIT_CHECK]);
    command.args("--seed 1 --max-examples 20 --request-timeout 30 --no-color".split(' '));
    // One never ends its reply, and the other ends the relay.
    command.args("--exclude-path /v1/events --exclude-path /v1/drain".split(' '));
    let [relays_host, _] = site.network.as_ref().unwrap();
    let output = relays_host.within(|| command.output()).unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}");
    assert_mentions(&report, &[" passed"]);
    site.wait_until_ready();
}
