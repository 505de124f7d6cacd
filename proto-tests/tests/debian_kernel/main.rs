//! Tests that need the modules of Debian's kernel, or a kernel without tcx. `proto-tests/vm/test`
//! runs them in a virtual machine.

mod clsact;
mod fast_paths;
mod stacks;

use proto_tests::{Backend, Bench, daemon, eventually};
use savnet_lab::Router;

/// A daemon on a bench's router, with its lists in force.
fn start(bench: &Bench, backend: Backend, interfaces: &str) -> Router {
    let config = format!("[dataplane]\ntighten_delay = \"0s\"\n{}{interfaces}", backend.keys());
    let router = daemon(Some(&bench.router), &config);
    router.wait_until_settled().unwrap();
    router
}

const EDGE: &str = "[[interface]]\nname = \"in\"\naction = \"drop\"\n";

#[track_caller]
fn eventually_reports(router: &Router, kind: &str, words: &str) {
    eventually(true, || router.ask(&["show", "status"]).unwrap()[kind].to_string().contains(words));
}
