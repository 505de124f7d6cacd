//! A network in which things go wrong while packets flow.

mod catalogue;
mod traffic;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use savnet_lab::{Description, Lab, Speaker, SpeakerKind};
use savnet_rules::Filters;
use serde_json::Value;
use tempfile::TempDir;

pub use self::catalogue::{FAULTS, Fault};
pub use self::traffic::Count;
use self::traffic::Traffic;
use crate::{Backend, Cache, eventually, example, savnet};

pub const ROUTERS: [&str; 3] = ["router1", "router2", "router3"];

/// The provider's address space, and then more-specifics of another AS.
const ROAS: [(&str, u32); 8] = [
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
    backend: Backend,
    cache: Cache,
    customer: Option<Speaker>,
    /// What each router's kernel held after a fresh start.
    fresh: Vec<Filters>,
    directory: TempDir,
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("faults").join(name)
}

/// Figure 1's configurations, with a reflector in place of the mesh.
fn write_lab(directory: &Path, backend: Backend) {
    let write = |name: &str, text: &str| std::fs::write(directory.join(name), text).unwrap();
    let peer = |to: &str, from: &str| {
        format!("[[peer]]\naddress = \"{to}\"\nlocal_address = \"{from}\"\nhold_time = 3\n")
    };
    let mut reflector =
        String::from("asn = 64500\nrouter_id = \"10.0.9.9\"\n[dataplane]\nbackend = \"none\"\n");
    let mut nodes =
        String::from("base = \"wiring\"\n[node.reflector]\nsavnet = \"reflector.toml\"\n");
    for (router, address) in ROUTERS.into_iter().zip(["10.0.0.1", "10.0.0.2", "10.0.0.3"]) {
        let meshed = std::fs::read_to_string(example(&format!("figure-1/{router}.toml"))).unwrap();
        let (head, tail) =
            (meshed.split("[[peer]]").next().unwrap(), meshed.split("[dataplane]").nth(1).unwrap());
        // No feed has the providers' routes, and Bicone would wait for those of a named neighbour.
        let tail: String =
            tail.split_inclusive('\n').filter(|it| !it.starts_with("neighbor_as")).collect();
        let bicone = if router == "router3" { BICONE } else { "" };
        write(
            &format!("{router}.toml"),
            &format!(
                "{head}{}[dataplane]\n{}{tail}{bicone}",
                peer("10.0.9.9", address),
                backend.keys()
            ),
        );
        reflector += &format!("{}reflector_client = true\n", peer(address, "10.0.9.9"));
        nodes += &format!("[node.{router}]\nsavnet = \"{router}.toml\"\n");
    }
    std::fs::create_dir(directory.join("wiring")).unwrap();
    write(
        "wiring/lab.toml",
        &format!(
            "base = {:?}\n{}",
            example("figure-1"),
            std::fs::read_to_string(fixture("lab.toml")).unwrap()
        ),
    );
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

    fn start_customer(&mut self) {
        self.customer = Some(
            Speaker::start(
                SpeakerKind::Bird,
                &fixture("customer3.conf"),
                self.lab.namespace("customer3"),
            )
            .unwrap(),
        );
    }

    fn kernels(&self) -> Option<Vec<Filters>> {
        ROUTERS.iter().map(|router| self.backend.read_back(self.lab.namespace(router))).collect()
    }

    fn status(&mut self, router: &str) -> Value {
        self.lab.router(router).ask(&["show", "status"]).unwrap()
    }

    /// Runs a fault under traffic. Returns the packets' fate, and how long after the fault's end all
    /// was well again, with each kernel as a fresh start leaves it.
    pub fn endure(&mut self, fault: &Fault) -> (Count, Duration) {
        let mut recovery = Duration::ZERO;
        let count = Traffic::new(&self.lab).during(|| {
            (fault.run)(self);
            let ended = Instant::now();
            self.lab.wait_until_settled().unwrap();
            eventually(Some(self.fresh.clone()), || self.kernels());
            recovery = ended.elapsed();
        });
        (count, recovery)
    }
}
