//! Files that real programs wrote, and caches that misbehave.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use proto_tests::*;
use savnet_feeds::rpki::Export;
use savnet_lab::{Router, SpeakerKind};
use serde_json::{Value, json};

use crate::live_feeds::{source, speaker};

const ROAS: &str =
    "ASN,IP Prefix,Max Length\nAS64501,198.51.100.0/24,24\nAS64502,2001:db8::/32,48\n";

fn pack(program: &str, text: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let output = Command::new(program).arg("-c").arg(file.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

#[test]
fn xz_and_zstd_are_read_whole_and_no_cut_or_damage_changes_the_result() {
    let clean = Export::read(ROAS.as_bytes()).unwrap();
    for program in ["xz", "zstd", "pzstd"] {
        let whole = pack(program, ROAS);
        let (first, second) = ROAS.split_at(40);
        assert_eq!(Export::read(&whole[..]).unwrap(), clean, "{program}");
        let joined = [pack(program, first), pack(program, second)].concat();
        assert_eq!(Export::read(&joined[..]).unwrap(), clean, "{program}");
        for at in 0..whole.len() {
            assert!(Export::read(&whole[..at]).is_err(), "{program}, cut at {at}");
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            assert!(
                Export::read(&damaged[..]).map_or(true, |export| export == clean),
                "{program}, at {at}"
            );
        }
    }
}

/// What `plan` allows for AS64501, given this route file.
fn allowed(dump: &str) -> Value {
    let router = unstarted(
        None,
        "[routes]\nfiles = [\"dump\"]\n[[interface]]\nname = \"in\"\nrole = \"customer\"\n\
         neighbor_as = [64501]\nmethod = \"efp-urpf-a\"",
    );
    std::fs::write(router.config().with_file_name("dump"), dump).unwrap();
    router.ask(&["plan"]).map_or_else(
        |error| error.to_string().into(),
        |mut plan| plan["interfaces"][0]["prefixes"].take(),
    )
}

#[test]
fn the_tables_that_frr_and_bird_print_are_route_files() {
    isolated(|| {
        let bench = Bench::build();
        let customer = "router id 192.0.2.2; protocol device {}
            protocol static { ipv4; route 198.51.100.0/24 blackhole; }
            protocol static { ipv6; route 3fff::/48 blackhole; }
            protocol bgp { local as 64501; neighbor 192.0.2.1 as 64500; multihop;
              connect delay time 1; connect retry time 1; error wait time 1, 1;
              ipv4 { import none; export all; }; ipv6 { import none; export all; next hop address 2001:db8:a::2; }; }";
        let frr = "router bgp 64500\n bgp router-id 192.0.2.1\n no bgp ebgp-requires-policy
            neighbor 192.0.2.2 remote-as 64501\n address-family ipv6 unicast\n neighbor 192.0.2.2 activate\n";
        let bird = "router id 192.0.2.1; protocol device {}
            protocol bgp { local as 64500; neighbor 192.0.2.2 as 64501; passive;
              ipv4 { import all; export none; }; ipv6 { import all; export none; }; }";
        let frr_commands =
            ["show bgp all json", "show bgp ipv4 json detail\nshow bgp vrf all ipv6 json"];
        for (kind, config, commands) in [
            (SpeakerKind::Frr, frr, &frr_commands[..]),
            (SpeakerKind::Bird, bird, &["show route all"]),
        ] {
            let router = speaker(kind, config, &bench.router);
            let _customer = speaker(SpeakerKind::Bird, customer, &bench.near);
            for command in commands {
                eventually(json!(["198.51.100.0/24", "3fff::/48"]), || {
                    allowed(&router.ask(command).unwrap())
                });
            }
        }
    });
}

#[test]
fn slurm_files_that_overlap_are_not_used_until_they_no_longer_do() {
    isolated(|| {
        let mut router = unstarted(
            None,
            "[dataplane]\nbackend = \"none\"\n[rpki]\nfiles = [\"roas\"]\nslurm = [\"first\", \"second\"]",
        );
        let filter = |prefix| {
            json!({"slurmVersion": 1, "validationOutputFilters": {"prefixFilters": [{"prefix": prefix}]}}).to_string()
        };
        let path = |name| router.config().with_file_name(name);
        let second = path("second");
        replace_file(&path("roas"), ROAS);
        replace_file(&path("first"), &filter("198.51.0.0/16"));
        replace_file(&second, &filter("198.51.100.0/24"));
        let words = "overlap in 198.51.100.0/24";
        assert!(router.ask(&["plan"]).unwrap()["warnings"].to_string().contains(words));
        router.start().unwrap();
        eventually(true, || source(&router, "slurm")["problem"].to_string().contains(words));
        assert_eq!(source(&router, "slurm")["state"], "missing");
        replace_file(&second, &filter("203.0.113.0/24"));
        router.wait_until_settled().unwrap();
    });
}

fn daemon_with_cache() -> (Router, TcpListener) {
    let cache = TcpListener::bind("127.0.0.1:8282").unwrap();
    cache.set_nonblocking(true).unwrap();
    (daemon(None, "[dataplane]\nbackend = \"none\"\n[rpki]\nrtr = [\"127.0.0.1:8282\"]"), cache)
}

/// The next connection, and the version of its Reset Query.
fn next_query(cache: &TcpListener) -> (TcpStream, u8) {
    let mut stream = None;
    let mut query = [0; 8];
    eventually(true, || {
        stream = cache.accept().ok();
        stream.is_some()
    });
    let (mut stream, _) = stream.unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
    stream.read_exact(&mut query).unwrap();
    (stream, query[0])
}

#[test]
fn a_cache_that_hangs_up_is_asked_in_each_older_version() {
    isolated(|| {
        let (router, cache) = daemon_with_cache();
        assert_eq!([(); 4].map(|()| next_query(&cache).1), [2, 1, 0, 2]);
        let (mut stream, version) = next_query(&cache);
        assert_eq!(version, 1);
        stream
            .write_all(&hex("01030007 00000008  01040000 00000014 01181800 c6336400 0000fbf5
             01070007 00000018 00000001 00000e10 00000258 00001c20"))
            .unwrap();
        eventually(1, || source(&router, "rtr")["entries"].take());
    });
}

#[test]
fn an_aspa_with_as_0_beside_a_provider_is_reported_to_the_cache_once_and_then_read() {
    isolated(|| {
        let (router, cache) = daemon_with_cache();
        let transfer = hex("02030007 00000008  020b0100 00000014 0000fbf5 00000000 0000fbf6
             02070007 00000018 00000001 00000e10 00000258 00001c20");
        let mut first = next_query(&cache).0;
        let mut report = Vec::new();
        first.write_all(&transfer).unwrap();
        first.read_to_end(&mut report).unwrap();
        assert_eq!(report[..4], [2, 10, 0, 9]);

        let (mut second, _) = next_query(&cache);
        second.write_all(&transfer).unwrap();
        eventually("whole", || source(&router, "rtr")["state"].take());
        assert!(source(&router, "rtr")["note"].to_string().contains("AS0 beside other providers"));
    });
}

#[test]
fn an_mrt_file_whose_updates_have_two_readings_is_partial() {
    isolated(|| {
        let mut router =
            unstarted(None, "[dataplane]\nbackend = \"none\"\n[routes]\nfiles = [\"updates\"]");
        // The subtype declares ADD-PATH, and the routes have no identifiers.
        let record = |nlri| {
            let peers = hex("0000fbf5 0000fbf4 0000 0001 c0000202 c0000201");
            let body =
                [peers, framed(2, &hex(&format!("0000 0009 4002060201 0000fbf5 {nlri}")))].concat();
            [hex("00000000 0010 0009"), (body.len() as u32).to_be_bytes().into(), body].concat()
        };
        let file = ["180a0001", "180a0002 180a0003"].map(record).concat();
        std::fs::write(router.config().with_file_name("updates"), file).unwrap();
        assert!(router.ask(&["plan"]).unwrap()["warnings"].to_string().contains("two ways"));
        router.start().unwrap();
        eventually("partial", || source(&router, "route-files")["state"].take());
    });
}
