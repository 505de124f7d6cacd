//! Every form of the link-scope exemptions, against the table that states them.
//!
//! The packets are generated from the table: some that each entry covers, and some that it just misses.
//! Where a form is known to differ from the table, its test says exactly how.

use std::net::Ipv6Addr;

use etherparse::{IpNumber, PacketBuilder};
use ipnet::IpNet;
use savnet_dataplane::export::{Export, Format};
use savnet_rules::link_scope::{
    EXEMPTIONS, Exemption, MULTICAST_FLAGS, Recipient, Traffic, is_link_scope_source, traffic_to,
};

use super::*;

/// The only source that the list under test permits.
const PERMITTED: &str = "192.0.2.2";
const SUBNET_BROADCAST: &str = "192.0.2.255";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Packet {
    source: IpAddr,
    destination: IpAddr,
    payload: Payload,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Payload {
    Udp { port: u16 },
    Tcp { port: u16 },
    Icmpv6 { kind: u8 },
    Other { protocol: u8 },
}

fn router(afi: Afi) -> IpAddr {
    ip(if afi == Afi::Ipv4 { "192.0.2.1" } else { "2001:db8:a::1" })
}

impl Packet {
    /// A packet for `far` that nothing exempts.
    fn spoofed(afi: Afi) -> Self {
        let source = ip(if afi == Afi::Ipv4 { "10.9.9.9" } else { "3fff::9" });
        let destination = Bench::destination(source).ip();
        Self { source, destination, payload: Payload::Udp { port: 9 } }
    }

    fn with_source(source: IpAddr) -> Self {
        Self { source, ..Self::spoofed(Afi::of_address(source)) }
    }

    fn with_destination(destination: IpAddr) -> Self {
        Self { destination, ..Self::spoofed(Afi::of_address(destination)) }
    }

    fn with_payload(afi: Afi, payload: Payload) -> Self {
        Self { payload, ..Self::spoofed(afi) }
    }

    fn afi(&self) -> Afi {
        Afi::of_address(self.source)
    }

    fn is(&self, traffic: &Traffic) -> bool {
        match (traffic, self.payload) {
            (Traffic::From(prefix), _) => prefix.contains(&self.source),
            (Traffic::To(prefix), _) => prefix.contains(&self.destination),
            (Traffic::ToMulticast(prefix), _) => {
                matches!(self.destination, IpAddr::V6(group) if prefix.contains(&(group & !MULTICAST_FLAGS)))
            }
            (Traffic::Udp(afi, ports), Payload::Udp { port }) => {
                *afi == self.afi() && ports.contains(&port)
            }
            (Traffic::Protocol(number), Payload::Other { protocol }) => protocol == *number,
            (Traffic::Icmpv6(kinds), Payload::Icmpv6 { kind }) => kinds.contains(&kind),
            _ => false,
        }
    }

    fn is_for(&self, recipient: Recipient) -> bool {
        match recipient {
            Recipient::Any => true,
            Recipient::Router => self.destination == router(self.afi()),
            Recipient::SubnetBroadcast => self.destination == ip(SUBNET_BROADCAST),
        }
    }

    fn is_covered_by(&self, exemption: &Exemption) -> bool {
        self.is(&exemption.traffic) && self.is_for(exemption.recipient)
    }

    fn is_exempt(&self) -> bool {
        EXEMPTIONS.iter().any(|exemption| self.is_covered_by(exemption))
    }

    /// Whether the packet is exempt in a way that a plain prefix can state.
    fn is_exempt_by_prefix(&self) -> bool {
        traffic_to(Recipient::Any).any(|traffic| match traffic {
            Traffic::ToMulticast(prefix) => IpNet::V6(*prefix).contains(&self.destination),
            _ => self.is(traffic),
        })
    }

    /// Whether the packet would be exempt as traffic to the router, if it went there.
    fn is_traffic_for_router(&self) -> bool {
        traffic_to(Recipient::Router).any(|traffic| self.is(traffic))
    }

    /// IPv6 discards other packets before netfilter sees them.
    fn may_arrive_on_a_link(&self) -> bool {
        let is_below_link_scope =
            |group: Ipv6Addr| group.is_multicast() && group.octets()[1] & 15 < 2;
        !self.source.is_loopback()
            && !matches!(self.destination, IpAddr::V6(group) if is_below_link_scope(group))
    }

    fn bytes(&self) -> Vec<u8> {
        let mut header = [0; 20];
        let protocol = match self.payload {
            Payload::Udp { .. } => IpNumber::UDP,
            Payload::Tcp { .. } => IpNumber::TCP,
            Payload::Icmpv6 { .. } => IpNumber::IPV6_ICMP,
            Payload::Other { protocol } => IpNumber(protocol),
        };
        match self.payload {
            Payload::Udp { port } | Payload::Tcp { port } => {
                header[2..4].copy_from_slice(&port.to_be_bytes());
            }
            Payload::Icmpv6 { kind } => header[0] = kind,
            Payload::Other { .. } => {}
        }
        let builder = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 255)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 255)
            }
            _ => panic!("the families differ"),
        };
        let mut bytes = Vec::new();
        builder.write(&mut bytes, protocol, &header).unwrap();
        bytes
    }
}

/// The first and the last address of a prefix, and the two addresses beyond each.
fn addresses_around(prefix: IpNet) -> Vec<IpAddr> {
    let span = Span::from(prefix);
    let mut addresses = Vec::new();
    for distance in 0..=2 {
        let beyond = [span.first().checked_sub(distance), span.last().checked_add(distance)];
        for bits in beyond.into_iter().flatten() {
            match span.afi() {
                Afi::Ipv6 => addresses.push(Ipv6Addr::from_bits(bits).into()),
                Afi::Ipv4 => {
                    if let Ok(bits) = u32::try_from(bits) {
                        addresses.push(Ipv4Addr::from_bits(bits).into());
                    }
                }
            }
        }
    }
    addresses
}

/// Packets that are such traffic, and packets that just are not.
fn packets_around(traffic: &Traffic) -> Vec<Packet> {
    let mut packets = Vec::new();
    match traffic {
        Traffic::From(prefix) => {
            packets.extend(addresses_around(*prefix).into_iter().map(Packet::with_source));
        }
        Traffic::To(prefix) => {
            packets.extend(addresses_around(*prefix).into_iter().map(Packet::with_destination));
        }
        Traffic::ToMulticast(prefix) => {
            for flags in [Ipv6Addr::UNSPECIFIED, MULTICAST_FLAGS] {
                let groups = IpNet::new((prefix.network() | flags).into(), prefix.prefix_len());
                let around = addresses_around(groups.unwrap());
                packets.extend(around.into_iter().map(Packet::with_destination));
            }
        }
        Traffic::Udp(own_afi, ports) => {
            for afi in Afi::ALL {
                for port in ports.start() - 1..=ports.end() + 1 {
                    packets.push(Packet::with_payload(afi, Payload::Udp { port }));
                }
            }
            packets.push(Packet::with_payload(*own_afi, Payload::Tcp { port: *ports.start() }));
        }
        Traffic::Protocol(number) => {
            for afi in Afi::ALL {
                for protocol in number - 1..=number + 1 {
                    packets.push(Packet::with_payload(afi, Payload::Other { protocol }));
                }
            }
        }
        Traffic::Icmpv6(kinds) => {
            for kind in kinds.start() - 1..=kinds.end() + 1 {
                packets.push(Packet::with_payload(Afi::Ipv6, Payload::Icmpv6 { kind }));
            }
        }
        // No header shows this. The tests on Debian's kernel send packets through real IPsec.
        Traffic::Decrypted => {}
    }
    packets
}

/// The packets around every exemption. If an exemption names a recipient, each of its packets goes to the
/// router, to `far`, and in IPv4 to the subnet's broadcast address.
fn packets() -> Vec<Packet> {
    let mut all = Vec::new();
    for exemption in EXEMPTIONS.iter().filter(|exemption| exemption.traffic != Traffic::Decrypted) {
        let mut packets = packets_around(&exemption.traffic);
        if exemption.recipient != Recipient::Any {
            for packet in packets.clone() {
                packets.push(Packet { destination: router(packet.afi()), ..packet });
                if packet.afi() == Afi::Ipv4 {
                    packets.push(Packet { destination: ip(SUBNET_BROADCAST), ..packet });
                }
            }
        }
        packets.retain(Packet::may_arrive_on_a_link);
        assert!(packets.iter().any(|packet| packet.is_covered_by(exemption)), "{exemption:?}");
        assert!(packets.iter().any(|packet| !packet.is_exempt()), "{exemption:?}");
        all.extend(packets);
    }
    all
}

/// Sends every packet, and fails with all that pass when they should not, or the reverse. `denied` reads
/// how many packets the router has denied.
fn assert_verdicts(
    bench: &Bench,
    mut denied: impl FnMut() -> u64,
    should_pass: impl Fn(&Packet) -> bool,
) {
    stay_on_this_cpu();
    let marker = ip(PERMITTED);
    let mut wrong = Vec::new();
    let mut denied_before = denied();
    for (packet, number) in packets().into_iter().zip(0..) {
        bench.injector.send(&packet.bytes());
        // The packets keep their order, so the arrival of a permitted one shows that the first is through.
        bench.injector.send(&udp(marker, Bench::destination(marker), number));
        eventually(Some(number), || bench.receiver.drain().last());

        let denied_after = denied();
        let passed = denied_after == denied_before;
        if passed != should_pass(&packet) {
            wrong.push(format!("{packet:?}, passed: {passed}"));
        }
        denied_before = denied_after;
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn filter() -> Filter {
    allow([ip(PERMITTED)].into_iter().collect())
}

fn assert_verdicts_of_backend(backend: Backend, should_pass: impl Fn(&Packet) -> bool) {
    let mut filtered = Filtered::new(backend);
    filtered.install("in", filter());
    let denied = || {
        let tallies = filtered.dataplane.counters().unwrap()[&name("in")];
        tallies.iter().map(|tally| tally.denied).sum()
    };
    assert_verdicts(&filtered.bench, denied, should_pass);
}

fn export(format: Format) -> String {
    let filters = [(name("in"), filter())].into();
    let mut text = Vec::new();
    Export::new(&filters, format).unwrap().write(&mut text).unwrap();
    String::from_utf8(text).unwrap()
}

/// eBPF asks whether the kernel would forward a packet, so a subnet's broadcast counts as the router.
fn passes_ebpf(packet: &Packet) -> bool {
    packet.is_exempt()
        || (packet.is_traffic_for_router() && packet.is_for(Recipient::SubnetBroadcast))
}

#[test]
fn nftables_exempts_what_the_table_says() {
    Backend::Nftables.test(|| assert_verdicts_of_backend(Backend::Nftables, Packet::is_exempt));
}

#[test]
fn tc_exempts_what_the_table_says() {
    Backend::Tc.test(|| assert_verdicts_of_backend(Backend::Tc, passes_ebpf));
}

#[test]
fn xdp_exempts_what_the_table_says() {
    Backend::Xdp.test(|| assert_verdicts_of_backend(Backend::Xdp, passes_ebpf));
}

/// The export exempts no multicast group with flags, and no subnet's broadcast. On the way to the router
/// it exempts the ports of DHCP and DHCPv6 in both families.
#[test]
fn the_nftables_export_exempts_prefixes_and_traffic_to_the_router() {
    let should_pass = |packet: &Packet| {
        let in_either_family = || {
            let as_family = |afi| Packet::with_payload(afi, packet.payload);
            Afi::ALL.map(as_family).iter().any(Packet::is_traffic_for_router)
        };
        packet.is_exempt_by_prefix()
            || (packet.is_for(Recipient::Router) && (packet.is_exempt() || in_either_family()))
    };
    isolated(|| {
        let bench = Bench::build();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, export(Format::Nftables)).unwrap();
        sh(Some(&bench.router), &format!("nft -f {}", file.path().display()));
        assert_verdicts(&bench, || crate::exports::denied_by_export(&bench), should_pass);
    });
}

/// The manual says that these formats exempt only link-scope addresses.
fn assert_exempts_only_addresses(sources: &[IpNet], destinations: &[IpNet]) {
    for packet in packets() {
        let passes = sources.iter().any(|prefix| prefix.contains(&packet.source))
            || destinations.iter().any(|prefix| prefix.contains(&packet.destination));
        assert_eq!(passes, packet.is_exempt_by_prefix(), "{packet:?}");
    }
}

#[test]
fn the_junos_export_exempts_the_link_scope_addresses() {
    let text = export(Format::Junos);
    let accepted = |field: &str| {
        let start = format!("term link-scope-{field} {{ from {{ {field}-address {{ ");
        let mut prefixes = Vec::new();
        for rest in text.lines().filter_map(|line| line.trim().strip_prefix(&start)) {
            let list = rest.strip_suffix("; } } then accept; }").unwrap();
            prefixes.extend(list.split("; ").map(|prefix| prefix.parse::<IpNet>().unwrap()));
        }
        prefixes
    };
    assert_exempts_only_addresses(&accepted("source"), &accepted("destination"));

    // The first term that matches decides, so no exemption may follow the list.
    let terms =
        text.lines().filter_map(|line| line.trim().strip_prefix("term ")?.split(' ').next());
    let ipv4 = ["link-scope-destination", "listed", "rest"];
    let ipv6 = ["link-scope-source", "link-scope-destination", "rest"];
    assert_eq!(Vec::from_iter(terms), [ipv4, ipv6].concat());
}

#[test]
fn the_ios_xr_export_exempts_the_link_scope_addresses() {
    let mut sources = Vec::new();
    let mut destinations = Vec::new();
    // The first entry that matches decides, so only the entries before a `deny` count.
    for access_list in export(Format::IosXr).split("access-list") {
        for line in access_list.lines().take_while(|line| !line.contains(" deny ")) {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, "permit", _, "any", prefix] => destinations.push(prefix.parse().unwrap()),
                [_, "permit", _, prefix, "any"] => sources.push(prefix.parse().unwrap()),
                _ => {}
            }
        }
    }
    assert_exempts_only_addresses(&sources, &destinations);
}

#[test]
fn a_link_scope_source_is_one_whose_forwarded_packets_are_exempt() {
    for packet in packets() {
        let is_exempt = Packet::with_source(packet.source).is_exempt();
        assert_eq!(is_link_scope_source(packet.source), is_exempt, "{packet:?}");
    }
}
