//! Real data, which is not part of the project.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;

use crate::sandbox::leave_out;

/// A file or directory under `SAVNET_DATA`. If that variable is not set, this prints a notice and
/// returns `None`, or panics in CI.
pub fn data(name: &str) -> Option<PathBuf> {
    let Some(directory) = std::env::var_os("SAVNET_DATA") else {
        leave_out(&format!("$SAVNET_DATA/{name}"));
        return None;
    };
    let path = Path::new(&directory).join(name);
    assert!(path.exists(), "{} is missing", path.display());
    Some(path)
}

/// The content of a `.gz` or `.bz2` file under `SAVNET_DATA`.
pub fn uncompressed(name: &str) -> Vec<u8> {
    let program = if name.ends_with(".gz") { "gzip" } else { "bzip2" };
    let path = data(name).expect("set SAVNET_DATA");
    let output = Command::new(program).arg("-dc").arg(path).output().unwrap();
    assert!(output.status.success(), "cannot decompress {name}");
    output.stdout
}

/// The prefixes of a full Internet table, IPv4 first.
pub fn full_table() -> Vec<ipnet::IpNet> {
    let text = String::from_utf8(uncompressed("topology/prefixes-only-fulltable.txt.gz")).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

/// The bytes of each direction of each TCP connection in a capture, without retransmissions.
pub fn tcp_streams(capture: &Path) -> BTreeMap<(SocketAddr, SocketAddr), Vec<u8>> {
    let mut reader = PcapReader::new(std::fs::File::open(capture).unwrap()).unwrap();
    let mut streams = BTreeMap::<_, Vec<u8>>::new();
    let mut seen = BTreeSet::new();
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet.unwrap();
        let Ok(SlicedPacket { net, transport: Some(TransportSlice::Tcp(tcp)), .. }) =
            SlicedPacket::from_ethernet(&packet.data)
        else {
            continue;
        };
        let (from, to): (IpAddr, IpAddr) = match net {
            Some(NetSlice::Ipv4(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            Some(NetSlice::Ipv6(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            _ => continue,
        };
        let ends = ((from, tcp.source_port()).into(), (to, tcp.destination_port()).into());
        if !tcp.payload().is_empty() && seen.insert((ends, tcp.sequence_number())) {
            streams.entry(ends).or_default().extend(tcp.payload());
        }
    }
    streams
}
