//! Figure 1 behind one or two reflectors, with each daemon and its configuration in a test's hands.

use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use savnet_lab::{Description, Lab, Namespace, Router, Speaker, SpeakerKind};
use serde_json::Value;

use crate::{edit, eventually, example, outlast_the_delay, savnet, sh};

/// The routers, by their place in [`Site::routers`]. Both edges serve the multi-homed customer, and
/// the second also the anycast prefixes.
pub const EDGE_1: usize = 0;
pub const EDGE_2: usize = 1;
pub const BORDER: usize = 2;

const NODES: [&str; 3] = ["router1", "router2", "router3"];
pub const SECOND_REFLECTOR: &str = "10.0.9.10";

#[derive(Debug)]
pub struct Site {
    pub routers: [Router; 3],
    lab: Lab,
}

fn example_text(name: &str) -> String {
    std::fs::read_to_string(example(&format!("reflectors/{name}"))).unwrap()
}

/// The example's configuration for a stock reflector.
pub fn stock_config(kind: SpeakerKind) -> String {
    example_text(match kind {
        SpeakerKind::Bird => "bird/bird.conf",
        SpeakerKind::Frr => "frr/bgpd.conf",
        _ => "gobgp/gobgpd.toml",
    })
}

/// A router of the example, run by `program`. The anycast prefixes are added to the address space
/// that the border blocks, since losing their SPAs would otherwise deny nothing.
fn router(lab: &Lab, node: &str, program: &Path) -> Router {
    let text = example_text(&format!("{node}.toml"))
        .replace("\"reflector.key\"", &format!("{:?}", example("reflectors/reflector.key")))
        .replace(
            "[\"10.0.0.0/16\", ",
            "[\"192.0.2.0/24\", \"2001:db8:53::/48\", \"10.0.0.0/16\", ",
        );
    Router::with_config(program, &text, Some(lab.namespace(node).clone())).unwrap()
}

impl Site {
    /// Nothing runs yet. The routers are clients of 10.0.9.9, with the family `savnet-vpn`.
    pub fn build() -> Self {
        Self::build_with([savnet(), savnet(), savnet()])
    }

    /// Each router runs its own program.
    pub fn build_with(programs: [PathBuf; 3]) -> Self {
        let lab =
            Lab::build(Description::load(&example("reflectors")).unwrap(), &savnet()).unwrap();
        lab.wait_until_reachable().unwrap();
        let routers = [0, 1, 2].map(|index| router(&lab, NODES[index], &programs[index]));
        Self { routers, lab }
    }

    pub fn namespace(&self, router: usize) -> &Namespace {
        self.lab.namespace(NODES[router])
    }

    pub fn reflector_namespace(&self) -> &Namespace {
        self.lab.namespace("reflector")
    }

    pub fn edit_all(&self, from: &str, to: &str) {
        for router in &self.routers {
            edit(router, from, to);
        }
    }

    /// Starts a stock reflector. Dropping the result kills it.
    pub fn stock(&self, kind: SpeakerKind, config: &str) -> Speaker {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, config).unwrap();
        Speaker::start(kind, file.path(), self.reflector_namespace()).unwrap()
    }

    /// Has the routers speak the SAVNET family, and starts `program` as their reflector.
    pub fn savnet_reflector(&self, program: &Path, bgp_keys: &str) -> Router {
        self.edit_all("families = [\"savnet-vpn\"]", "");
        let mut text = format!(
            "asn = 64500\nrouter_id = \"10.0.9.9\"\n[bgp]\n{bgp_keys}\n\
             [dataplane]\nbackend = \"none\"\nstartup_wait = \"3s\"\n"
        );
        for client in 11..=13 {
            text += &format!(
                "[[peer]]\naddress = \"10.0.0.{client}\"\nreflector_client = true\npassive = true\n\
                 password_file = {:?}\n",
                example("reflectors/reflector.key")
            );
        }
        let namespace = Some(self.reflector_namespace().clone());
        let mut reflector = Router::with_config(program, &text, namespace).unwrap();
        reflector.start().unwrap();
        reflector
    }

    /// Starts two BIRD reflectors, and makes each router a client of both.
    pub fn two_birds(&self) -> [Speaker; 2] {
        self.two_birds_with(|_| String::new())
    }

    /// Like [`two_birds`](Self::two_birds). `more` takes the other reflector's address, and returns
    /// text to add to a reflector's configuration.
    pub fn two_birds_with(&self, more: impl Fn(&str) -> String) -> [Speaker; 2] {
        sh(
            Some(self.reflector_namespace()),
            &format!("ip addr add {SECOND_REFLECTOR}/24 dev core"),
        );
        for router in &self.routers {
            let text = std::fs::read_to_string(router.config()).unwrap();
            let peer = &text[text.find("[[peer]]").unwrap()..text.find("[dataplane]").unwrap()];
            edit(router, peer, &format!("{peer}{}", peer.replace("10.0.9.9", SECOND_REFLECTOR)));
        }
        let config =
            stock_config(SpeakerKind::Bird).replace("rr client;", "rr client; strict bind;");
        [("10.0.9.9", SECOND_REFLECTOR), (SECOND_REFLECTOR, "10.0.9.9")].map(|(own, other)| {
            self.stock(SpeakerKind::Bird, &(config.replace("10.0.9.9", own) + &more(other)))
        })
    }

    pub fn start(&mut self) {
        for router in &mut self.routers {
            router.start().unwrap();
        }
    }

    /// Waits until all is well everywhere, and checks that with real packets.
    #[track_caller]
    pub fn assert_settles(&self) {
        for router in &self.routers {
            router.wait_until_settled().unwrap();
        }
        // A router reports that all is well even if a router that it does not know has yet to
        // connect.
        eventually((0, 0), || self.wrong_verdicts());
    }

    /// How many of the lab's legitimate packets are blocked, and how many spoofed ones pass.
    pub fn wrong_verdicts(&self) -> (usize, usize) {
        let totals = &self.lab.try_flows().unwrap().totals[0];
        assert_eq!((totals.legitimate, totals.spoofed), (24, 44));
        (totals.legitimate_blocked, totals.spoofed_passed)
    }

    /// Gives a router's lists the time to tighten, and then sends real packets.
    #[track_caller]
    pub fn assert_nothing_legitimate_is_blocked(&self, router: usize) {
        outlast_the_delay(&self.routers[router]);
        assert_eq!(self.wrong_verdicts().0, 0, "{}", self.status(router));
    }

    /// Restarts a router's daemon, and removes its kernel rules in between.
    pub fn reboot(&mut self, router: usize) {
        let router = &mut self.routers[router];
        router.stop(Signal::SIGKILL).unwrap();
        router.ask(&["flush"]).unwrap();
        router.start().unwrap();
    }

    pub fn status(&self, router: usize) -> Value {
        self.routers[router].ask(&["show", "status"]).unwrap()
    }

    /// Waits until one of a router's problems has these words.
    #[track_caller]
    pub fn wait_for_problem(&self, router: usize, words: &str) {
        eventually(words.to_owned(), || {
            let problems = self.status(router)["problems"].to_string();
            if problems.contains(words) { words.into() } else { problems }
        });
    }

    pub fn explain_at_border(&self, source: &str) -> Value {
        self.routers[BORDER].ask(&["explain", "intf5", source]).unwrap()
    }

    pub fn border_permits(&self, source: &str) -> bool {
        self.explain_at_border(source)["verdict"] == "permit"
    }
}
