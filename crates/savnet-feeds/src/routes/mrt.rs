//! MRT files (RFC 6396, RFC 8050).

use std::io::{self, BufRead};
use std::net::IpAddr;

use hashbrown::HashMap;
use nom::Parser;
use nom::bytes::complete::take;
use nom::combinator::cond;
use nom::multi::{length_count, length_data};
use nom::number::complete::{be_u8, be_u16, be_u32};
use savnet_codec::wire::{self, Parsed};
use savnet_codec::{Afi, Asn, Attributes, FamilySet, Message, Nlri, Safi, UnicastRoute};
use savnet_rules::{Path, RibId};

use super::RouteFiles;
use super::dumps::{Dumps, Index};
use super::monitor::Monitor;
use super::unicast::apply_update;
use crate::input::{at, invalid};

const MAX_RECORD: u32 = 16 << 20;
const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;
/// OSPF and IS-IS.
const OTHER_PROTOCOLS: [u16; 5] = [11, 32, 33, 48, 49];

struct Reader<'a> {
    files: &'a mut RouteFiles,
    dumps: Dumps,
    monitors: HashMap<(RibId, bool), Monitor>,
}

fn malformed<E>(_: E) -> io::Error {
    invalid("the MRT record is malformed")
}

pub(super) fn read(mut input: impl BufRead, files: &mut RouteFiles) -> io::Result<()> {
    let mut reader = Reader { files, dumps: Dumps::default(), monitors: HashMap::new() };
    let (mut body, mut offset) = (Vec::new(), 0_u64);
    for number in 1_u64.. {
        let mut next = || {
            if input.fill_buf()?.is_empty() {
                return Ok(false);
            }
            let mut header = [0; 12];
            input.read_exact(&mut header)?;
            let fields: Parsed<_> = (be_u32, be_u16, be_u16, be_u32).parse(&header[..]);
            let (_, (time, kind, subtype, len)) = fields.map_err(malformed)?;
            if !matches!(kind, TABLE_DUMP | TABLE_DUMP_V2 | BGP4MP | BGP4MP_ET)
                && !OTHER_PROTOCOLS.contains(&kind)
            {
                return Err(invalid(format!(
                    "{kind} is no MRT type that we know; the file must be MRT, or `bgpdump -m` text"
                )));
            }
            if len > MAX_RECORD {
                return Err(invalid("the MRT record is longer than the limit of 16 MiB"));
            }
            body.resize(len as usize, 0);
            input.read_exact(&mut body)?;
            reader.files.newest = reader.files.newest.max(time.into());
            reader.record(kind, subtype, &body).map(|()| true)
        };
        if !next().map_err(|error| at(format!("record {number}, at byte {offset}"), &error))? {
            break;
        }
        offset += 12 + body.len() as u64;
    }
    Ok(())
}

fn address(input: &[u8], afi: Afi) -> Parsed<'_, IpAddr> {
    match afi {
        Afi::Ipv4 => wire::array::<4>.map(IpAddr::from).parse(input),
        Afi::Ipv6 => wire::array::<16>.map(IpAddr::from).parse(input),
    }
}

fn afi(code: u16) -> io::Result<Afi> {
    usize::from(code)
        .checked_sub(1)
        .and_then(|index| Afi::ALL.get(index).copied())
        .ok_or_else(|| malformed(()))
}

fn path(attributes: &[u8], four_octet_as: bool) -> io::Result<Path> {
    let found = Attributes::find_path(attributes, four_octet_as)
        .ok_or_else(|| invalid("the attributes or the AS path are malformed"))?;
    Ok(Path::from(&found))
}

impl Reader<'_> {
    fn record(&mut self, kind: u16, subtype: u16, body: &[u8]) -> io::Result<()> {
        match (kind, subtype) {
            (TABLE_DUMP, _) => self.old_table_entry(afi(subtype)?, body),
            (TABLE_DUMP_V2, 1) => self.peer_index(body),
            (TABLE_DUMP_V2, 2 | 8) => self.table_entries(Afi::Ipv4, subtype == 8, body),
            (TABLE_DUMP_V2, 4 | 10) => self.table_entries(Afi::Ipv6, subtype == 10, body),
            (BGP4MP, _) => self.bgp4mp(subtype, body),
            // Microseconds come first.
            (BGP4MP_ET, _) => self.bgp4mp(subtype, body.get(4..).ok_or_else(|| malformed(()))?),
            // Multicast, other families, locations, and other protocols.
            _ => Ok(()),
        }
    }

    fn old_table_entry(&mut self, afi: Afi, body: &[u8]) -> io::Result<()> {
        let address = |input| address(input, afi);
        let fields = (take(4_u8), address, be_u8, take(5_u8), address, be_u16, length_data(be_u16));
        let (_, network, len, _, peer, asn, attributes) =
            wire::exactly(body, fields).ok_or_else(|| malformed(()))?;
        let prefix = ipnet::IpNet::new(network, len).map_err(malformed)?;
        let rib = self.files.rib(peer, Asn(asn.into()))?;
        self.files.announce(rib, &path(attributes, false)?, UnicastRoute { prefix, path_id: 0 })
    }

    fn peer_index(&mut self, body: &[u8]) -> io::Result<()> {
        let peer = |input| {
            let (input, (flags, _id)) = (be_u8, be_u32).parse(input)?;
            let afi = Afi::ALL[usize::from(flags & 1)];
            (|input| address(input, afi), |input| wire::asn(input, flags & 2 != 0)).parse(input)
        };
        let table = (be_u32, length_data(be_u16), length_count(be_u16, peer));
        let (collector, view, peers) = wire::exactly(body, table).ok_or_else(|| malformed(()))?;
        let peers = peers.into_iter().map(|(address, asn)| self.files.rib(address, asn));
        let peers = peers.collect::<Result<_, _>>()?;
        self.dumps.handle_index(Index { collector, view: view.into(), peers });
        Ok(())
    }

    fn table_entries(&mut self, afi: Afi, add_path: bool, body: &[u8]) -> io::Result<()> {
        let entry = (be_u16, be_u32, cond(add_path, be_u32), length_data(be_u16));
        let prefix = be_u8.flat_map(|len| move |input| wire::prefix(input, afi, len));
        let (_, prefix, entries) =
            wire::exactly(body, (be_u32, prefix, length_count(be_u16, entry)))
                .ok_or_else(|| malformed(()))?;
        self.dumps.handle_entry(afi, &mut self.files.routes)?;
        for (peer, _time, path_id, attributes) in entries {
            let rib = self.dumps.peer(peer).ok_or_else(|| {
                invalid("the record names a peer that no index table before it has")
            })?;
            self.files.announce(
                rib,
                &path(attributes, true)?,
                UnicastRoute { prefix, path_id: path_id.unwrap_or(0) },
            )?;
        }
        Ok(())
    }

    fn bgp4mp(&mut self, subtype: u16, body: &[u8]) -> io::Result<()> {
        let (is_state, four_octet_as, add_path) = match subtype {
            0 | 5 => (true, subtype == 5, false),
            1 | 4 => (false, subtype == 4, false),
            8 | 9 => (false, subtype == 9, true),
            // What the collector itself sent.
            6 | 7 | 10 | 11 => return Ok(()),
            _ => return Err(invalid(format!("BGP4MP subtype {subtype} is not supported"))),
        };
        let asn = |input| wire::asn(input, four_octet_as);
        let (rest, (asn, _, _interface, code)) =
            (asn, asn, be_u16, be_u16).parse(body).map_err(malformed)?;
        let afi = afi(code)?;
        let (rest, (peer, _)) = (|input| address(input, afi), |input| address(input, afi))
            .parse(rest)
            .map_err(malformed)?;
        if is_state {
            let (old, new) = wire::exactly(rest, (be_u16, be_u16)).ok_or_else(|| malformed(()))?;
            self.files.change_state(peer, asn, old, new);
            return Ok(());
        }
        // Only an UPDATE matters, so an odd OPEN is no reason to refuse the file.
        if rest.get(savnet_codec::HEADER_LEN - 1).is_some_and(|&kind| kind != 2) {
            return Ok(());
        }
        let rib = self.files.rib(peer, asn)?;
        let declared = FamilySet::dual_stack(add_path.then_some(Safi::Unicast));
        let monitor =
            self.monitors.entry((rib, add_path)).or_insert_with(|| Monitor::new(declared));
        if let Message::Update(update) = monitor.decode(rest, four_octet_as).map_err(invalid)? {
            self.files.announced += update.announced.iter().map(Nlri::len).sum::<usize>();
            apply_update(&mut self.files.routes, rib, &update);
        }
        self.files.mismatch = self.files.mismatch.max(monitor.mismatch().map(|it| (it, asn)));
        Ok(())
    }
}
