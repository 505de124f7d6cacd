//! The BGP Monitoring Protocol (RFC 7854, RFC 8671, RFC 9069): bytes to events.

use std::time::{SystemTime, UNIX_EPOCH};

use hashbrown::{HashMap, HashSet};
use nom::Parser;
use nom::bytes::complete::take;
use nom::number::complete::{be_u8, be_u32, be_u64};
use savnet_codec::wire::{self, Parsed};
use savnet_codec::{Afi, Asn, Dialect, Family, FamilySet, Message, Open, Safi};

use super::bmp_event::{BmpEvent, PeerKey, Report, Session, Stage, Warning};
use super::monitor::{AsWidth, Mismatch, Monitor};
use super::{MAX_PEERS, Vrf};

const VERSION: u8 = 3;
const HEADER_LEN: usize = 6;
const MAX_MESSAGE: usize = 1 << 20;

// The types of message.
const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;

// The types of peer.
const GLOBAL_INSTANCE: u8 = 0;
const LOC_RIB: u8 = 3;

// The flags of a peer.
const POST_POLICY: u8 = 0x40;
const TWO_OCTET_AS: u8 = 0x20;
const ADJ_RIB_OUT: u8 = 0x10;

/// A stream that cannot be followed any further.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BmpError {
    #[error("the router uses BMP version {0}, but savnet supports only version 3")]
    Version(u8),
    #[error("a BMP message has a length of {0}, which is too short or above the limit of 1 MiB")]
    Length(usize),
    #[error("a BMP message is missing its per-peer header")]
    PeerHeader,
    #[error("the router reports more than {MAX_PEERS} peers")]
    TooManyPeers,
}

/// The per-peer header (RFC 7854 §4.2).
struct PeerHeader {
    peer: PeerKey,
    asn: Asn,
    flags: u8,
    /// In seconds since 1970.
    time: u32,
}

impl PeerHeader {
    /// Returns the header, and the bytes that follow it.
    fn parse(body: &[u8]) -> Option<(Self, &[u8])> {
        let fields: Parsed<_> =
            (be_u8, be_u8, be_u64, wire::array, be_u32, be_u32, be_u32, take(4_u8)).parse(body);
        let (rest, (kind, flags, distinguisher, address, asn, _identifier, time, _microseconds)) =
            fields.ok()?;
        // A Loc-RIB's flags mean other things.
        let flags = if kind == LOC_RIB { POST_POLICY } else { flags };
        let vrf = if kind == GLOBAL_INSTANCE { Vrf::default() } else { Vrf::new(distinguisher) };
        Some((Self { peer: PeerKey { kind, vrf, address }, asn: Asn(asn), flags, time }, rest))
    }

    fn stage(&self) -> Stage {
        if self.flags & POST_POLICY == 0 { Stage::BeforePolicy } else { Stage::AfterPolicy }
    }

    fn as_width(&self) -> AsWidth {
        if self.flags & TWO_OCTET_AS == 0 { AsWidth::FourOctets } else { AsWidth::TwoOctets }
    }

    fn event(&self, report: Report) -> BmpEvent {
        BmpEvent { peer: self.peer, asn: self.asn, report }
    }
}

/// Reads one connection.
#[derive(Debug, Default)]
pub struct BmpDecoder {
    input: Vec<u8>,
    monitors: HashMap<PeerKey, Monitor>,
    were_down: HashSet<PeerKey>,
    /// In seconds since 1970, as BMP gives times.
    connected_at: Option<u64>,
}

impl BmpDecoder {
    /// `connected_at` tells the peers that were already up from those that come up later. Only the
    /// first kind owe an End-of-RIB.
    pub fn new(connected_at: SystemTime) -> Self {
        let since_1970 = connected_at.duration_since(UNIX_EPOCH).ok();
        Self { connected_at: since_1970.map(|elapsed| elapsed.as_secs()), ..Self::default() }
    }

    /// Takes the next bytes of the stream, and returns the events that they complete.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<BmpEvent>, BmpError> {
        let mut input = std::mem::take(&mut self.input);
        input.extend(bytes);

        let mut events = Vec::new();
        let mut rest = &input[..];
        while let Some(&[version, a, b, c, d, kind]) = rest.first_chunk() {
            let len = u32::from_be_bytes([a, b, c, d]) as usize;
            if version != VERSION {
                return Err(BmpError::Version(version));
            }
            if !(HEADER_LEN..=MAX_MESSAGE).contains(&len) {
                return Err(BmpError::Length(len));
            }
            let Some((message, after)) = rest.split_at_checked(len) else { break };
            if matches!(kind, ROUTE_MONITORING | PEER_DOWN | PEER_UP) {
                self.message(kind, &message[HEADER_LEN..], &mut events)?;
            }
            rest = after;
        }

        input.drain(..input.len() - rest.len());
        self.input = input;
        Ok(events)
    }

    fn message(
        &mut self,
        kind: u8,
        body: &[u8],
        events: &mut Vec<BmpEvent>,
    ) -> Result<(), BmpError> {
        let (header, body) = PeerHeader::parse(body).ok_or(BmpError::PeerHeader)?;
        if self.monitors.len() > MAX_PEERS {
            return Err(BmpError::TooManyPeers);
        }
        match kind {
            PEER_DOWN => events.push(self.peer_down(&header)),
            // What the router sends says nothing about what it may receive.
            _ if header.flags & ADJ_RIB_OUT != 0 => {}
            PEER_UP => events.push(self.peer_up(&header, body)),
            _ => self.route_monitoring(&header, body, events),
        }
        Ok(())
    }

    fn peer_down(&mut self, header: &PeerHeader) -> BmpEvent {
        self.monitors.remove(&header.peer);
        if self.were_down.len() < MAX_PEERS {
            self.were_down.insert(header.peer);
        }
        header.event(Report::Down)
    }

    fn peer_up(&mut self, header: &PeerHeader, body: &[u8]) -> BmpEvent {
        let is_new = self.were_down.contains(&header.peer)
            || self.connected_at.is_some_and(|connected_at| u64::from(header.time) >= connected_at);
        let mut session = Session { local_asn: None, families: [false; 2], is_new };
        let mut add_path = FamilySet::default();
        if let Some(opens) = Opens::parse(body) {
            session.local_asn = Some(opens.sent.asn);
            session.families = Afi::ALL.map(|afi| opens.both_offer(afi));
            add_path = opens.declared_add_path(header.peer);
        }
        self.monitors.insert(header.peer, Monitor::new(add_path));
        header.event(Report::Up(session))
    }

    fn route_monitoring(&mut self, header: &PeerHeader, body: &[u8], events: &mut Vec<BmpEvent>) {
        let monitor = self.monitors.entry(header.peer).or_default();
        let known_mismatch = monitor.mismatch();
        let stage = header.stage();
        match monitor.decode(body, header.as_width()) {
            Ok(Message::Update(update)) => {
                let missing_path_ids = monitor.missing_path_ids();
                events.push(header.event(Report::Routes { update, stage, missing_path_ids }));
            }
            Ok(Message::EndOfRib(family)) => {
                events.push(header.event(Report::EndOfRib(family.afi, stage)));
            }
            Ok(_) => {}
            Err(cause) => {
                let text = format!("an UPDATE from {} is unreadable: {cause}", header.asn);
                let warning = Warning { text, routes_may_be_missing: true };
                events.push(header.event(Report::Warning(warning)));
            }
        }

        if let Some(mismatch) = monitor.mismatch()
            && Some(mismatch) != known_mismatch
        {
            let mut text = mismatch.describe(header.asn);
            if !monitor.missing_path_ids().is_empty() {
                text += "; a path that was replaced or withdrawn may still permit sources";
            }
            let warning = Warning { text, routes_may_be_missing: mismatch == Mismatch::Ambiguous };
            events.push(header.event(Report::Warning(warning)));
        }
    }
}

/// The OPENs of a Peer Up, as the router sent and received them.
struct Opens {
    sent: Open,
    received: Open,
}

impl Opens {
    fn parse(body: &[u8]) -> Option<Self> {
        // The local address and both ports come first.
        let (sent, rest) = split_open(body.get(20..)?)?;
        let (received, _) = split_open(rest)?;
        Some(Self { sent, received })
    }

    fn both_offer(&self, afi: Afi) -> bool {
        offers(&self.sent, afi) && offers(&self.received, afi)
    }

    /// The families in which the peer sends path identifiers.
    fn declared_add_path(&self, peer: PeerKey) -> FamilySet {
        let of_router = self.sent.capabilities.add_path;
        // RFC 9069 §5.2: for a Loc-RIB the direction does not matter.
        if peer.kind == LOC_RIB {
            return of_router.receive.iter().chain(of_router.send.iter()).collect();
        }
        of_router.receive.intersection(self.received.capabilities.add_path.send)
    }
}

/// The OPEN at the start of `bytes`, and the bytes that follow it.
fn split_open(bytes: &[u8]) -> Option<(Open, &[u8])> {
    match Message::decode(bytes, &Dialect::default()) {
        Ok(Some((Message::Open(open), len))) => Some((open, &bytes[len..])),
        _ => None,
    }
}

fn offers(open: &Open, afi: Afi) -> bool {
    match open.capabilities.families {
        Some(families) => families.contains(Family::new(afi, Safi::Unicast)),
        // An OPEN that names no family means IPv4.
        None => afi == Afi::Ipv4,
    }
}
