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

use super::dumps::{Dumps, Index};
use super::file_tables::FileTables;
use super::monitor::{AsWidth, Monitor};
use super::unicast::apply_update;
use crate::error::{at, invalid};

const HEADER_LEN: usize = 12;
const MAX_RECORD: u32 = 16 << 20;

// The types of record.
const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;
/// OSPF and IS-IS.
const OTHER_PROTOCOLS: [u16; 5] = [11, 32, 33, 48, 49];

// The subtypes of TABLE_DUMP_V2.
const PEER_INDEX_TABLE: u16 = 1;
const RIB_IPV4_UNICAST: u16 = 2;
const RIB_IPV6_UNICAST: u16 = 4;
const RIB_IPV4_UNICAST_ADDPATH: u16 = 8;
const RIB_IPV6_UNICAST_ADDPATH: u16 = 10;

// The subtypes of BGP4MP.
const STATE_CHANGE: u16 = 0;
const MESSAGE: u16 = 1;
const MESSAGE_AS4: u16 = 4;
const STATE_CHANGE_AS4: u16 = 5;
const MESSAGE_ADDPATH: u16 = 8;
const MESSAGE_AS4_ADDPATH: u16 = 9;
/// The messages that the collector itself sent.
const LOCAL_MESSAGES: [u16; 4] = [6, 7, 10, 11];

// The flags of a peer in a PEER_INDEX_TABLE.
const PEER_IS_IPV6: u8 = 1;
const PEER_HAS_AS4: u8 = 2;

const BGP_UPDATE: u8 = 2;

/// Whether a record's subtype says that its routes have path identifiers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum PathIds {
    Absent,
    Present,
}

struct Reader<'a> {
    tables: &'a mut FileTables,
    dumps: Dumps,
    monitors: HashMap<(RibId, PathIds), Monitor>,
}

pub(super) fn read(mut input: impl BufRead, tables: &mut FileTables) -> io::Result<()> {
    let mut reader = Reader { tables, dumps: Dumps::default(), monitors: HashMap::new() };
    let mut body = Vec::new();
    let mut offset = 0_u64;
    for number in 1_u64.. {
        let at_record = |error| at(format!("record {number}, at byte {offset}"), &error);
        if input.fill_buf().map_err(at_record)?.is_empty() {
            break;
        }
        let header = next_record(&mut input, &mut body).map_err(at_record)?;
        reader.record(header, &body).map_err(at_record)?;
        offset += (HEADER_LEN + body.len()) as u64;
    }
    Ok(())
}

#[derive(Debug, Clone, Copy)]
struct Header {
    time: u32,
    kind: u16,
    subtype: u16,
}

/// Returns the header of the next record, and puts the rest of the record into `body`.
fn next_record(input: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<Header> {
    let mut header = [0; HEADER_LEN];
    input.read_exact(&mut header)?;
    let fields: Parsed<_> = (be_u32, be_u16, be_u16, be_u32).parse(&header[..]);
    let (_, (time, kind, subtype, len)) = fields.map_err(|_| malformed())?;

    let is_bgp = matches!(kind, TABLE_DUMP | TABLE_DUMP_V2 | BGP4MP | BGP4MP_ET);
    if !is_bgp && !OTHER_PROTOCOLS.contains(&kind) {
        return Err(invalid(format!(
            "{kind} is not a known MRT type; the file must be MRT, or `bgpdump -m` text"
        )));
    }
    if len > MAX_RECORD {
        return Err(invalid("the MRT record is longer than the limit of 16 MiB"));
    }
    body.resize(len as usize, 0);
    input.read_exact(body)?;
    Ok(Header { time, kind, subtype })
}

fn malformed() -> io::Error {
    invalid("the MRT record is malformed")
}

fn address(input: &[u8], afi: Afi) -> Parsed<'_, IpAddr> {
    match afi {
        Afi::Ipv4 => wire::array::<4>.map(IpAddr::from).parse(input),
        Afi::Ipv6 => wire::array::<16>.map(IpAddr::from).parse(input),
    }
}

fn afi(code: u16) -> io::Result<Afi> {
    match code {
        1 => Ok(Afi::Ipv4),
        2 => Ok(Afi::Ipv6),
        _ => Err(malformed()),
    }
}

fn path(attributes: &[u8], as_width: AsWidth) -> io::Result<Path> {
    let found = Attributes::find_path(attributes, as_width == AsWidth::FourOctets)
        .ok_or_else(|| invalid("the attributes or the AS path are malformed"))?;
    Ok(Path::from(&found))
}

/// One peer of a PEER_INDEX_TABLE.
fn indexed_peer(input: &[u8]) -> Parsed<'_, (IpAddr, Asn)> {
    let (input, (flags, _identifier)) = (be_u8, be_u32).parse(input)?;
    let afi = if flags & PEER_IS_IPV6 == 0 { Afi::Ipv4 } else { Afi::Ipv6 };
    let (input, peer) = address(input, afi)?;
    let (input, asn) = wire::asn(input, flags & PEER_HAS_AS4 != 0)?;
    Ok((input, (peer, asn)))
}

/// The fields that every BGP4MP record starts with, and what follows them.
struct Bgp4mp<'a> {
    peer: IpAddr,
    asn: Asn,
    as_width: AsWidth,
    payload: &'a [u8],
}

impl<'a> Bgp4mp<'a> {
    fn parse(body: &'a [u8], as_width: AsWidth) -> io::Result<Self> {
        let asn = |input| wire::asn(input, as_width == AsWidth::FourOctets);
        let (rest, (asn, _local_asn, _interface, family)) =
            (asn, asn, be_u16, be_u16).parse(body).map_err(|_| malformed())?;
        let afi = afi(family)?;
        let (rest, peer) = address(rest, afi).map_err(|_| malformed())?;
        let (payload, _local_address) = address(rest, afi).map_err(|_| malformed())?;
        Ok(Self { peer, asn, as_width, payload })
    }
}

impl Reader<'_> {
    fn record(&mut self, header: Header, body: &[u8]) -> io::Result<()> {
        let Header { time, kind, subtype } = header;
        self.tables.note_time(time.into());
        match kind {
            TABLE_DUMP => self.table_dump(afi(subtype)?, body),
            TABLE_DUMP_V2 => self.table_dump_v2(subtype, body),
            BGP4MP => self.bgp4mp(subtype, body),
            // Microseconds come first.
            BGP4MP_ET => self.bgp4mp(subtype, body.get(4..).ok_or_else(malformed)?),
            _ => Ok(()),
        }
    }

    fn table_dump(&mut self, afi: Afi, body: &[u8]) -> io::Result<()> {
        let address = |input| address(input, afi);
        let fields = (take(4_u8), address, be_u8, take(5_u8), address, be_u16, length_data(be_u16));
        let (_view_and_sequence, network, len, _status_and_time, peer, asn, attributes) =
            wire::exactly(body, fields).ok_or_else(malformed)?;
        let prefix = ipnet::IpNet::new(network, len).map_err(|_| malformed())?;
        let rib = self.tables.rib(peer, Asn(asn.into()))?;
        let path = path(attributes, AsWidth::TwoOctets)?;
        self.tables.announce(rib, &path, UnicastRoute { prefix, path_id: 0 })
    }

    fn table_dump_v2(&mut self, subtype: u16, body: &[u8]) -> io::Result<()> {
        match subtype {
            PEER_INDEX_TABLE => self.peer_index(body),
            RIB_IPV4_UNICAST => self.rib_entries(Afi::Ipv4, PathIds::Absent, body),
            RIB_IPV6_UNICAST => self.rib_entries(Afi::Ipv6, PathIds::Absent, body),
            RIB_IPV4_UNICAST_ADDPATH => self.rib_entries(Afi::Ipv4, PathIds::Present, body),
            RIB_IPV6_UNICAST_ADDPATH => self.rib_entries(Afi::Ipv6, PathIds::Present, body),
            // We do not use multicast routes, other families or locations.
            _ => Ok(()),
        }
    }

    fn peer_index(&mut self, body: &[u8]) -> io::Result<()> {
        let table = (be_u32, length_data(be_u16), length_count(be_u16, indexed_peer));
        let (collector, view, peers) = wire::exactly(body, table).ok_or_else(malformed)?;
        let peers = peers.into_iter().map(|(address, asn)| self.tables.rib(address, asn));
        let peers = peers.collect::<Result<_, _>>()?;
        self.dumps.handle_index(Index { collector, view: view.into(), peers });
        Ok(())
    }

    fn rib_entries(&mut self, afi: Afi, path_ids: PathIds, body: &[u8]) -> io::Result<()> {
        let path_id = cond(path_ids == PathIds::Present, be_u32);
        let entry = (be_u16, be_u32, path_id, length_data(be_u16));
        let prefix = be_u8.flat_map(|len| move |input| wire::prefix(input, afi, len));
        let record = (be_u32, prefix, length_count(be_u16, entry));
        let (_sequence, prefix, entries) = wire::exactly(body, record).ok_or_else(malformed)?;

        self.dumps.handle_entry(afi, &mut self.tables.routes)?;
        for (peer, _time, path_id, attributes) in entries {
            let Some(rib) = self.dumps.peer(peer) else {
                return Err(invalid("the record names a peer that is not in the peer index table"));
            };
            let route = UnicastRoute { prefix, path_id: path_id.unwrap_or(0) };
            self.tables.announce(rib, &path(attributes, AsWidth::FourOctets)?, route)?;
        }
        Ok(())
    }

    fn bgp4mp(&mut self, subtype: u16, body: &[u8]) -> io::Result<()> {
        let as_width = match subtype {
            STATE_CHANGE | MESSAGE | MESSAGE_ADDPATH => AsWidth::TwoOctets,
            STATE_CHANGE_AS4 | MESSAGE_AS4 | MESSAGE_AS4_ADDPATH => AsWidth::FourOctets,
            _ if LOCAL_MESSAGES.contains(&subtype) => return Ok(()),
            _ => return Err(invalid(format!("BGP4MP subtype {subtype} is not supported"))),
        };
        let record = Bgp4mp::parse(body, as_width)?;
        match subtype {
            STATE_CHANGE | STATE_CHANGE_AS4 => self.state_change(&record),
            MESSAGE | MESSAGE_AS4 => self.message(&record, PathIds::Absent),
            _ => self.message(&record, PathIds::Present),
        }
    }

    fn state_change(&mut self, record: &Bgp4mp<'_>) -> io::Result<()> {
        let (old, new) = wire::exactly(record.payload, (be_u16, be_u16)).ok_or_else(malformed)?;
        self.tables.change_state(record.peer, record.asn, old, new);
        Ok(())
    }

    fn message(&mut self, record: &Bgp4mp<'_>, path_ids: PathIds) -> io::Result<()> {
        // Only an UPDATE matters, so a malformed OPEN is no reason to refuse the file.
        let message_type = record.payload.get(savnet_codec::HEADER_LEN - 1);
        if message_type.is_some_and(|&kind| kind != BGP_UPDATE) {
            return Ok(());
        }

        let rib = self.tables.rib(record.peer, record.asn)?;
        let monitor = self.monitors.entry((rib, path_ids)).or_insert_with(|| match path_ids {
            PathIds::Absent => Monitor::default(),
            PathIds::Present => Monitor::new(FamilySet::dual_stack([Safi::Unicast])),
        });
        let message = monitor.decode(record.payload, record.as_width).map_err(invalid)?;
        if let Message::Update(update) = message {
            self.tables.announced += update.announced.iter().map(Nlri::len).sum::<usize>();
            apply_update(&mut self.tables.routes, rib, &update);
        }
        if let Some(mismatch) = monitor.mismatch() {
            self.tables.note_mismatch(mismatch, record.asn);
        }
        Ok(())
    }
}
