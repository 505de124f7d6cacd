//! The command line's conventions. `proto-tests` has all that needs a network.

use std::process::{Command, Output};

fn savnet(arguments: &[&str], config: &str) -> (Option<i32>, String, String) {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("savnet.toml"), config).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_savnet"));
    command.current_dir(&directory).args(arguments).args(["--config", "savnet.toml"]);
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn results_go_to_standard_output_and_the_status_tells_failure_from_misuse() {
    let good = "asn = 1\nrouter_id = \"192.0.2.1\"\n";
    assert_eq!(
        savnet(&["check"], good),
        (Some(0), "The configuration is valid.\n".into(), String::new())
    );
    assert_eq!(savnet(&["explain", "eth0", "no-address"], good).0, Some(2));
    for command in ["check", "run"] {
        let message = "error: savnet.toml: line 3: unknown key \"peers\"; did you mean `peer`?\n    [[peers]]\n";
        assert_eq!(
            savnet(&[command], &format!("{good}[[peers]]")),
            (Some(1), String::new(), message.into())
        );
    }
}
