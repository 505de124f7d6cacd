//! Route files, exports and SLURM files, in every format and encoding, and broken ones.

use std::io::Write;

use savnet_feeds::routes::RouteFiles;
use savnet_feeds::rpki::{Export, Slurm, merge};

use crate::*;

const CSV: &str = include_str!("samples/roas.csv");
const JSON: &str = include_str!("samples/export.json");
const TEXT: &str = include_str!("samples/routes.txt");
const BIRD: &str = include_str!("samples/bird.txt");
const FRR: &str = include_str!("samples/frr.json");
const SLURM: &str = include_str!("samples/slurm.json");
const ROAS: [&str; 3] = [
    "the ROA of AS0 for 192.0.2.0/24 up to /32",
    "the ROA of AS64501 for 192.0.2.0/24 up to /24",
    "the ROA of AS4200000000 for 2001:db8::/32 up to /48",
];

fn rpki(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    Export::read(bytes.as_ref())
        .map(|export| records(&export.rpki))
        .map_err(|error| error.to_string())
}

fn table(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    let mut files = RouteFiles::default();
    files.read(bytes.as_ref()).map_err(|error| error.to_string())?;
    Ok(routes([&files.into_routes()]))
}

fn packed(bytes: &[u8]) -> [Vec<u8>; 2] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(bytes).unwrap();
    bzip2.write_all(bytes).unwrap();
    [gzip.finish().unwrap(), bzip2.finish().unwrap()]
}

/// An MRT record of this type and subtype.
fn record(kind: &str, body: Vec<u8>) -> Vec<u8> {
    [hex("00000000"), hex(kind), (body.len() as u32).to_be_bytes().into(), body].concat()
}

/// The same text as other programs save it.
fn variants(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{FEFF}{text}");
    let mut variants: Vec<Vec<u8>> = Vec::new();
    for line_end in ["\r\n", "\r", "\n\n", "  \n"] {
        variants.push(text.replace('\n', line_end).into());
    }
    variants.push(marked.clone().into());
    variants.push(text.to_uppercase().into());
    variants.push(text.to_lowercase().into());
    variants.push(text.trim_end().into());
    for text in [text, &marked] {
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    variants.extend(packed(text.as_bytes()));
    variants
}

#[test]
fn every_variant_of_a_file_gives_the_result_of_the_clean_one() {
    assert_eq!(rpki(CSV).unwrap(), ROAS);
    let toas = ["the TOA of AS64501 for 198.51.100.0/24", "the TOA of AS64502 for 198.51.100.0/24"];
    assert_eq!(
        rpki(JSON).unwrap(),
        [ROAS[0], ROAS[1], toas[0], toas[1], ROAS[2], "AS64501 [64502, 64503]"]
    );
    assert_eq!(
        table(TEXT).unwrap(),
        ["10.1.0.0/16 64501 64502", "10.2.0.0/16 64501 {...}", "2001:db8:5::/48 64505 4200000000"]
    );
    for clean in [CSV, JSON] {
        for variant in variants(clean) {
            assert_eq!(rpki(&variant), rpki(clean), "{variant:?}");
        }
    }
    let respelled =
        [TEXT.replace('|', ";"), TEXT.replace("64501", "AS64501")].map(String::into_bytes);
    for variant in variants(TEXT).into_iter().chain(respelled) {
        assert_eq!(table(&variant), table(TEXT), "{variant:?}");
    }
}

#[test]
fn each_validators_dialect_is_read() {
    let rows = CSV.split_once('\n').unwrap().1;
    for dialect in [
        format!(
            "ASN,Prefix,Max prefix length\n{}",
            rows.replace(",ripe", "").replace(",apnic", "")
        ),
        format!("URI,ASN,IP Prefix,Max Length,Not Before\n{}", rows.replace("AS", "rsync://x,AS")),
        format!("sep=;\nOur ROAs\n;;;\n{}", CSV.replace(',', ";")),
        CSV.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
        rows.replace("AS", "").replace(',', "\t"),
        CSV.repeat(2),
    ] {
        assert_eq!(rpki(&dialect).unwrap(), ROAS, "{dialect}");
    }

    let usual = r#""aspas": [{ "customer_asid": 64501, "providers": [64502, 64503] }]"#;
    for dialect in [
        r#""aspas": [{"customer": "AS64501", "providers": ["AS64503", "AS64502"]}]"#,
        r#""aspas": [{
            "customer_asid": 64501,
            "provider_set": [{"asid": 64502}, {"asid": 64503, "afi_limit": "ipv4"}]
        }]"#,
        r#""aspa": {"64501": [64502, 64503]}"#,
        r#""provider_authorizations": {
            "ipv4": [{"customer_asid": 64501, "providers": [0, 64502]}],
            "ipv6": [{"customer_asid": 64501, "providers": [0, 64503]}]
        }"#,
    ] {
        let json = JSON.replace(usual, dialect).replace(r#""asn": 64501"#, r#""asn": "AS64501""#);
        assert_eq!(rpki(json), rpki(JSON), "{dialect}");
    }
}

#[test]
fn a_broken_file_gets_the_place_and_the_cause() {
    for (error, words) in [
        (rpki(""), "the file is empty"),
        (rpki(r#"{"vrps": []}"#), "no `roas`, `aspas` or `toas`"),
        (rpki("<html>"), "not a known export format"),
        (rpki(JSON.replace("48", "16")), "16 does not fit 2001:db8::/32 at line 6"),
        (
            rpki(JSON.replace("\"providers\"", "\"upstreams\"")),
            "is missing `customer_asid` or `providers` at line 8",
        ),
        (rpki(&JSON[..200]), "line 5: the file is cut off"),
        (rpki(CSV.replace("AS0", "ASX")), "line 3: \"ASX\" is not an AS number"),
        (rpki(&CSV[..CSV.len() - 3]), "line 4: the file is cut off"),
        (table(TEXT.replace("10.2.0.0", "10.2.0")), "line 2: \"10.2.0/16\" is not a prefix"),
        (table(&TEXT[..TEXT.len() - 33]), "line 7: the file is cut off"),
        (
            table(CSV),
            "line 1: \"ASN,IP Prefix,Max Length,Trust Anchor\" is not a line of `bgpdump -m`",
        ),
        (table(JSON), "this JSON has no unicast routes"),
        (table(&FRR[..100]), "line 3: the file is cut off"),
        (
            table(FRR.replace("\"path\"", "\"way\"")),
            "no route for 10.1.0.0/16 has a `path` at line 3",
        ),
        (table(BIRD.replace("10.2.0.0", "10.2.0")), "line 11: \"10.2.0/16 "),
        (table(&BIRD[..BIRD.find("0000000\n").unwrap()]), "line 27: the file is cut off"),
        (table(BIRD.replace("path", "origin")), "ask BIRD for `show route all`"),
        (table([0; 100]), "record 1, at byte 0: 0 is not a known MRT type"),
        (table(hex("00000000 000d 0002 7fffffff")), "the limit of 16 MiB"),
    ] {
        assert!(error.as_ref().is_err_and(|error| error.contains(words)), "{words}: {error:?}");
    }
}

#[test]
fn no_cut_of_a_file_with_an_end_mark_gives_a_shorter_list() {
    for file in packed(CSV.as_bytes()).into_iter().chain([JSON.trim_end().into()]) {
        for len in 0..file.len() {
            assert!(rpki(&file[..len]).is_err(), "{len} of {}", file.len());
        }
    }

    let header_len = CSV.find('\n').unwrap();
    for len in header_len + 1..CSV.len() {
        let start = &CSV[..len];
        // In CSV, only a cut at a line's end leaves no trace.
        if start.ends_with('\n') {
            continue;
        }
        if let Ok(export) = Export::read(start.as_bytes()) {
            assert!(export.warning.is_some(), "{len}");
        }
    }
}

#[test]
fn slurm_filters_and_then_asserts() {
    let slurm = Slurm::read(SLURM.as_bytes()).unwrap();
    let merged = records(&merge([&Export::read(JSON.as_bytes()).unwrap().rpki], &[&slurm]));
    let asserted = ["the ROA of AS4200000000 for 203.0.113.0/24 up to /24", "AS64501 [64509]"];
    assert_eq!(merged[0], ROAS[1]);
    assert_eq!(merged[3..], asserted);
    assert!(Slurm::read(JSON.as_bytes()).is_err());
}

#[test]
fn mrt_with_two_byte_numbers_a_short_mp_reach_and_updates() {
    let two_byte = "40020602025ba0fbf6 c011060201 0000fbf6";
    let update = |body| [hex("fbf5 fbf4 0000 0001 c0000201 c0000202"), bgp(2, body)].concat();
    let file = [
        record(
            "000c 0001",
            hex(&format!("0000 0000 0a010000 10 01 00000000 c0000201 fbf5 0012 {two_byte}")),
        ),
        record("000d 0001", hex("c0000202 0000 0001  00 c0000201 c0000201 fbf5")),
        record(
            "000d 0004",
            hex(
                "00000000 20 20010db8 0001  0000 00000000 001d 4002060201 0000fbf5 800e11 10 20010db8000000000000000000000001",
            ),
        ),
        record("0010 0001", update("0000 0007 4002040201fbf7 100a02 100a03")),
        record("0010 0001", update("0003 100a03 0000")),
    ];
    let file = file.concat();
    assert_eq!(
        table(&file).unwrap(),
        ["10.1.0.0/16 23456 64502", "10.2.0.0/16 64503", "2001:db8::/32 64501"]
    );
    let error = table(&file[..file.len() - 1]).unwrap_err();
    assert!(error.contains("record 5, at byte 207: the file is cut off"), "{error}");
}

#[test]
fn a_routers_own_listing_gives_every_unicast_path() {
    let expected = [
        "10.1.0.0/16 64501 64502",
        "10.1.0.0/16 64503 64502",
        "10.2.0.0/16 64501 {...}",
        "2001:db8:5::/48 64505 4200000000",
    ];
    assert_eq!(table(FRR).unwrap(), expected);
    for variant in variants(BIRD).into_iter().chain([BIRD.replace('\t', "    ").into()]) {
        assert_eq!(table(&variant).unwrap(), expected, "{variant:?}");
    }
    // FRR's keys keep their letter case.
    let recased = [FRR.to_uppercase(), FRR.to_lowercase()].map(String::into_bytes);
    for variant in variants(FRR).into_iter().filter(|variant| !recased.contains(variant)) {
        assert_eq!(table(&variant).unwrap(), expected, "{variant:?}");
    }
}

#[test]
fn any_member_that_slurm_does_not_define_there_is_an_error() {
    for (from, to, words) in [
        (r#""prefix": "192.0.0"#, r#""prefx": "192.0.0"#, r#"no member "prefx" here"#),
        (
            r#""prefix": "192.0.0.0/16""#,
            r#""prefixes": ["192.0.0.0/16"]"#,
            r#"no member "prefixes""#,
        ),
        (r#""asn": 0"#, r#""asn": 0, "maxPrefixLength": 24"#, r#"no member "maxPrefixLength""#),
        (r#""asn": 0"#, r#""asn": 0, "asn": 1"#, r#"has "asn" twice"#),
        ("prefixAssertions", "prefixAssertion", r#"no member "prefixAssertion""#),
        ("bgpsecAssertions", "prefixFilters", r#"no member "prefixFilters""#),
        ("locallyAddedAssertions", "assertions", r#"no member "assertions""#),
        (r#"sion": 2"#, r#"sion": 99"#, "SLURM version 99"),
    ] {
        let error = Slurm::read(SLURM.replace(from, to).as_bytes()).unwrap_err().to_string();
        assert!(error.contains(words) && error.contains("at line"), "{error}");
    }
    let key =
        r#""bgpsecAssertions": [{"asn": 1, "SKI": "YQ", "routerPublicKey": "Yg", "comment": ""}]"#;
    let slurm = Slurm::read(SLURM.replace(r#""bgpsecAssertions": []"#, key).as_bytes());
    assert_eq!(slurm.unwrap().entries(), 6);
}

#[test]
fn an_aspa_is_refused_at_its_first_provider_past_the_limit() {
    let providers = |count| "2,".repeat(count);
    assert!(rpki(format!(r#"{{"aspa": {{"1": [{}2]}}}}"#, providers(16_379))).is_ok());
    for start in [r#"{"aspa": {"1": ["#, r#"{"aspas": [{"customer": 1, "providers": ["#] {
        // The rest of the file is missing, and is never looked at.
        let error = rpki(format!("{start}{}", providers(16_381))).unwrap_err();
        assert!(error.contains("more than 16380 providers in one ASPA"), "{error}");
    }
}

#[test]
fn a_build_time_may_have_any_offset_and_one_that_is_no_time_gets_a_warning() {
    let read = |time: &str| {
        Export::read(format!(r#"{{"metadata": {{"buildtime": "{time}"}}, "roas": []}}"#).as_bytes())
            .unwrap()
    };
    let new_year = std::time::UNIX_EPOCH + std::time::Duration::from_secs(1_577_836_800);
    for time in [
        "2020-01-01T00:00:00Z",
        "2020-01-01T02:00:00+02:00",
        "2019-12-31T19:00:00-05:00",
        "2020-01-01 00:00:00",
    ] {
        let export = read(time);
        assert_eq!(export.built, Some(new_year), "{time}");
        assert_eq!(export.warning, None, "{time}");
    }
    assert!(read("last Tuesday").warning.unwrap().contains("its age is unknown"));
}

#[test]
fn a_second_dump_in_a_file_replaces_only_its_own_collectors_routes_of_its_family() {
    let index = |collector: u8, view: u8| {
        let peer = format!("00 c00002{collector:02x} c00002{collector:02x} fbf5");
        record("000d 0001", hex(&format!("000000{collector:02x} 0001 {view:02x} 0001 {peer}")))
    };
    let entry = |kind, prefix: &str| {
        record(kind, hex(&format!("00000000 {prefix} 0001 0000 00000000 0009 4002060201 0000fbf5")))
    };
    let ipv4 = |second: u8| entry("000d 0002", &format!("10 0a{second:02x}"));
    let first = [
        index(1, b'a'),
        ipv4(1),
        index(1, b'b'),
        ipv4(2),
        index(1, b'a'),
        entry("000d 0004", "10 3fff"),
        index(2, b'a'),
        ipv4(3),
    ]
    .concat();
    let prefixes = |file: &[u8]| table(file).unwrap().concat().replace(" 64501", " ");
    assert_eq!(prefixes(&first), "10.1.0.0/16 10.2.0.0/16 10.3.0.0/16 3fff::/16 ");
    let both = [first, index(1, b'a'), ipv4(4), index(1, b'b'), ipv4(5)].concat();
    assert_eq!(prefixes(&both), "10.3.0.0/16 10.4.0.0/16 10.5.0.0/16 3fff::/16 ");
}
