//! Keeps tests off the host's network.

use std::io::Write;
use std::process::{Command, Stdio};

use savnet_lab::{Isolation, Namespace};

const INSIDE: &str = "SAVNET_TEST_IS_ISOLATED";

/// Whether an isolated test that is started by root keeps root's privilege.
#[derive(PartialEq, Eq)]
enum Privilege {
    Keep,
    Drop,
}

/// Runs the calling test's body in a process with a network namespace of its own.
pub fn isolated(body: impl FnOnce()) {
    reenter(body, Privilege::Keep);
}

/// Whether we are the host's root, as `what` needs. If not, this prints a notice, or panics in CI.
pub fn has_root(what: &str) -> bool {
    let mapped = std::fs::read_to_string("/proc/self/uid_map").unwrap();
    let root = nix::unistd::geteuid().is_root() && mapped.contains("4294967295");
    if !root {
        leave_out(&format!("root, for {what}"));
    }
    root
}

/// Says that a test is skipped because `need` is missing. In CI, no test may be skipped.
pub(crate) fn leave_out(need: &str) {
    assert!(std::env::var_os("CI").is_none(), "CI must provide {need}");
    // The test harness would capture `eprintln!`, and hide the notice.
    _ = writeln!(std::io::stderr(), "left out: a case that needs {need}");
}

/// Like [`isolated`], but even root gets a user namespace, and with it an ordinary user's limits.
pub fn isolated_without_privilege(body: impl FnOnce()) {
    reenter(body, Privilege::Drop);
}

/// Starts the test program again in isolation, for the calling test alone. There, this runs `body`.
fn reenter(body: impl FnOnce(), privilege: Privilege) {
    if std::env::var_os(INSIDE).is_some() {
        sh(None, "ip link set lo up");
        return body();
    }

    // A closure's type is named after the function that holds it: `crate::module::test::{{closure}}`.
    let path = std::any::type_name_of_val(&body);
    let test = path.split_once("::").unwrap().1.trim_end_matches("::{{closure}}");
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]).env(INSIDE, "1");
    Isolation::new(privilege == Privilege::Drop).apply(&mut command);
    let output = command.output().expect("this test needs root, or unprivileged user namespaces");
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    eprint!("{err}");
    assert!(output.status.success() && out.contains(" 1 passed"), "{out}");
}

fn shell(namespace: Option<&Namespace>, script: &str) -> Command {
    let mut command =
        namespace.map_or_else(|| Command::new("sh"), |namespace| namespace.command("sh"));
    command.arg("-ec").arg(format!("PATH=$PATH:/usr/sbin:/sbin; {script}"));
    command
}

/// Runs a script in a namespace, or in the test's own, and returns what it printed.
#[track_caller]
pub fn sh(namespace: Option<&Namespace>, script: &str) -> String {
    assert!(
        namespace.is_some() || std::env::var_os(INSIDE).is_some(),
        "this would run on the host"
    );
    let output = shell(namespace, script).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// Gives many commands to one `ip`. Commands that the kernel refuses are skipped.
pub fn ip_batch(namespace: &Namespace, commands: impl IntoIterator<Item = String>) {
    let mut ip = shell(Some(namespace), "ip -force -batch -")
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut input = std::io::BufWriter::new(ip.stdin.take().unwrap());
    for command in commands {
        writeln!(input, "{command}").unwrap();
    }
    drop(input);
    ip.wait().unwrap();
}
