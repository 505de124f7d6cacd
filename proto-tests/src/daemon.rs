//! Starting daemons and reading their reports.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use savnet_lab::{Description, Lab, Namespace, Router};
use serde_json::Value;

use crate::{eventually, example, savnet};

/// Router 192.0.2.1 of AS64500, with `rest` as the rest of its configuration.
pub fn unstarted(namespace: Option<&Namespace>, rest: &str) -> Router {
    let config = format!("asn = 64500\nrouter_id = \"192.0.2.1\"\n{rest}");
    Router::with_config(&savnet(), &config, namespace.cloned()).unwrap()
}

/// Starts the router that [`unstarted`] describes.
pub fn daemon(namespace: Option<&Namespace>, rest: &str) -> Router {
    let mut router = unstarted(namespace, rest);
    router.start().unwrap();
    router
}

/// The process id of a running daemon's installer.
pub fn installer_of(router: &mut Router) -> u32 {
    let [installer] = router.process().unwrap().children()[..] else {
        panic!("a daemon has one child")
    };
    installer
}

pub fn signal_installer(router: &mut Router, signal: Signal) {
    kill(Pid::from_raw(installer_of(router).cast_signed()), signal).unwrap();
}

/// Figure 1, with its rules in force.
pub fn figure_1() -> Lab {
    let mut lab = Lab::build(Description::load(&example("figure-1")).unwrap(), &savnet()).unwrap();
    lab.start().unwrap();
    lab
}

/// One interface's entry in `show rules`.
pub fn rules_of(router: &Router, interface: &str) -> Value {
    let mut rules = router.ask(&["show", "rules"]).unwrap();
    let interfaces = rules["interfaces"].as_array_mut().unwrap();
    let entry = interfaces.iter_mut().find(|entry| entry["name"] == interface);
    entry.map_or(Value::Null, Value::take)
}

pub fn prefixes_of(router: &Router, interface: &str) -> Vec<String> {
    serde_json::from_value(rules_of(router, interface)["prefixes"].take()).unwrap_or_default()
}

/// How many packets a router has dropped on all its interfaces.
pub fn dropped_by(router: &Router) -> u64 {
    let drops = router.ask(&["show", "drops"]).unwrap();
    let interfaces = drops["interfaces"].as_array().unwrap();
    let tallies = interfaces.iter().flat_map(|entry| [&entry["ipv4"], &entry["ipv6"]]);
    tallies.map(|tally| tally["dropped"].as_u64().unwrap()).sum()
}

/// The prefixes of the selected SPAs.
pub fn spas_of(router: &Router) -> Vec<String> {
    let report = router.ask(&["show", "spa"]).unwrap();
    let spas = report["spas"].as_array().unwrap();
    spas.iter().map(|spa| spa["prefix"].as_str().unwrap().into()).collect()
}

/// Replaces text in a router's configuration.
#[track_caller]
pub fn edit(router: &Router, from: &str, to: &str) {
    let text = std::fs::read_to_string(router.config()).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    std::fs::write(router.config(), text.replace(from, to)).unwrap();
}

/// Replaces text in a router's configuration, and reloads it.
#[track_caller]
pub fn reload(router: &Router, from: &str, to: &str) {
    edit(router, from, to);
    router.ask(&["reload"]).unwrap();
}

/// Waits long enough for a list with `tighten_delay = "1s"` to tighten, if it were going to.
pub fn outlast_the_delay(router: &Router) {
    let uptime = || router.ask(&["show", "status"]).unwrap()["uptime_seconds"].as_u64().unwrap();
    let start = uptime();
    eventually(true, || uptime() >= start + 3);
}
