//! The BGP Monitoring Protocol (RFC 7854, RFC 8671, RFC 9069): bytes to events.

use std::time::{SystemTime, UNIX_EPOCH};

use hashbrown::{HashMap, HashSet};
use nom::Parser;
use nom::bytes::complete::take;
use nom::number::complete::{be_u8, be_u32, be_u64};
use savnet_codec::wire::{self, Parsed};
use savnet_codec::{Afi, Asn, Dialect, Family, FamilySet, Message, Open, Safi, Update};

use super::monitor::{Mismatch, Monitor};
use super::{MAX_PEERS, Vrf};

const HEADER_LEN: usize = 6;
const MAX_MESSAGE: usize = 1 << 20;
const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const GLOBAL_INSTANCE: u8 = 0;
const LOC_RIB: u8 = 3;
const POST_POLICY: u8 = 0x40;
const TWO_OCTET_AS: u8 = 0x20;
const ADJ_RIB_OUT: u8 = 0x10;

/// A peer of the monitored router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PeerKey {
    kind: u8,
    pub(super) vrf: Vrf,
    address: [u8; 16],
}

/// What a router reported. A [`Station`](super::Station) takes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BmpEvent {
    pub(super) peer: PeerKey,
    pub(super) asn: Asn,
    pub(super) report: Report,
}

impl BmpEvent {
    /// The AS of the peer, if this only announces or withdraws routes.
    pub fn sender_of_routes(&self) -> Option<Asn> {
        matches!(self.report, Report::Routes { .. }).then_some(self.asn)
    }
}

/// Where in the router a table was taken. A Loc-RIB is after policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    BeforePolicy,
    AfterPolicy,
}

/// What a Peer Up says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Session {
    /// `None` if the OPENs are unreadable.
    pub(super) local_asn: Option<Asn>,
    /// By AFI: whether both sides offered unicast routes.
    pub(super) families: [bool; 2],
    /// Whether it came up after the BMP connection, and so is no part of the first dump.
    pub(super) is_new: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Report {
    Up(Session),
    Down,
    Routes {
        update: Box<Update>,
        stage: Stage,
        lacks_path_ids: FamilySet,
    },
    EndOfRib(Afi, Stage),
    /// Something the operator should know. With `lost`, routes may be missing because of it.
    Oddity {
        words: String,
        lost: bool,
    },
}

/// A stream that cannot be followed any further.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BmpError {
    #[error("it speaks BMP version {0}, and we speak version 3")]
    Version(u8),
    #[error("a BMP message has a length of {0}, which is too short or above the limit of 1 MiB")]
    Length(usize),
    #[error("a BMP message lacks its per-peer header")]
    PeerHeader,
    #[error("it reports more than {MAX_PEERS} peers")]
    TooManyPeers,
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
    /// The time tells a peer that comes up later from one whose End-of-RIB is worth waiting for.
    pub fn new(connected_at: SystemTime) -> Self {
        let since_1970 = connected_at.duration_since(UNIX_EPOCH).ok();
        Self { connected_at: since_1970.map(|it| it.as_secs()), ..Self::default() }
    }

    /// Takes the next bytes of the stream, and returns the events that they complete.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<BmpEvent>, BmpError> {
        let mut input = std::mem::take(&mut self.input);
        input.extend(bytes);
        let (mut rest, mut events) = (&input[..], Vec::new());
        while let Some(&[version, a, b, c, d, kind]) = rest.first_chunk() {
            let len = u32::from_be_bytes([a, b, c, d]) as usize;
            if version != 3 {
                return Err(BmpError::Version(version));
            } else if !(HEADER_LEN..=MAX_MESSAGE).contains(&len) {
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
        message: u8,
        body: &[u8],
        events: &mut Vec<BmpEvent>,
    ) -> Result<(), BmpError> {
        let header: Parsed<_> =
            (be_u8, be_u8, be_u64, wire::array, be_u32, be_u32, be_u32, take(4_u8)).parse(body);
        let (body, (kind, flags, distinguisher, address, asn, _identifier, time, _)) =
            header.map_err(|_| BmpError::PeerHeader)?;
        // A Loc-RIB's flags mean other things.
        let flags = if kind == LOC_RIB { POST_POLICY } else { flags };
        let stage = if flags & POST_POLICY == 0 { Stage::BeforePolicy } else { Stage::AfterPolicy };
        let vrf = if kind == GLOBAL_INSTANCE { Vrf::default() } else { Vrf::new(distinguisher) };
        let (peer, asn) = (PeerKey { kind, vrf, address }, Asn(asn));
        let mut report = |report| events.push(BmpEvent { peer, asn, report });
        match message {
            _ if self.monitors.len() > MAX_PEERS => return Err(BmpError::TooManyPeers),
            PEER_DOWN => {
                self.monitors.remove(&peer);
                if self.were_down.len() < MAX_PEERS {
                    self.were_down.insert(peer);
                }
                report(Report::Down);
            }
            // What the router sends says nothing about what it may receive.
            _ if flags & ADJ_RIB_OUT != 0 => {}
            PEER_UP => {
                let opens = opens(body);
                let add_path = opens.as_ref().map(|it| declared_add_path(it, kind == LOC_RIB));
                self.monitors.insert(peer, Monitor::new(add_path.unwrap_or_default()));
                report(Report::Up(Session {
                    local_asn: opens.as_ref().map(|[sent, _]| sent.asn),
                    families: Afi::ALL.map(|afi| {
                        opens.as_ref().is_some_and(|it| it.iter().all(|open| offers(open, afi)))
                    }),
                    is_new: self.were_down.contains(&peer)
                        || self.connected_at.is_some_and(|at| u64::from(time) >= at),
                }));
            }
            _ => {
                let monitor = self.monitors.entry(peer).or_default();
                let known = monitor.mismatch();
                match monitor.decode(body, flags & TWO_OCTET_AS == 0) {
                    Ok(Message::Update(update)) => {
                        report(Report::Routes {
                            update,
                            stage,
                            lacks_path_ids: monitor.lacks_path_ids(),
                        });
                    }
                    Ok(Message::EndOfRib(family)) => report(Report::EndOfRib(family.afi, stage)),
                    Ok(_) => {}
                    Err(cause) => report(Report::Oddity {
                        words: format!("an UPDATE from {asn} is unreadable: {cause}"),
                        lost: true,
                    }),
                }
                if let Some(mismatch) = monitor.mismatch().filter(|&it| Some(it) != known) {
                    let mut words = mismatch.describe(asn);
                    if !monitor.lacks_path_ids().is_empty() {
                        words += ", and a path that was replaced or withdrawn may still permit";
                    }
                    report(Report::Oddity { words, lost: mismatch == Mismatch::Ambiguous });
                }
            }
        }
        Ok(())
    }
}

/// The OPENs of a Peer Up: the one that the router sent, and the one that it received.
fn opens(body: &[u8]) -> Option<[Open; 2]> {
    fn open(bytes: &[u8]) -> Option<(Open, &[u8])> {
        match Message::decode(bytes, &Dialect::default()).ok()?? {
            (Message::Open(open), len) => Some((open, &bytes[len..])),
            _ => None,
        }
    }
    // The local address and both ports come first.
    let (sent, rest) = open(body.get(20..)?)?;
    Some([sent, open(rest)?.0])
}

/// An OPEN that names no family means IPv4.
fn offers(open: &Open, afi: Afi) -> bool {
    let families = open.capabilities.families;
    families.map_or(afi == Afi::Ipv4, |it| it.contains(Family::new(afi, Safi::Unicast)))
}

/// The families in which the peer sends path identifiers.
fn declared_add_path([sent, received]: &[Open; 2], loc_rib: bool) -> FamilySet {
    let ours = sent.capabilities.add_path;
    // RFC 9069 §5.2: for a Loc-RIB the direction does not matter.
    if loc_rib {
        return ours.receive.iter().chain(ours.send.iter()).collect();
    }
    ours.receive.intersection(received.capabilities.add_path.send)
}
