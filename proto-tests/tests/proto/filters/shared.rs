//! What holds for every data plane.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use etherparse::{IpNumber, PacketBuilder};
use savnet_lab::Receiver;

use super::*;

pub(super) fn verdicts_equal_a_model_after_every_change(mut filtered: Filtered) {
    let mut rng = fastrand::Rng::with_seed(1);
    // Windows of 64 addresses: among many ranges, astride a /8, and at both ends of both families.
    let top = |afi| (afi, Span::all(afi).last() - 63);
    let windows = [
        (Afi::Ipv4, 0x0A00_07E0),
        (Afi::Ipv4, 0x13FF_FFE0),
        (Afi::Ipv6, 0x3FFF << 112 | 0x7E0),
        top(Afi::Ipv4),
    ];
    let unsendable = [(Afi::Ipv4, 0), (Afi::Ipv6, 0), top(Afi::Ipv6)];
    let address = |afi, bits| Span::new(afi, bits, bits).unwrap().prefixes().next().unwrap().addr();
    let mut sources: Vec<_> = windows
        .iter()
        .flat_map(|&(afi, base)| (0..64).map(move |n| address(afi, base + n)))
        .collect();
    sources.retain(|&source| source != ip("255.255.255.255"));

    let mut filter = allow(AddrSet::default());
    for step in 0..120 {
        match step {
            30 => filter.permitted.extend(comb(3000).spans()),
            60 => filter.settings.list = ListKind::Block,
            90 => filter.permitted.remove_all(set("10.0.0.0/8 3fff::/16").spans()),
            _ => {}
        }
        for &(afi, base) in windows.iter().chain(&unsendable) {
            let size = 1 << rng.u32(..6);
            let first = base + rng.u128(..64) / size * size;
            let span = Span::new(afi, first, first + (size - 1)).unwrap();
            if rng.bool() { filter.permitted.insert(span) } else { filter.permitted.remove(span) }
        }
        filtered.install("in", filter.clone());
        let model: Vec<_> =
            sources.iter().map(|&source| filter.permitted.contains(source)).collect();
        assert_eq!(filtered.verdicts(&sources), model, "step {step}");
        if step % 10 == 0 {
            assert_eq!(filtered.dataplane.read_back().unwrap(), filtered.filters, "step {step}");
            assert!(!filtered.dataplane.was_disturbed().unwrap());
        }
    }
}

/// Such a list has hash sets with nftables, and shortcuts with eBPF.
pub(super) fn a_long_list_of_mixed_lengths_equals_a_model(mut filtered: Filtered) {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut prefix = || {
        let (address, lengths): (IpAddr, &[u8]) = if rng.bool() {
            (tooth(rng.u32(..1 << 26)), &[24, 24, 24, 23, 22, 20, 19, 16, 27, 32])
        } else {
            let bits = 0x3FFF << 112 | rng.u128(..1 << 102);
            (std::net::Ipv6Addr::from_bits(bits).into(), &[48, 48, 48, 47, 44, 42, 40, 37, 56, 128])
        };
        ipnet::IpNet::new(address, *rng.choice(lengths).unwrap()).unwrap().trunc()
    };
    let first: Vec<_> = std::iter::repeat_with(&mut prefix).take(6000).collect();
    let mut filter = allow(first.iter().copied().collect());
    for (step, old) in first.chunks(30).take(12).enumerate() {
        let changed: Vec<_> =
            old.iter().flat_map(|&old| [old, old.supernet().unwrap(), prefix()]).collect();
        for (&prefix, n) in changed.iter().zip(step..) {
            match n % 5 {
                0 | 1 => filter.permitted.remove(prefix),
                2 | 3 => filter.permitted.insert(prefix),
                _ => {}
            }
        }
        filter.settings.list = if step < 8 { ListKind::Allow } else { ListKind::Block };
        filtered.install("in", filter.clone());
        let around = changed.iter().map(|prefix| prefix.supernet().unwrap());
        let sources: Vec<_> =
            around.flat_map(|prefix| [prefix.network(), prefix.broadcast()]).collect();
        let model: Vec<_> =
            sources.iter().map(|&source| filter.permitted.contains(source)).collect();
        assert_eq!(filtered.verdicts(&sources), model, "step {step}");
    }
    assert_eq!(filtered.restart(), filtered.filters);
}

pub(super) fn no_permitted_packet_is_lost_while_the_list_changes(mut filtered: Filtered) {
    let steady = comb(1500);
    filtered.install("in", allow(steady.clone()));
    let done = AtomicBool::new(false);
    let injector = Injector::new(&filtered.bench.near, "eth0");
    let sent = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let sources = (0..1500)
                .cycle()
                .map(|n| tooth(2 * n))
                .take(20_000_000)
                .take_while(|_| !done.load(Ordering::Relaxed));
            let mut sent = 0_u64;
            for source in sources {
                injector.send(&udp(source, Bench::destination(source), 0));
                sent += 1;
            }
            sent
        });
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..200 {
            // Ranges merge and split around those in use, and now and then the list triples.
            let mut filter = allow(if step % 20 == 19 { comb(4500) } else { steady.clone() });
            filter.permitted.extend((0..50).map(|_| tooth(rng.u32(..3000))));
            filter.settings.list = if step % 50 < 25 { ListKind::Allow } else { ListKind::Block };
            filtered.install("in", filter);
        }
        done.store(true, Ordering::Relaxed);
        traffic.join().unwrap()
    });
    let tally = filtered.tally(Afi::Ipv4);
    assert!(tally.checked > 1000 && tally.checked <= sent, "{tally:?} of {sent}");
    assert_eq!(tally.denied, 0);
}

pub(super) fn each_action_counts_and_drops_as_it_says(mut filtered: Filtered) {
    let sources = [ip("10.0.0.1"), ip("10.9.0.1"), ip("3fff::1")];
    let mut filter = allow(set("10.0.0.0/24"));
    for (action, enforced, spoofed_pass) in
        [(Action::Count, true, true), (Action::Drop, false, true), (Action::Drop, true, false)]
    {
        filter.settings.action = action;
        filter.settings.enforced = enforced;
        filtered.install("in", filter.clone());
        assert_eq!(filtered.verdicts(&sources), [true, spoofed_pass, spoofed_pass]);
    }
    let v4 = filtered.tally(Afi::Ipv4);
    let v6 = filtered.tally(Afi::Ipv6);
    assert_eq!([v4.checked, v4.denied, v4.dropped, v6.denied, v6.dropped], [6, 3, 1, 3, 1]);
    let mut samples: Vec<_> = filtered
        .dataplane
        .samples()
        .unwrap()
        .iter()
        .map(|sample| (sample.interface, sample.source, sample.count))
        .collect();
    samples.sort();
    assert_eq!(samples, [(name("in"), sources[1], 3), (name("in"), sources[2], 3)]);
    // A packet for the router itself is checked too.
    assert!(filtered.denies(&udp(sources[1], "192.0.2.1:53".parse().unwrap(), 0)));

    filter.settings.action = Action::RateLimit(5.try_into().unwrap());
    filtered.install("in", filter);
    let started = std::time::Instant::now();
    let passed =
        filtered.verdicts(&sources[1..].repeat(200)).into_iter().filter(|&passed| passed).count();
    let allowance = 5.0 * (1.0 + started.elapsed().as_secs_f64());
    assert!(passed >= 5 && passed as f64 <= allowance + 1.0, "{passed} passed");
    let sampled: u64 =
        filtered.dataplane.samples().unwrap().iter().map(|sample| sample.count).sum();
    assert!(
        sampled as f64 <= 2.0 * (110.0 + 10.0 * started.elapsed().as_secs_f64()),
        "{sampled} samples of 400 packets"
    );
}

pub(super) fn link_scope_traffic_passes_an_empty_allowlist(mut filtered: Filtered) {
    filtered.install("in", allow(AddrSet::default()));
    let datagram = |source, to: &str| udp(ip(source), to.parse::<SocketAddr>().unwrap(), 0);
    let other = |source, to, protocol: u8, first_byte| {
        let builder = match (ip(source), ip(to)) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 255)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 255)
            }
            _ => unreachable!(),
        };
        let mut packet = Vec::new();
        builder.write(&mut packet, IpNumber(protocol), &[first_byte, 0, 0, 0, 0, 0, 0, 0]).unwrap();
        packet
    };
    for (what, packet, denied) in [
        ("DHCP discovery", datagram("0.0.0.0", "255.255.255.255:67"), false),
        ("DHCP renewal", datagram("10.9.9.9", "192.0.2.1:67"), false),
        ("DHCP relay to another of our addresses", datagram("10.9.9.9", "198.51.100.1:67"), false),
        ("DHCPv6 solicitation", datagram("fe80::9", "[ff02::1:2]:547"), false),
        ("DHCPv6 reply from a global address", datagram("3fff::9", "[fe80::ff:fe00:1]:546"), false),
        ("DHCPv6 relay reply", datagram("3fff::9", "[2001:db8:a::1]:547"), false),
        ("address check", other("::", "ff02::1:ff00:9", 58, 135), false),
        ("solicitation from a global address", other("3fff::9", "ff02::1:ff00:1", 58, 135), false),
        (
            "advertisement between global addresses",
            other("3fff::9", "2001:db8:a::1", 58, 136),
            false,
        ),
        ("MLD", other("fe80::9", "ff3e::1", 58, 131), false),
        ("VRRP", other("10.9.9.9", "224.0.0.18", 112, 0x31), false),
        ("unicast VRRP", other("10.9.9.9", "192.0.2.1", 112, 0x31), false),
        ("forwarded on DHCP's port", datagram("10.9.9.9", "198.51.100.2:67"), true),
        ("forwarded on DHCPv6's port", datagram("3fff::9", "[2001:db8:b::2]:547"), true),
        ("forwarded neighbour advertisement", other("3fff::9", "2001:db8:b::2", 58, 136), true),
        ("forwarded from IPv4 link-local", datagram("169.254.0.9", "198.51.100.2:53"), true),
        ("routed multicast", datagram("10.9.9.9", "224.0.1.1:123"), true),
        ("echo request to us", other("3fff::9", "2001:db8:a::1", 58, 128), true),
    ] {
        assert_eq!(filtered.denies(&packet), denied, "{what}");
    }
    // And for real: the host finds the router by neighbour discovery, and reaches its DHCPv6 port.
    let server = Receiver::new(&filtered.bench.router, 547).unwrap();
    let client =
        savnet_lab::Sender::new(&filtered.bench.near, "eth0", ip("2001:db8:a::2")).unwrap();
    client.send(7, "[2001:db8:a::1]:547".parse().unwrap()).unwrap();
    eventually(Some(7), || server.drain().next());
}

pub(super) fn the_reverse_path_checks_let_exempt_sources_pass(mut filtered: Filtered) {
    let routes = [
        "10.1.0.0/16 via 192.0.2.2",
        "10.2.0.0/16 via 198.51.100.2",
        "3fff:1::/32 via 2001:db8:a::2",
        "3fff:2::/32 via 2001:db8:b::2",
        "10.5.0.0/16 nexthop via 198.51.100.2 nexthop via 192.0.2.2",
        "3fff:5::/32 nexthop via 2001:db8:b::2 nexthop via 2001:db8:a::2",
    ];
    ip_batch(&filtered.bench.router, routes.map(|route| format!("route add {route}")));
    let sources = [
        "10.1.0.1",
        "10.2.0.1",
        "10.3.0.1",
        "10.4.0.1",
        "3fff:1::1",
        "3fff:2::1",
        "3fff:3::1",
        "3fff:4::1",
    ]
    .map(ip);
    let mut filter = Filter {
        settings: Settings::new(ListKind::Block, Action::Drop),
        permitted: AddrSet::everything(),
    };
    filter.settings.urpf_exempt = set("10.4.0.0/16 3fff:4::/32");
    for routing in &mut filter.settings.link.routing {
        routing.multipath = true;
    }
    // In IPv6, nftables sees one hop of a multipath route, and so enforces only the loose check.
    let strict_elsewhere = [false, filtered.backend == Backend::Nftables];
    for (urpf, elsewhere, unrouted) in [
        (Urpf::Strict, strict_elsewhere, false),
        (Urpf::Loose, [true; 2], false),
        (Urpf::None, [true; 2], true),
    ] {
        filter.settings.urpf = urpf;
        filtered.install("in", filter.clone());
        let expected = elsewhere.map(|elsewhere| [true, elsewhere, unrouted, true]);
        assert_eq!(filtered.verdicts(&sources), expected.concat(), "{urpf}");
        let multipath = (1..20).flat_map(|n| [format!("10.5.0.{n}"), format!("3fff:5::{n}")]);
        let multipath: Vec<_> = multipath.map(|text| ip(&text)).collect();
        assert_eq!(filtered.verdicts(&multipath), vec![true; multipath.len()], "{urpf}");
        assert_eq!(filtered.dataplane.read_back().unwrap()[&name("in")].settings.urpf, urpf);
    }
}

pub(super) fn rules_and_counters_outlive_the_process(mut filtered: Filtered) {
    let sources = [tooth(0), tooth(1)];
    filtered.install("in", allow(comb(2500)));
    filtered.install("out", allow(AddrSet::everything()));
    assert_eq!(filtered.verdicts(&sources), [true, false]);
    assert_eq!(filtered.restart(), filtered.filters);
    assert_eq!(filtered.verdicts(&sources), [true, false]);

    filtered.filters.clear();
    filtered.install("in", allow(set("10.0.0.1/32")));
    assert_eq!(filtered.verdicts(&sources), [false, true]);
    assert_eq!(filtered.restart(), filtered.filters);
    assert_eq!(filtered.tally(Afi::Ipv4).dropped, 3);
    filtered.dataplane.flush().unwrap();
    assert_eq!(filtered.verdicts(&sources), [true; 2]);
    assert_eq!(filtered.restart(), Filters::new());
}

pub(super) fn bridged_frames_are_left_alone(mut filtered: Filtered) {
    let bridge = "ip link add br0 address 02:00:00:00:00:09 type bridge nf_call_iptables 1; ip link set br0 up;
        for port in in out; do ip address flush dev $port; ip link set $port master br0; done; ip address add 192.0.2.1/24 dev br0";
    sh(Some(&filtered.bench.router), bridge);
    let mut filter = allow(AddrSet::default());
    filter.settings.bridge_addresses = [9, 1, 3].map(|station| [2, 0, 0, 0, 0, station]).into();
    filtered.install("br0", filter);
    let source = ip("10.9.9.9");
    let packet = udp(source, Bench::destination(source), 7);
    eventually(Some(7), || {
        filtered.bench.injector.send_frame(&Injector::frame(4, &packet));
        filtered.bench.receiver.drain().last()
    });
    for station in [9, 1] {
        filtered.bench.injector.send_frame(&Injector::frame(station, &packet));
    }
    eventually(2, || filtered.dataplane.counters().unwrap()[&name("br0")][0].dropped);
}
