//! The BGP Monitoring Protocol (RFC 7854, RFC 8671, RFC 9069): bytes to events.

use hashbrown::HashMap;
use nom::Parser;
use nom::bytes::complete::take;
use nom::number::complete::{be_u8, be_u32, be_u64};
use savnet_codec::wire::{self, Parsed};
use savnet_codec::{Asn, Dialect, FamilySet, Message, Open, Update};

use super::MAX_PEERS;
use super::monitor::{Mismatch, Monitor};

const HEADER_LEN: usize = 6;
const MAX_MESSAGE: usize = 1 << 20;
const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const LOC_RIB: u8 = 3;
const POST_POLICY: u8 = 0x40;
const TWO_OCTET_AS: u8 = 0x20;
const ADJ_RIB_OUT: u8 = 0x10;

/// A peer of the monitored router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PeerKey {
    kind: u8,
    distinguisher: u64,
    address: [u8; 16],
}

/// What a router reported. A [`Station`](super::Station) takes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BmpEvent(pub(super) PeerKey, pub(super) Report);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Report {
    Up,
    Down,
    Routes {
        asn: Asn,
        post_policy: bool,
        update: Box<Update>,
    },
    EndOfRib,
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
}

impl BmpDecoder {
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
            (be_u8, be_u8, be_u64, wire::array, be_u32, take(12_u8)).parse(body);
        let (body, (kind, flags, distinguisher, address, asn, _)) =
            header.map_err(|_| BmpError::PeerHeader)?;
        // A Loc-RIB's flags mean other things.
        let flags = if kind == LOC_RIB { 0 } else { flags };
        let peer = PeerKey { kind, distinguisher, address };
        let mut report = |report| events.push(BmpEvent(peer, report));
        match message {
            _ if self.monitors.len() > MAX_PEERS => return Err(BmpError::TooManyPeers),
            PEER_DOWN => {
                self.monitors.remove(&peer);
                report(Report::Down);
            }
            // What the router sends says nothing about what it may receive.
            _ if flags & ADJ_RIB_OUT != 0 => {}
            PEER_UP => {
                self.monitors.insert(
                    peer,
                    Monitor::new(declared_add_path(body, kind == LOC_RIB).unwrap_or_default()),
                );
                report(Report::Up);
            }
            _ => {
                let monitor = self.monitors.entry(peer).or_default();
                let known = monitor.mismatch();
                match monitor.decode(body, flags & TWO_OCTET_AS == 0) {
                    Ok(Message::Update(update)) => report(Report::Routes {
                        asn: Asn(asn),
                        post_policy: flags & POST_POLICY != 0,
                        update,
                    }),
                    Ok(Message::EndOfRib(_)) => report(Report::EndOfRib),
                    Ok(_) => {}
                    Err(cause) => report(Report::Oddity {
                        words: format!("an UPDATE from {} is unreadable: {cause}", Asn(asn)),
                        lost: true,
                    }),
                }
                if let Some(mismatch) = monitor.mismatch().filter(|&it| Some(it) != known) {
                    let words = mismatch.describe(Asn(asn));
                    report(Report::Oddity { words, lost: mismatch == Mismatch::Ambiguous });
                }
            }
        }
        Ok(())
    }
}

/// The families in which, by the two OPENs of a Peer Up, the peer sends path identifiers.
fn declared_add_path(body: &[u8], loc_rib: bool) -> Option<FamilySet> {
    fn open(bytes: &[u8]) -> Option<(Open, &[u8])> {
        match Message::decode(bytes, &Dialect::default()).ok()?? {
            (Message::Open(open), len) => Some((open, &bytes[len..])),
            _ => None,
        }
    }
    // The local address and both ports come first.
    let (router, rest) = open(body.get(20..)?)?;
    let ours = router.capabilities.add_path;
    // RFC 9069 §5.2: for a Loc-RIB the direction does not matter.
    if loc_rib {
        return Some(ours.receive.iter().chain(ours.send.iter()).collect());
    }
    Some(ours.receive.intersection(open(rest)?.0.capabilities.add_path.send))
}
