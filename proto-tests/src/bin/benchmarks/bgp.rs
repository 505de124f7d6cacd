//! Reflecting and receiving routes, beside BIRD and FRR. All three face the same scripted peers.

use std::io::{BufReader, Read};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;
use proto_tests::{Bench, ScriptedPeer, daemon, full_table, sh};
use savnet_codec::{Afi, Attributes, Dialect, Miig, Nlri, Packer, RouterId, Spa, SpaKey};
use savnet_lab::{Router, Speaker, SpeakerKind};
use serde_json::Value;

use crate::measure::{Cost, header, in_turn, poll, row};
use crate::prefixes;
use crate::wire::{UNICAST, unicast_update};

/// `None` is savnet.
const CONTENDERS: [Option<SpeakerKind>; 3] =
    [None, Some(SpeakerKind::Bird), Some(SpeakerKind::Frr)];
/// The last octets of the peers' addresses. The first one sends.
const PEERS: [u8; 5] = [2, 3, 4, 5, 6];

enum Daemon {
    Savnet(Router),
    Other(SpeakerKind, Speaker),
}

impl Daemon {
    fn start(kind: Option<SpeakerKind>, bench: &Bench, savnet_keys: &str) -> Self {
        let each = |text: &str| PEERS.map(|host| text.replace('#', &host.to_string())).concat();
        sh(Some(&bench.near), &each("ip address replace 192.0.2.#/24 dev eth0\n"));
        let config = match kind {
            None => {
                let peers = each(&format!("[[peer]]\naddress = \"192.0.2.#\"\npassive = true\n{savnet_keys}\n"));
                let head = "[dataplane]\nbackend = \"none\"\nstartup_wait = 0\n[bgp]\nlisten = [\"192.0.2.1:179\"]\n";
                return Self::Savnet(daemon(Some(&bench.router), &format!("{head}{peers}")));
            }
            Some(SpeakerKind::Bird) => "router id 192.0.2.1; protocol device {}\n".to_owned()
                + &each("protocol bgp p# { local 192.0.2.1 as 64500; neighbor 192.0.2.# as 64500; rr client; passive; direct;
                         ipv4 { import all; export all; gateway direct; }; ipv6 { import all; export all; gateway direct; }; }\n"),
            Some(_) => "router bgp 64500\nbgp router-id 192.0.2.1\n".to_owned()
                + &each("neighbor 192.0.2.# remote-as internal\nneighbor 192.0.2.# passive\n")
                + "address-family ipv4 unicast\n" + &each("neighbor 192.0.2.# route-reflector-client\n")
                + "exit-address-family\naddress-family ipv6 unicast\nneighbor 192.0.2.2 activate\n",
        };
        let (kind, file) = (kind.unwrap(), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&file, config).unwrap();
        let speaker = Speaker::start(kind, file.path(), &bench.router).unwrap();
        // They answer a moment before they let peers in.
        std::thread::sleep(Duration::from_secs(2));
        Self::Other(kind, speaker)
    }

    fn cost(mut self, started: Instant) -> Cost {
        let time = started.elapsed();
        let process = match &mut self {
            Self::Savnet(router) => router.process().unwrap(),
            Self::Other(_, speaker) => speaker.process(),
        };
        Cost { time, bytes: Some(process.memory("VmHWM").unwrap()) }
    }

    fn routes_received(&self) -> u64 {
        match self {
            Self::Savnet(router) => {
                router.ask(&["show", "peers"]).unwrap()["peers"][0]["routes_received"]
                    .as_u64()
                    .unwrap()
            }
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
        missing -= if message[18] == 2 { announced(&message[19..len]) } else { 0 };
    }
}

pub(crate) fn reflect() {
    header(&["Routes", "savnet", "BIRD", "FRR"]);
    for count in [100_000, 1_000_000] {
        let mut prefixes = prefixes::random(Afi::Ipv4, count);
        prefixes.sort_unstable();
        let spas = spa_updates(&prefixes);
        let routes: Vec<_> =
            prefixes.chunks(900).flat_map(|chunk| unicast_update(chunk, &[64501])).collect();
        let runs = in_turn(3, &CONTENDERS, |&kind| {
            let bench = Bench::build();
            let daemon = Daemon::start(kind, &bench, "reflector_client = true");
            let (capabilities, updates) =
                if kind.is_none() { (ScriptedPeer::SAVNET, &spas) } else { (UNICAST, &routes) };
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
    header(&["Routes", "savnet", "BIRD", "FRR"]);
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
        let runs = in_turn(3, &CONTENDERS, |&kind| {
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
