//! Reflecting and receiving routes, beside BIRD, FRR and OpenBGPD. All face the same scripted peers.

use std::io::{BufReader, Read};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;
use proto_tests::{Bench, ScriptedPeer, daemon, full_table, sh};
use savnet_codec::{Afi, Attributes, Dialect, Miig, Nlri, Packer, RouterId, Spa, SpaKey};
use savnet_lab::{Router, Speaker, SpeakerKind};
use serde_json::Value;

use crate::measure::{Cost, header, in_turn, is_wanted, poll, row};
use crate::openbgpd::OpenBgpd;
use crate::prefixes;
use crate::wire::{UNICAST, unicast_update};

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Savnet,
    /// With a border, an edge and a customer, so that each SPA and route goes through the rules.
    SavnetWithRules,
    Other(SpeakerKind),
    OpenBgpd,
}

const CONTENDERS: [(&str, Contender); 5] = [
    ("savnet", Contender::Savnet),
    ("savnet with rules", Contender::SavnetWithRules),
    ("BIRD", Contender::Other(SpeakerKind::Bird)),
    ("FRR", Contender::Other(SpeakerKind::Frr)),
    ("OpenBGPD", Contender::OpenBgpd),
];
const RULES: &str = r#"
[[interface]]
name = "out"
role = "provider"
neighbor_as = [64501]
action = "drop"
[[interface]]
name = "edge"
homing = "multi"
tag = 2
action = "drop"
[[interface]]
name = "customer"
role = "customer"
neighbor_as = [64502]
"#;
/// The last octets of the peers' addresses. The first one sends.
const PEERS: [u8; 5] = [2, 3, 4, 5, 6];

enum Daemon {
    Savnet(Router),
    Other(SpeakerKind, Speaker),
    OpenBgpd(OpenBgpd),
}

/// The text once for each peer, with its last octet in the place of `#`.
fn for_each_peer(text: &str) -> String {
    PEERS.map(|host| text.replace('#', &host.to_string())).concat()
}

fn savnet_config(contender: Contender, peer_keys: &str) -> String {
    let peer = format!("[[peer]]\naddress = \"192.0.2.#\"\npassive = true\n{peer_keys}\n");
    let (backend, rules) =
        if contender == Contender::Savnet { ("none", "") } else { ("nftables", RULES) };
    format!(
        "[dataplane]\nbackend = \"{backend}\"\nstartup_wait = 0\n\
         [bgp]\nlisten = [\"192.0.2.1:179\"]\n{}{rules}",
        for_each_peer(&peer)
    )
}

fn speaker_config(kind: SpeakerKind) -> String {
    if kind == SpeakerKind::Bird {
        let protocol = "protocol bgp p# {
            local 192.0.2.1 as 64500; neighbor 192.0.2.# as 64500; rr client; passive; direct;
            ipv4 { import all; export all; gateway direct; };
            ipv6 { import all; export all; gateway direct; }; }\n";
        return format!("router id 192.0.2.1; protocol device {{}}\n{}", for_each_peer(protocol));
    }
    format!(
        "router bgp 64500\nbgp router-id 192.0.2.1\n{}address-family ipv4 unicast\n{}\
         exit-address-family\naddress-family ipv6 unicast\nneighbor 192.0.2.2 activate\n",
        for_each_peer("neighbor 192.0.2.# remote-as internal\nneighbor 192.0.2.# passive\n"),
        for_each_peer("neighbor 192.0.2.# route-reflector-client\n"),
    )
}

fn openbgpd_config() -> String {
    let neighbor = "neighbor 192.0.2.# {\nremote-as 64500\npassive\nroute-reflector\n\
        announce IPv4 unicast\nannounce IPv6 unicast\n}\n";
    format!(
        "AS 64500\nrouter-id 192.0.2.1\nlisten on 192.0.2.1\nfib-update no\n{}\
         allow from any\nallow to any\n",
        for_each_peer(neighbor)
    )
}

impl Daemon {
    fn start(contender: Contender, bench: &Bench, savnet_keys: &str) -> Self {
        sh(Some(&bench.near), &for_each_peer("ip address replace 192.0.2.#/24 dev eth0\n"));
        let other = match contender {
            Contender::Savnet | Contender::SavnetWithRules => {
                let config = savnet_config(contender, savnet_keys);
                return Self::Savnet(daemon(Some(&bench.router), &config));
            }
            Contender::Other(kind) => {
                let file = tempfile::NamedTempFile::new().unwrap();
                std::fs::write(&file, speaker_config(kind)).unwrap();
                Self::Other(kind, Speaker::start(kind, file.path(), &bench.router).unwrap())
            }
            Contender::OpenBgpd => {
                Self::OpenBgpd(OpenBgpd::start(&openbgpd_config(), &bench.router))
            }
        };
        // They answer a moment before they let peers in. OpenBGPD takes five seconds.
        std::thread::sleep(Duration::from_secs(if contender == Contender::OpenBgpd {
            6
        } else {
            2
        }));
        other
    }

    fn cost(mut self, started: Instant) -> Cost {
        let time = started.elapsed();
        let bytes = match &mut self {
            Self::Savnet(router) => {
                router.process().unwrap().memory_with_children("VmHWM").unwrap()
            }
            Self::Other(_, speaker) => speaker.process().memory("VmHWM").unwrap(),
            Self::OpenBgpd(daemon) => daemon.memory(),
        };
        Cost { time, bytes: Some(bytes) }
    }

    fn routes_received(&self) -> u64 {
        match self {
            Self::Savnet(router) => {
                router.ask(&["show", "peers"]).unwrap()["peers"][0]["routes_received"]
                    .as_u64()
                    .unwrap()
            }
            Self::OpenBgpd(daemon) => daemon.routes_from("192.0.2.2"),
            Self::Other(SpeakerKind::Bird, bird) => {
                let report = bird.ask("show protocols all p2").unwrap();
                report
                    .split("Routes:")
                    .skip(1)
                    .map(|rest| rest.split_whitespace().next().unwrap().parse::<u64>().unwrap())
                    .sum()
            }
            Self::Other(_, frr) => {
                let report: Value =
                    serde_json::from_str(&frr.ask("show bgp summary json").unwrap()).unwrap();
                ["ipv4Unicast", "ipv6Unicast"]
                    .iter()
                    .filter_map(|family| report[family]["peers"]["192.0.2.2"]["pfxRcd"].as_u64())
                    .sum()
            }
        }
    }
}

pub(crate) fn connect(bench: &Bench, host: u8, capabilities: &str) -> ScriptedPeer {
    let connect =
        || std::io::Result::Ok(ScriptedPeer::connect(&format!("192.0.2.{host}"), "192.0.2.1:179"));
    bench.near.enter(connect).unwrap().establish(host, capabilities)
}

fn spa_updates(prefixes: &[IpNet]) -> Vec<u8> {
    let sender = Ipv4Addr::new(192, 0, 2, PEERS[0]);
    let spa = |(&prefix, n): (_, u32)| Spa {
        key: SpaKey { origin: RouterId(sender), prefix },
        miig: Miig::new(2, 1 + n / 10).unwrap(),
        source_only: true,
    };
    let (spas, mut bytes) =
        (Nlri::Spa(Afi::Ipv4, prefixes.iter().zip(0..).map(spa).collect()), BytesMut::new());
    Packer::new(Dialect::default(), sender.into(), RouterId(sender))
        .announce(&Attributes::default(), &spas, &mut bytes)
        .unwrap();
    bytes.into()
}

/// The IPv4 routes and SPAs that an UPDATE's body announces. It decodes no more than it must, since
/// the peers share the cores with the daemon.
fn announced(body: &[u8]) -> usize {
    fn count(mut list: &[u8], len: impl Fn(&[u8]) -> usize) -> usize {
        std::iter::from_fn(|| (!list.is_empty()).then(|| list = &list[len(list)..])).count()
    }
    let (attributes, nlri) = body[4..].split_at(u16::from_be_bytes([body[2], body[3]]).into());
    match attributes {
        [0x90, 14, high, low, reach @ ..] => {
            count(&reach[5..u16::from_be_bytes([*high, *low]).into()], |tlv| {
                2 + usize::from(tlv[1])
            })
        }
        [0x80, 14, len, reach @ ..] => {
            count(&reach[5..usize::from(*len)], |tlv| 2 + usize::from(tlv[1]))
        }
        _ => count(nlri, |prefix| 1 + usize::from(prefix[0]).div_ceil(8)),
    }
}

fn await_routes(peer: &ScriptedPeer, mut missing: usize) {
    let (mut stream, mut message) = (BufReader::with_capacity(1 << 18, peer.stream()), [0; 4096]);
    while missing > 0 {
        stream.read_exact(&mut message[..19]).unwrap();
        let len = u16::from_be_bytes([message[16], message[17]]).into();
        stream.read_exact(&mut message[19..len]).unwrap();
        if message[18] == 2 {
            // A router with an edge sends two SPAs of its own too.
            missing = missing.saturating_sub(announced(&message[19..len]));
        }
    }
}

/// Prints the header too.
fn contenders() -> Vec<Contender> {
    let (names, contenders): (Vec<_>, _) =
        CONTENDERS.into_iter().filter(|it| is_wanted(it.0)).unzip();
    header(&[&["Routes"], &names[..]].concat());
    contenders
}

pub(crate) fn reflect() {
    let contenders = contenders();
    for count in [100_000, 1_000_000] {
        let mut prefixes = prefixes::random(Afi::Ipv4, count);
        prefixes.sort_unstable();
        let spas = spa_updates(&prefixes);
        let routes: Vec<_> =
            prefixes.chunks(900).flat_map(|chunk| unicast_update(chunk, &[64501])).collect();
        let runs = in_turn(3, &contenders, |&kind| {
            let bench = Bench::build();
            let daemon = Daemon::start(kind, &bench, "reflector_client = true");
            let (capabilities, updates) = if matches!(daemon, Daemon::Savnet(_)) {
                (ScriptedPeer::SAVNET, &spas)
            } else {
                (UNICAST, &routes)
            };
            let [mut sender, clients @ ..] = PEERS.map(|host| connect(&bench, host, capabilities));
            std::thread::sleep(Duration::from_secs(2));
            let started = Instant::now();
            std::thread::scope(|scope| {
                for client in &clients {
                    scope.spawn(move || await_routes(client, count));
                }
                sender.send(updates);
            });
            daemon.cost(started)
        });
        row([count.to_string()].into_iter().chain(runs.into_iter().map(Cost::summary)));
    }
}

pub(crate) fn receive() {
    let contenders = contenders();
    for step in [10, 1] {
        let table: Vec<_> = full_table().into_iter().step_by(step).collect();
        let mut rng = fastrand::Rng::with_seed(3);
        let families = table.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4());
        let update = |chunk| {
            unicast_update(
                chunk,
                &[64501, rng.u32(1..20_000), rng.u32(1..20_000), rng.u32(131_072..400_000)],
            )
        };
        let updates: Vec<_> =
            families.flat_map(|family| family.chunks(7)).flat_map(update).collect();
        let runs = in_turn(3, &contenders, |&kind| {
            let bench = Bench::build();
            let daemon = Daemon::start(
                kind,
                &bench,
                "families = [\"unicast\"]\nlocal_address = \"192.0.2.1\"",
            );
            let mut sender = connect(&bench, PEERS[0], UNICAST);
            let started = Instant::now();
            sender.send(&updates);
            poll(Duration::from_millis(10), || daemon.routes_received() == table.len() as u64);
            daemon.cost(started)
        });
        row([table.len().to_string()].into_iter().chain(runs.into_iter().map(Cost::summary)));
    }
}
