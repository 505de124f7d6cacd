//! Figure 1 with a reflector, an RPKI cache and a BGP customer, for the faults to strike.

use std::path::{Path, PathBuf};

use savnet_lab::{Description, Lab, Speaker, SpeakerKind};
use savnet_rules::Filters;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Backend, Cache, example, savnet};

pub const ROUTERS: [&str; 3] = ["router1", "router2", "router3"];

/// The provider's address space, and then more-specifics of another AS.
pub(super) const ROAS: [(&str, u32); 8] = [
    ("172.16.0.0/12", 64505),
    ("172.18.4.0/24", 64509),
    ("172.18.6.0/24", 64509),
    ("172.18.8.0/24", 64509),
    ("172.18.10.0/24", 64509),
    ("172.18.12.0/24", 64509),
    ("172.18.14.0/24", 64509),
    ("172.18.16.0/24", 64509),
];

const BICONE: &str = r#"
[[interface]]
name = "intf7"
role = "customer"
neighbor_as = [64507]
method = "bicone"
action = "drop"
block = ["::/0"]

[bicone]
providers = [64505, 64506]

[[peer]]
address = "10.0.7.1"
local_address = "10.0.7.0"
asn = 64507
families = ["unicast"]

[rpki]
rtr = ["127.0.0.1:3323"]
"#;

#[derive(Debug)]
pub struct Network {
    pub lab: Lab,
    pub(super) backend: Backend,
    pub(super) cache: Cache,
    pub(super) customer: Option<Speaker>,
    /// What each router's kernel held after a fresh start.
    pub(super) fresh: Vec<Filters>,
    pub(super) directory: TempDir,
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("faults").join(name)
}

fn peer_table(address: &str, local_address: &str) -> String {
    format!(
        "[[peer]]\naddress = \"{address}\"\nlocal_address = \"{local_address}\"\nhold_time = 3\n"
    )
}

/// A router's configuration from Figure 1, with the reflector as its peer in place of the mesh.
fn router_config(router: &str, address: &str, backend: Backend) -> String {
    let meshed = std::fs::read_to_string(example(&format!("figure-1/{router}.toml"))).unwrap();
    let head = meshed.split("[[peer]]").next().unwrap();
    let tail = meshed.split("[dataplane]").nth(1).unwrap();
    // No feed has the providers' routes, and Bicone would wait for those of a named neighbour.
    let tail: String =
        tail.split_inclusive('\n').filter(|line| !line.starts_with("neighbor_as")).collect();

    let peer = peer_table("10.0.9.9", address);
    let keys = backend.keys();
    let bicone = if router == "router3" { BICONE } else { "" };
    format!("{head}{peer}[dataplane]\n{keys}{tail}{bicone}")
}

/// Writes the lab's description and each daemon's configuration.
fn write_lab(directory: &Path, backend: Backend) {
    let write = |name: &str, text: &str| std::fs::write(directory.join(name), text).unwrap();
    let mut reflector =
        String::from("asn = 64500\nrouter_id = \"10.0.9.9\"\n[dataplane]\nbackend = \"none\"\n");
    let mut nodes =
        String::from("base = \"wiring\"\n[node.reflector]\nsavnet = \"reflector.toml\"\n");
    for (router, address) in ROUTERS.into_iter().zip(["10.0.0.1", "10.0.0.2", "10.0.0.3"]) {
        write(&format!("{router}.toml"), &router_config(router, address, backend));
        reflector += &format!("{}reflector_client = true\n", peer_table(address, "10.0.9.9"));
        nodes += &format!("[node.{router}]\nsavnet = \"{router}.toml\"\n");
    }

    let wiring = std::fs::read_to_string(fixture("lab.toml")).unwrap();
    std::fs::create_dir(directory.join("wiring")).unwrap();
    write("wiring/lab.toml", &format!("base = {:?}\n{wiring}", example("figure-1")));
    write("reflector.toml", &reflector);
    write("lab.toml", &nodes);
}

impl Network {
    pub fn start(backend: Backend) -> Self {
        let directory = tempfile::tempdir().unwrap();
        write_lab(directory.path(), backend);
        let lab = Lab::build(Description::load(directory.path()).unwrap(), &savnet()).unwrap();
        lab.wait_until_reachable().unwrap();
        let cache = Cache::start(
            lab.namespace("router3"),
            &ROAS,
            &[],
            &["-rtr.refresh", "1", "-rtr.retry", "1", "-rtr.expire", "5"],
        );
        let mut network =
            Self { lab, backend, cache, customer: None, fresh: Vec::new(), directory };
        network.start_customer();
        network.lab.start().unwrap();
        network.fresh = network.kernels().unwrap();
        network
    }

    pub(super) fn start_customer(&mut self) {
        let config = fixture("customer3.conf");
        let namespace = self.lab.namespace("customer3");
        self.customer = Some(Speaker::start(SpeakerKind::Bird, &config, namespace).unwrap());
    }

    pub(super) fn kernels(&self) -> Option<Vec<Filters>> {
        ROUTERS.iter().map(|router| self.backend.read_back(self.lab.namespace(router))).collect()
    }

    pub(super) fn status(&mut self, router: &str) -> Value {
        self.lab.router(router).ask(&["show", "status"]).unwrap()
    }
}
