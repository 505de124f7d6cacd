use super::*;

const HEAD: &str = "asn = 64500\nrouter_id = \"192.0.2.1\"\n";

fn parse(rest: &str) -> anyhow::Result<Config> {
    Config::parse(&format!("{HEAD}{rest}"), Path::new("/etc/savnet/savnet.toml"))
}

#[test]
fn two_keys_suffice_and_nothing_listens_without_a_peer() {
    let config = parse("").unwrap();
    assert_eq!((config.listen.len(), config.backend), (0, Backend::Nftables));
    let config = parse("control_socket = \"run/s\"\n[[peer]]\naddress = \"192.0.2.2\"").unwrap();
    assert_eq!(config.control_socket, Path::new("/etc/savnet/run/s"));
    assert_eq!((config.listen.len(), config.engine.peers[0].transport.remote.port()), (2, 1790));
}

#[test]
fn each_mistake_is_named_with_its_line_and_its_fix() {
    let peer = "[[peer]]\naddress = \"192.0.2.2\"\n";
    let interface = "[[interface]]\nname = \"eth0\"\n";
    for (table, rest, line, words) in [
        ("", "own_prefixs = []", 3, "did you mean `own_prefixes`?"),
        ("", "own_prefixes = [\n\"10.0.0.1/8\"]", 4, "did you mean \"10.0.0.0/8\"?"),
        ("", "[[interface]]\nname = \"eth0\"\nnew_link_delay = 0", 5, "is a pattern"),
        ("", "[dataplane]\ntighten_delay = \"soon\"", 4, "such as \"30s\""),
        ("", "[dataplane]\nhold_back = \"999999999999999999s\"", 4, "up to ten years"),
        ("", "[bgp]\nsavnet_safi = 128", 4, "241 to 254"),
        ("", "[[peer]]\nport = 1", 3, "`address` is missing"),
        ("", "[local]\nprefixes = [\"::/0\"]", 4, "put it in `permit`"),
        (peer, "asn = 64501", 5, "iBGP only"),
        (peer, "families = [\"unicast\"]", 4, "needs a `local_address`"),
        (peer, "families = [\"savnet-vpn\"]", 5, "needs `vpn_route_target`"),
        (peer, "hold_time = \"2s\"", 5, "0, or from 3s"),
        (peer, "password_file = \"absent.key\"", 5, "cannot read /etc/savnet/absent.key"),
        (peer, peer, 6, "two [[peer]] tables"),
        (interface, "homing = \"multi\"", 5, "needs a `tag`"),
        (interface, "tag = 4294967295", 5, "from 1 to 4294967294"),
        (interface, "action = \"dorp\"", 5, "did you mean \"drop\"?"),
        (interface, "method = \"acl\"", 5, "set `role` to provider"),
        (interface, "role = \"peer\"\ntag = 1", 6, "for edge interfaces"),
        (interface, "role = \"provider\"\nmethod = \"bicone\"", 6, "for customers and peers"),
        (interface, "role = \"peer\"\nmethod = \"bar-sav\"", 6, "needs `neighbor_as`"),
        ("", "[rpki]\nrtr = [\"::1\"]", 4, "a host with a port"),
        (interface, interface, 6, "two [[interface]] tables"),
    ] {
        let error = parse(&format!("{table}{rest}")).unwrap_err().to_string();
        assert!(
            error.contains(&format!("line {line}: ")) && error.contains(words),
            "{rest}: {error}"
        );
    }
}

#[test]
fn an_error_does_not_repeat_a_password() {
    let error =
        parse("[[peer]]\naddress = \"192.0.2.2\"\npassword = \"hunter2\"").unwrap_err().to_string();
    assert!(error.contains("`password_file`") && !error.contains("hunter2"), "{error}");
    for line in ["Password = \"hunter2\"", "peer = [{ address = \"::1\", PASSWORD = \"hunter2\" }]"]
    {
        let error = parse(line).unwrap_err().to_string();
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn other_encodings_and_spellings_mean_the_same() {
    let clean = format!("{HEAD}[[interface]]\nname = \"eth0\"\naction = \"drop\"\n");
    let odd = "ASN = 'as64500'\r\n\r\nRouter_Id = \"192.0.2.1\"\r\n[[Interface]]\r\nname = \"eth0\"\r\naction = \"DROP\"";
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let directory = tempfile::tempdir().unwrap();
    let load = |bytes: &[u8]| {
        let path = directory.path().join("savnet.toml");
        std::fs::write(&path, bytes).unwrap();
        Config::load(&path).map(|config| config.engine.policy).unwrap()
    };
    let marked = format!("\u{FEFF}{odd}");
    for bytes in [odd.into(), marked.clone().into_bytes(), utf16(marked), utf16(odd.into())] {
        assert_eq!(load(&bytes), load(clean.as_bytes()));
    }
}
