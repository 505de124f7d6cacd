//! `savnet plan` on real routing tables and RPKI exports.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use ipnet::IpNet;
use proto_tests::*;
use savnet_feeds::routes::{BmpDecoder, RouteFiles, Station, Vrf};
use savnet_feeds::rpki::Export;
use savnet_rules::{AddrSet, Routes};
use serde_json::Value;

fn bgpdump(file: &Path) -> String {
    String::from_utf8(
        Command::new("bgpdump").arg("-m").arg(file).output().expect("this needs bgpdump").stdout,
    )
    .unwrap()
}

fn contents(routes: &Routes) -> Vec<(u32, IpNet, String)> {
    let mut all: Vec<_> =
        routes.iter().map(|(peer, prefix, path)| (peer.0, prefix, path.to_string())).collect();
    all.sort_unstable();
    all
}

fn list(plan: &Value, index: usize) -> Vec<IpNet> {
    serde_json::from_value(plan["interfaces"][index]["prefixes"].clone()).unwrap()
}

#[test]
fn every_mrt_file_gives_the_routes_that_bgpdump_prints() {
    let Some(directory) = data("mrt") else { return };
    let files: Vec<_> = directory.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 7);
    for file in files {
        let text = bgpdump(&file);
        let mut ours = RouteFiles::default();
        let mut theirs = RouteFiles::default();
        let lines =
            text.lines().filter(|line| matches!(line.split('|').nth(2), Some("A" | "B"))).count();
        match ours.read_file(&file, &|_| {}) {
            Ok(count) => assert_eq!(count, lines, "{}", file.display()),
            Err(error) => assert!(
                error.to_string().contains("firstMB.bz2: record 9074, at byte")
                    && error
                        .to_string()
                        .ends_with(&format!("incomplete ({lines} routes came before)")),
                "{error}"
            ),
        }
        assert_eq!(theirs.read(text.as_bytes()).unwrap(), lines);
        assert!(
            contents(&ours.into_routes()) == contents(&theirs.into_routes()),
            "{}",
            file.display()
        );
    }
}

#[test]
fn every_rpki_export_gives_its_records() {
    for (file, roas, aspas) in [
        ("rpki-client-20250720T100145Z.json.bz2", 723_524, 100),
        ("rpki-client-20230504-ripe-TESTENV-old-aspa-shape.json.gz", 424_223, 6647),
        ("routinator-20190304.csv", 76_803, 0),
        ("stayrtr-sample.json", 19, 2),
    ] {
        let Some(path) = data(&format!("rpki/{file}")) else { return };
        let rpki = Export::read_file(&path, &|_| {}).unwrap().rpki;
        assert_eq!((rpki.authorizations().len(), rpki.aspas().len()), (roas, aspas), "{file}");
    }
}

#[test]
fn the_bmp_captures_are_read_without_error() {
    for file in [
        "pmacct-200-BMP-HUAWEI-locrib_instance-0",
        "pmacct-204-BMP-CISCO-peer_down-0",
        "netgauze-peers-with-different-caps",
    ] {
        let Some(capture) = data(&format!("captures/{file}.pcap")) else { return };
        for stream in tcp_streams(&capture).values() {
            let read = |vrf| {
                let mut station = Station::default();
                let now = std::time::Instant::now();
                station.set_vrf(vrf);
                station.handle_events(BmpDecoder::default().push(stream).unwrap(), now).unwrap();
                assert_eq!((station.is_damaged(), station.oddity()), (false, None), "{file}");
                station
            };
            let global = read(Vrf::default());
            // Each VRF is chosen by the text that the status gives for it.
            let vrfs = global.other_vrfs().iter().map(|vrf| read(vrf.to_string().parse().unwrap()));
            let stations: Vec<_> = vrfs.collect();
            let tables = stations.iter().chain([&global]).flat_map(Station::routes);
            let lengths: Vec<_> =
                tables.flat_map(Routes::iter).map(|(_, prefix, _)| prefix.prefix_len()).collect();
            assert!(
                !lengths.is_empty() && lengths.iter().all(|&length| length == 0 || length >= 8),
                "{file}: {lengths:?}"
            );
        }
    }
}

#[test]
fn bicone_on_the_jinx_table_as_drafted_and_with_guards() {
    let Some(table) = data("mrt/routeviews-jinx-20140530.bz2") else { return };
    let rpki = data("rpki/rpki-client-20250720T093135Z.json.bz2").unwrap();
    let text = bgpdump(&table);
    let routes: Vec<_> = text
        .lines()
        .map(|line| line.split('|').collect::<Vec<_>>())
        .map(|fields| (fields[4], fields[5].parse::<IpNet>().unwrap()))
        .collect();
    let peers: Vec<_> = routes
        .iter()
        .map(|route| route.0)
        .filter(|&asn| asn != "30844")
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect();
    let interface = |asn: &&str| {
        format!(
            "[[interface]]\nname = \"as{asn}\"\nrole = \"peer\"\nneighbor_as = [{asn}]\nmethod = \"bicone\"\n"
        )
    };
    let interfaces: String = peers.iter().map(interface).collect();

    for (guards, cone) in [(false, 109), (true, 21)] {
        let feeds = format!(
            "[routes]\nfiles = [{table:?}]\n[rpki]\nfiles = [{rpki:?}]\n[bicone]\nproviders = [30844]\nguards = {guards}\n"
        );
        let plan = unstarted(None, &format!("{feeds}{interfaces}")).ask(&["plan"]).unwrap();
        assert_eq!(plan["provider_cone"].as_array().unwrap().len(), cone);
        assert!(guards || list(&plan, 0).len() == 14_996);
        let blocked = |(index, peer): (usize, &&str)| {
            let list: AddrSet = list(&plan, index).into_iter().collect();
            assert!(!list.is_empty());
            routes
                .iter()
                .filter(|(asn, prefix)| {
                    asn == peer && prefix.prefix_len() > 0 && list.overlaps(*prefix)
                })
                .count()
        };
        let blocked: usize = peers.iter().enumerate().map(blocked).sum();
        writeln!(
            std::io::stderr(),
            "guards = {guards}: {blocked} routes of peers overlap their interface's blocklist"
        )
        .unwrap();
        assert_eq!(blocked == 0, guards);
    }
}

#[test]
fn the_special_purpose_list_is_that_of_the_iana_registries() {
    let Some(directory) = data("iana") else { return };
    let mut entries = Vec::new();
    for file in directory.read_dir().unwrap() {
        for row in
            csv::Reader::from_path(file.unwrap().path()).unwrap().records().map(Result::unwrap)
        {
            // An entry with a termination date no longer applies.
            if &row[4] != "N/A" {
                continue;
            }
            let blocked = row[5].starts_with("False") || row[8].starts_with("False");
            let prefixes = row[0].split([',', ' ']).filter_map(|word| word.parse::<IpNet>().ok());
            entries.extend(prefixes.map(|prefix| (prefix, blocked)));
        }
    }
    entries.sort();
    let mut expected = AddrSet::default();
    for (prefix, blocked) in entries {
        if blocked {
            expected.insert(prefix);
        } else {
            expected.remove(prefix);
        }
    }
    let plan = unstarted(
        None,
        "[[interface]]\nname = \"up\"\nrole = \"provider\"\nblock_special_purpose = true",
    )
    .ask(&["plan"])
    .unwrap();
    assert_eq!(list(&plan, 0), expected.prefixes().collect::<Vec<_>>());
}
