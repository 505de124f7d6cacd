//! FRR, GoBGP and BIRD, on the configurations of `examples/reflectors`.

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Description, Lab, Router, Speaker, SpeakerKind};
use serde_json::{Value, json};

use crate::sessions::peer_of;

fn directory(kind: SpeakerKind) -> String {
    format!("reflectors/{kind:?}").to_lowercase()
}

fn lab(kind: SpeakerKind) -> Lab {
    Lab::build(Description::load(&example(&directory(kind))).unwrap(), &savnet()).unwrap()
}

/// A savnet on router 1 that dials the reflector from `address`.
fn client(lab: &Lab, address: &str, more: &str) -> Router {
    let head = "[dataplane]\nbackend = \"none\"\n[bgp]\nlisten = []\n[local]\nprefixes = [\"10.1.0.0/16\"]";
    daemon(
        Some(lab.namespace("router1")),
        &format!("{head}\n[[peer]]\naddress = \"10.0.9.9\"\nlocal_address = \"{address}\"\n{more}"),
    )
}

fn password() -> String {
    format!("password_file = {:?}\n", example("reflectors/reflector.key"))
}

fn fields(router: &Router, keys: &[&str]) -> Value {
    let peer = peer_of(router);
    keys.iter().map(|&key| peer[key].clone()).collect()
}

/// BIRD with `text` for a configuration.
fn bird(lab: &Lab, text: &str) -> Speaker {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Speaker::start(SpeakerKind::Bird, file.path(), lab.namespace("reflector")).unwrap()
}

fn offers_savnet_and_receives_routes(kind: SpeakerKind) {
    let mut lab = lab(kind);
    let reflector = if kind == SpeakerKind::Bird {
        let routes = "protocol static s4 { disabled; ipv4; route 172.16.0.0/24 blackhole; }
                      protocol static s6 { disabled; ipv6; route 3fff::/48 blackhole; }";
        bird(&lab, &format!("include {:?};\n{routes}", example("reflectors/bird/bird.conf")))
    } else {
        lab.start_speakers().unwrap();
        lab.take_speaker("reflector").unwrap()
    };
    let router =
        client(&lab, "10.0.0.11", &format!("{}families = [\"savnet\", \"unicast\"]", password()));
    eventually(json!(["established", ["unicast"]]), || fields(&router, &["state", "families"]));
    for (announce, count) in [(true, 2), (false, 0)] {
        let (no, verb, state) =
            if announce { ("", "add", "enable") } else { ("no ", "del", "disable") };
        for (version, prefix, next_hop) in
            [(4, "172.16.0.0/24", "10.0.9.9"), (6, "3fff::/48", "2001:db8:0:9::9")]
        {
            let command = match kind {
                SpeakerKind::Bird => format!("{state} s{version}"),
                SpeakerKind::Gobgp => {
                    format!("global rib {verb} {prefix} nexthop {next_hop} -a ipv{version}")
                }
                _ => format!(
                    "configure\nrouter bgp\nno bgp network import-check\naddress-family ipv{version} unicast\n{no}network {prefix}"
                ),
            };
            reflector.ask(&command).unwrap();
        }
        eventually(count, || peer_of(&router)["routes_received"].take());
    }
    let keys = ["state", "times_established", "spas_advertised", "ignored"];
    assert_eq!(fields(&router, &keys), json!(["established", 1, 0, {}]));
    assert!(
        peer_of(&router)["last_error"]
            .as_str()
            .unwrap()
            .contains("does not offer the SAVNET family")
    );
}

fn md5_admits_only_the_right_key(kind: SpeakerKind) {
    let mut lab = lab(kind);
    lab.start_speakers().unwrap();
    let unicast = "families = [\"unicast\"]\n";
    let wrong = tempfile::NamedTempFile::new().unwrap();
    let right = client(&lab, "10.0.0.11", &format!("{unicast}{}", password()));
    eventually("established", || peer_of(&right)["state"].take());
    drop(right);

    std::fs::write(&wrong, "another key").unwrap();
    let router = client(&lab, "10.0.0.11", &format!("{unicast}password_file = {:?}", wrong.path()));
    eventually(true, || {
        sh(Some(lab.namespace("reflector")), "nstat -as").contains("TcpExtTCPMD5Failure")
    });
    assert_eq!(peer_of(&router)["times_established"], 0);
}

fn reflects_figure_1(kind: SpeakerKind) {
    let mut mesh = figure_1();
    let mut lab = lab(kind);
    lab.start().unwrap();
    for node in ["router1", "router2", "router3"] {
        let expected = mesh.router(node).ask(&["show", "rules"]).unwrap();
        eventually(expected, || lab.router(node).ask(&["show", "rules"]).unwrap());
        assert_eq!(
            fields(lab.router(node), &["families", "times_established", "ignored"]),
            json!([["savnet-vpn"], 1, {}])
        );
    }
    let totals = &lab.try_flows().unwrap().totals[0];
    assert_eq!(
        (totals.legitimate, totals.legitimate_blocked, totals.spoofed, totals.spoofed_passed),
        (24, 0, 44, 0)
    );

    // While router 2 is away, the reflector keeps its SPAs, even for a client that restarts.
    // Router 2's next table then replaces them.
    let before = spas_of(lab.router("router1"));
    let gone = "10.2.2.0/24".to_owned();
    lab.router("router2").stop(Signal::SIGTERM).unwrap();
    sh(Some(lab.namespace("router2")), &format!("ip route del {gone}"));
    lab.router("router1").stop(Signal::SIGTERM).unwrap();
    lab.router("router1").start().unwrap();
    eventually(before, || spas_of(lab.router("router1")));
    lab.router("router2").start().unwrap();
    eventually(false, || spas_of(lab.router("router1")).contains(&gone));
}

fn leaves_the_hosts_own_frr_alone(kind: SpeakerKind) {
    let mut lab = lab(kind);
    // Here savnet starts before FRR. In the restarts below, FRR is there first.
    lab.start().unwrap();
    let frr = Speaker::start(
        SpeakerKind::Frr,
        &example("reflectors/router1-bgpd.conf"),
        lab.namespace("router1"),
    )
    .unwrap();
    let history = || {
        let report: Value =
            serde_json::from_str(&frr.ask("show bgp neighbors 10.0.9.9 json").unwrap()).unwrap();
        json!(
            ["bgpState", "connectionsEstablished", "connectionsDropped"]
                .map(|key| &report["10.0.9.9"][key])
        )
    };
    eventually(json!(["Established", 1, 0]), history);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        lab.router("router1").stop(signal).unwrap();
        lab.router("router1").start().unwrap();
        lab.wait_until_settled().unwrap();
    }
    let careless = client(&lab, "10.0.0.1", "families = [\"unicast\"]");
    eventually(true, || {
        peer_of(&careless)["last_error"]
            .to_string()
            .contains("another process has a BGP connection")
    });
    assert_eq!(history(), json!(["Established", 1, 0]));
}

macro_rules! each_daemon {
    ($($module:ident = $kind:ident),*) => {$(
        mod $module {
            each_daemon!($kind: offers_savnet_and_receives_routes, md5_admits_only_the_right_key, reflects_figure_1, leaves_the_hosts_own_frr_alone);
        }
    )*};
    ($kind:ident: $($case:ident),*) => {$(
        #[test]
        fn $case() {
            proto_tests::isolated(|| super::$case(savnet_lab::SpeakerKind::$kind));
        }
    )*};
}

each_daemon!(frr = Frr, gobgp = Gobgp, bird = Bird);

#[test]
fn an_external_two_octet_peer_gives_every_path_over_ipv6_with_ttl_security() {
    isolated(|| {
        let lab = lab(SpeakerKind::Bird);
        let route = |name, asn| {
            format!(
                "protocol static {name} {{ ipv6; route 3fff::/48 blackhole {{ bgp_path.prepend({asn}); }}; }}"
            )
        };
        let session = "protocol bgp { local 2001:db8:0:9::9 as 64501; neighbor 2001:db8::1 as 64500; multihop 2; passive;
            ttl security; enable as4 off; enable extended messages; ipv6 { import all; export all; add paths tx; }; }";
        let routes = [route("a", 4_200_000_000_u32), route("b", 64502)].concat();
        let bird =
            bird(&lab, &format!("router id 10.0.9.9; protocol device {{}} {routes} {session}"));
        let peer = "address = \"2001:db8:0:9::9\"\nlocal_address = \"2001:db8::1\"\nasn = 64501\nttl_security = 2\nfamilies = [\"unicast\"]";
        let router = daemon(Some(lab.namespace("router1")), &format!("[[peer]]\n{peer}"));
        eventually(json!([2, {}]), || fields(&router, &["routes_received", "ignored"]));
        bird.ask("disable a").unwrap();
        eventually(1, || peer_of(&router)["routes_received"].take());
        assert!(bird.ask("show protocols all bgp1").unwrap().contains("0 imported"));
    });
}
