//! Each feed example as written: dual stack, with a customer that has a link to a second router too.

use proto_tests::*;
use savnet_lab::{Router, Speaker, SpeakerKind};
use serde_json::{Value, json};

use crate::live_feeds::speaker;

/// The customer announces the first two on the filtered link, and the others only to our other
/// router.
const LEGITIMATE: [&str; 4] = ["10.1.0.9", "3fff:1::9", "10.2.0.9", "3fff:2::9"];
/// The customer also announces the last of these. It is ours, and the router's policy rejects it.
const SPOOFED: [&str; 3] = ["10.3.0.9", "3fff:3::9", "203.0.113.99"];

fn text(name: &str) -> String {
    std::fs::read_to_string(example(name)).unwrap()
}

/// A BIRD with one session for each family. It announces these routes as from `origin`.
fn neighbor(
    id: &str,
    asn: u32,
    router: ([&str; 2], u32),
    routes: [&[&str]; 2],
    origin: u32,
) -> String {
    let mut config = format!("router id {id}; protocol device {{}}\n");
    let path =
        if asn == origin { ";".into() } else { format!("{{ bgp_path.prepend({origin}); }};") };
    for ((family, address), routes) in ["ipv4", "ipv6"].into_iter().zip(router.0).zip(routes) {
        let routes: String =
            routes.iter().map(|it| format!("route {it} blackhole {path}")).collect();
        // Without zebra, FRR refuses the link-local next hop that BIRD adds on a direct session.
        let own = format!("{}2", address.trim_end_matches('1'));
        config += &format!(
            "protocol static {{ {family}; {routes} }}
             protocol bgp {family}_session {{ local {own} as {asn}; neighbor {address} as {}; multihop;
               connect delay time 1; connect retry time 1; error wait time 1, 1;
               {family} {{ import none; export all; next hop self; }}; }}\n",
            router.1
        );
    }
    config
}

const OWN_LINK: [&[&str]; 2] = [&["10.1.0.0/16", "203.0.113.0/24"], &["3fff:1::/32"]];
const OTHER_LINK: [&[&str]; 2] = [&["10.2.0.0/16"], &["3fff:2::/32"]];

/// The customer on `near`, and our other router on `far`.
fn neighbors(bench: &Bench) -> [Speaker; 2] {
    sh(
        Some(&bench.router),
        "ip address add 203.0.113.1 dev lo; ip address add 203.0.113.11 dev lo",
    );
    let customer =
        neighbor("192.0.2.2", 64501, (["192.0.2.1", "2001:db8:a::1"], 64500), OWN_LINK, 64501);
    let other = neighbor(
        "198.51.100.2",
        64500,
        (["198.51.100.1", "2001:db8:b::1"], 64500),
        OTHER_LINK,
        64501,
    );
    [(customer, &bench.near), (other, &bench.far)]
        .map(|(config, namespace)| speaker(SpeakerKind::Bird, &config, namespace))
}

fn start(bench: &Bench, config: &str) -> Router {
    let mut router = Router::with_config(&savnet(), config, Some(bench.router.clone())).unwrap();
    router.start().unwrap();
    router
}

fn status(router: &Router) -> Value {
    router.ask(&["show", "status"]).unwrap()
}

fn verdicts<const N: usize>(bench: &Bench, router: &Router, sources: [&str; N]) -> Vec<bool> {
    let dropped = || {
        let status = status(router);
        let mut interfaces = status["interfaces"].as_array().unwrap().iter();
        let link = interfaces.find(|entry| entry["name"] == "in").unwrap();
        ["ipv4", "ipv6"].into_iter().map(|family| link[family]["dropped"].as_u64().unwrap()).sum()
    };
    bench.verdicts(&sources.map(|source| source.parse().unwrap()), dropped)
}

#[track_caller]
fn assert_settles(bench: &Bench, router: &Router) {
    let look = || {
        let packets = [verdicts(bench, router, LEGITIMATE), verdicts(bench, router, SPOOFED)];
        let status = status(router);
        json!([packets, status["problems"], status["warnings"]])
    };
    let packets = [vec![true; 4], vec![false; 3]];
    eventually(json!([packets, [], []]), look);
}

#[track_caller]
fn wait_for(router: &Router, key: &str, words: &str) {
    eventually(words.to_owned(), || {
        let lines = status(router)[key].to_string();
        if lines.contains(words) { words.into() } else { lines }
    });
}

fn bmp_example(kind: SpeakerKind, file: &str) {
    let bench = Bench::build();
    let mut router = start(&bench, &text("bmp/savnet.toml"));
    let _monitored = Speaker::start(kind, &example(file), &bench.router).unwrap();
    let _neighbors = neighbors(&bench);
    assert_settles(&bench, &router);

    // The neighbours' sessions came up after the BMP connection. After a restart, their routes are
    // part of its first dump.
    router.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
    router.start().unwrap();
    assert_settles(&bench, &router);
    let routes = router.ask(&["show", "routes", "10.2.0.9"]).unwrap();
    let neighbor = &routes["neighbors"][0];
    let route = &routes["routes"][0];
    assert_eq!(json!([neighbor["asn"], neighbor["ipv4"], neighbor["ipv6"]]), json!([64501, 2, 2]));
    assert_eq!(json!([route["peer_asn"], route["path"]]), json!([64500, [64501]]));
    // FRR puts its own AS in front of this route's path.
    assert_eq!(
        router.ask(&["show", "routes", "10.1.0.0/16"]).unwrap()["routes"][0]["path"],
        json!([64501])
    );
}

#[test]
fn the_bmp_example_for_frr_passes_the_customer_on_both_links_and_in_both_families() {
    isolated(|| bmp_example(SpeakerKind::Frr, "bmp/bgpd.conf"));
}

#[test]
fn the_bmp_example_for_gobgp_passes_the_customer_on_both_links_and_in_both_families() {
    isolated(|| bmp_example(SpeakerKind::Gobgp, "bmp/gobgpd.toml"));
}

#[test]
fn a_family_that_frr_does_not_monitor_is_open_and_the_other_is_enforced() {
    isolated(|| {
        let bench = Bench::build();
        let router = start(&bench, &text("bmp/savnet.toml"));
        let config = text("bmp/bgpd.conf").replace("  bmp monitor ipv6 unicast post-policy\n", "");
        let _frr = speaker(SpeakerKind::Frr, &config, &bench.router);
        let _neighbors = neighbors(&bench);
        eventually(vec![false, true, false], || verdicts(&bench, &router, SPOOFED));
        eventually(vec![true; 4], || verdicts(&bench, &router, LEGITIMATE));
        wait_for(
            &router,
            "problems",
            "neighbor source AS64501 is partial: no route feed has an IPv6 route",
        );

        reload(&router, "action = ", "block = [\"::/0\"]\naction = ");
        eventually(vec![false; 3], || verdicts(&bench, &router, SPOOFED));
        eventually(true, || status(&router)["healthy"].take());
    });
}

#[test]
fn routes_from_before_policy_get_a_warning_until_those_from_after_it_come() {
    isolated(|| {
        let bench = Bench::build();
        let config = text("bmp/gobgpd.toml");
        let router = start(&bench, &text("bmp/savnet.toml"));
        let _neighbors = neighbors(&bench);
        let gobgp = speaker(
            SpeakerKind::Gobgp,
            &config.replace("\"post-policy", "\"pre-policy"),
            &bench.router,
        );
        wait_for(&router, "warnings", "AS64501 are from before the router's policy");
        eventually(vec![false, false, true], || verdicts(&bench, &router, SPOOFED));
        drop(gobgp);
        let _gobgp =
            speaker(SpeakerKind::Gobgp, &config.replace("\"post-policy", "\"all"), &bench.router);
        assert_settles(&bench, &router);
    });
}

#[test]
fn the_unicast_example_passes_the_customer_and_without_rr_client_the_kernel_shows_the_lack() {
    isolated(|| {
        let bench = Bench::build();
        let _neighbors = neighbors(&bench);
        let bird = Speaker::start(SpeakerKind::Bird, &example("unicast/bird.conf"), &bench.router);
        let router = start(&bench, &text("unicast/savnet.toml"));
        assert_settles(&bench, &router);

        drop(bird.unwrap());
        let config = text("unicast/bird.conf").replace("  rr client;\n", "");
        let _bird = speaker(SpeakerKind::Bird, &config, &bench.router);
        wait_for(
            &router,
            "problems",
            "out of out that no route feed has: 10.2.0.0/16, 3fff:2::/32",
        );
        eventually(json!(1), || {
            router.ask(&["show", "routes"]).unwrap()["neighbors"][0]["ipv6"].take()
        });
        outlast_the_delay(&router);
        assert_eq!(verdicts(&bench, &router, LEGITIMATE), [true; 4]);

        reload(&router, "[bgp]", "[routes]\ncheck_kernel = false\n[bgp]");
        router.ask(&["accept"]).unwrap();
        eventually(vec![true, true, false, false], || verdicts(&bench, &router, LEGITIMATE));
    });
}

#[test]
fn the_bird_of_the_bicone_labs_gives_what_it_learns_by_ibgp() {
    isolated(|| {
        let bench = Bench::build();
        sh(Some(&bench.near), "ip address add 172.16.24.2/24 dev eth0");
        sh(
            Some(&bench.router),
            "ip address add 172.16.24.4/24 dev in; ip address add 10.4.0.1 dev lo; ip address add 10.4.0.2 dev lo",
        );
        let customer = "router id 172.16.24.2; protocol device {}
            protocol static { ipv4; route 10.1.0.0/16 blackhole; } protocol static { ipv6; route 3fff:1::/32 blackhole; }
            protocol bgp { local as 64502; neighbor 172.16.24.4 as 64504; connect delay time 1; connect retry time 1;
              ipv4 { import none; export all; }; ipv6 { import none; export all; next hop address 2001:db8:a::2; }; }";
        let other = neighbor(
            "198.51.100.2",
            64504,
            (["198.51.100.1", "2001:db8:b::1"], 64504),
            OTHER_LINK,
            64502,
        );
        let own = format!(
            "include {:?};
             protocol bgp {{ local as ME; direct; neighbor 198.51.100.2 as ME; ipv4 {{ import all; export none; }}; }}
             protocol bgp {{ local as ME; direct; neighbor 2001:db8:b::2 as ME; ipv6 {{ import all; export none; }}; }}",
            example("bicone-figure-1/as4.conf")
        );
        let _birds = [(customer, &bench.near), (&other, &bench.far), (&own, &bench.router)]
            .map(|(config, namespace)| speaker(SpeakerKind::Bird, config, namespace));
        let config = text("bicone-figure-1/as4-efp-urpf.toml")
            .replace("\"as2\"", "\"in\"")
            .replace("\"rpki.json\"", &format!("{:?}", example("bicone-figure-1/rpki.json")));
        let router = start(&bench, &config);
        let look = || [verdicts(&bench, &router, LEGITIMATE), verdicts(&bench, &router, SPOOFED)];
        eventually([vec![true; 4], vec![false; 3]], look);
    });
}

#[test]
fn each_example_reflector_gives_both_families_of_a_routers_routes() {
    isolated(|| {
        for kind in [SpeakerKind::Frr, SpeakerKind::Gobgp, SpeakerKind::Bird] {
            let mut site = Site::build();
            let _reflector = site.stock(kind, &stock_config(kind));
            let own = "router id 10.0.0.1; protocol device {}
                protocol static { ipv4; route 10.77.0.0/16 blackhole { bgp_path.prepend(64501); }; }
                protocol static { ipv6; route 3fff:1::/32 blackhole { bgp_path.prepend(64501); }; }
                protocol bgp { local 10.0.0.1 as 64500; neighbor 10.0.9.9 as 64500; connect delay time 1; connect retry time 1;
                  ipv4 { import none; export all; }; ipv6 { import none; export all; next hop address 2001:db8::1; }; }";
            let _bird = speaker(SpeakerKind::Bird, own, site.namespace(EDGE_1));
            let router = &mut site.routers[EDGE_1];
            edit(router, "[\"savnet-vpn\"]", "[\"savnet-vpn\", \"unicast\"]");
            router.start().unwrap();
            eventually(json!([64501, 1, 1]), || {
                let row = &router.ask(&["show", "routes"]).unwrap()["neighbors"][0];
                json!([row["asn"], row["ipv4"], row["ipv6"]])
            });
        }
    });
}
