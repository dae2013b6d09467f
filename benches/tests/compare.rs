//! The benchmark's command line. Running it needs root, and is left to `benches/compare`.

use std::process::Command;

#[test]
fn a_row_that_does_not_exist_is_refused_with_the_list_of_rows() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcx-compare"));
    let output = command
        .args(["--rows", "fan-out,nothing"])
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success());
    assert!(
        said.contains("'nothing'") && said.contains("null-card"),
        "{said}"
    );
}
