//! One packet's verdict, beside a program on the kernel's LPM trie.

use std::process::Command;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, loaded_programs};
use ipnet::IpNet;
use proto_tests::{Backend, Bench, Injector, example, sh, udp};
use savnet_codec::Afi;
use savnet_lab::Namespace;

use crate::install::install;
use crate::measure::{header, in_turn, is_wanted, median};
use crate::prefixes;

const PACKETS: usize = 200_000;
const ROUNDS: usize = 51;
const CONTINUE: u32 = u32::MAX;

/// The programs of `lpm.c`, loaded.
pub(crate) fn baselines(prefixes: &[IpNet]) -> aya::Ebpf {
    let object = tempfile::NamedTempFile::new().unwrap();
    let mut build = Command::new(example("../crates/savnet-dataplane/bpf/build"));
    assert!(
        build
            .arg(example("../proto-tests/src/bin/benchmarks/lpm.c"))
            .arg(object.path())
            .status()
            .unwrap()
            .success()
    );
    let mut object = aya::Ebpf::load_file(object).unwrap();
    fn insert<K: aya::Pod>(object: &mut aya::Ebpf, map: &str, key: Key<K>) {
        LpmTrie::try_from(object.map_mut(map).unwrap()).unwrap().insert(&key, 1_u8, 0).unwrap();
    }
    for prefix in prefixes {
        match prefix {
            IpNet::V4(it) => {
                insert(&mut object, "ipv4", Key::new(it.prefix_len().into(), it.addr().octets()))
            }
            IpNet::V6(it) => {
                insert(&mut object, "ipv6", Key::new(it.prefix_len().into(), it.addr().octets()))
            }
        }
    }
    for (_, program) in object.programs_mut() {
        <&mut SchedClassifier>::try_from(program).unwrap().load().unwrap();
    }
    object
}

/// The mean nanoseconds, as the kernel times each single run.
fn time(program: &SchedClassifier, frames: &[Vec<u8>]) -> f64 {
    let run = |frame: &Vec<u8>| {
        let result = program
            .test_run(TestRunOptions { data_in: Some(frame), ..TestRunOptions::new() })
            .unwrap();
        assert_eq!(result.return_value, CONTINUE);
        result.duration.as_nanos() as f64
    };
    frames.iter().map(run).sum::<f64>() / frames.len() as f64
}

fn compare(prefixes: &[IpNet]) -> Vec<f64> {
    // A test run's packet comes in on `lo`, whose address is all zeros.
    let namespace = Namespace::new().unwrap();
    sh(Some(&namespace), "tc qdisc add dev lo clsact");
    let mut dataplane = install(Backend::Tc, &namespace, "lo", prefixes);
    let attached = sh(Some(&namespace), "tc filter show dev lo ingress");
    let id: u32 =
        attached.split(" id ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    let info = loaded_programs().flatten().find(|info| info.id() == id).unwrap();
    let ours = SchedClassifier::from_program_info(info, "savnet_tc".into()).unwrap();
    let object = baselines(prefixes);
    let [lpm, one_read, empty] =
        ["lpm", "one_read", "empty"].map(|name| object.program(name).unwrap().try_into().unwrap());

    let mut rng = fastrand::Rng::with_seed(4);
    let frame = |source| {
        [&[0; 6], &Injector::frame(1, &udp(source, Bench::destination(source), 0))[6..]].concat()
    };
    let frames: Vec<_> =
        (0..PACKETS).map(|_| frame(prefixes::source(prefixes, &mut rng))).collect();
    // A machine's speed drifts within seconds, so the programs take short turns.
    let programs = [&ours, lpm, one_read, empty];
    let mut turns = frames.chunks(PACKETS / 10).cycle().flat_map(|it| [it; 4]);
    let runs = in_turn(ROUNDS, &programs, |program| time(program, turns.next().unwrap()));
    let checked: u64 =
        dataplane.counters().unwrap().values().flatten().map(|tally| tally.checked).sum();
    assert_eq!(checked, (ROUNDS * PACKETS / 10) as u64);
    runs.into_iter().map(median).collect()
}

pub(crate) fn run() {
    header(&["Prefixes", "savnet", "LPM trie", "Ratio", "One read", "Empty program"]);
    type Source = fn(Afi, usize) -> Vec<IpNet>;
    let lists: [(_, Source, _); 5] = [
        ("real", prefixes::real, 10),
        ("real", prefixes::real, 10_000),
        ("real", prefixes::real, 100_000),
        ("random", prefixes::random, 100_000),
        ("random", prefixes::random, 1_000_000),
    ];
    for (afi, (kind, list, count)) in
        Afi::ALL.into_iter().flat_map(|afi| lists.map(|list| (afi, list)))
    {
        if !is_wanted(format!("{count} {kind} {afi}")) {
            continue;
        }
        let [ours, lpm, one_read, empty] = compare(&list(afi, count))[..] else { unreachable!() };
        println!(
            "| {count} {kind} {afi} | {ours:.0} ns | {lpm:.0} ns | {:.1} | {one_read:.0} ns | {empty:.0} ns |",
            lpm / ours,
        );
    }
}
