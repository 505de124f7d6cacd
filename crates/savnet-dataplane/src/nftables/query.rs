//! Asks the kernel for the contents of our table, one kind at a time.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use savnet_codec::Afi;
use savnet_netlink::{Attributes, Socket, Writer};
use savnet_rules::{Device, InterfaceName, Sample, Span};

use super::batch::message;
use super::names::{self, Names};
use super::rule::Verdict;
use super::uapi::*;

/// How often a read is repeated because another program changed the ruleset during it.
const ATTEMPTS: usize = 10;

/// Gives `entry` each object of one kind in our table; for elements, those of `set`.
fn dump<T>(
    socket: &mut Socket,
    kind: Messages,
    set: Option<&str>,
    entry: impl Fn(Attributes<'_>, &mut Vec<T>) -> io::Result<()>,
) -> io::Result<Vec<T>> {
    let mut request = Writer::default();
    message(&mut request, kind.get(), libc::NLM_F_DUMP as u16, |filter| {
        if let Some(set) = set {
            filter.text(set::NAME, set);
        }
    });
    let mut attempts = 1;
    loop {
        let mut found = Vec::new();
        let outcome = socket.dump(request.as_bytes(), |message| {
            let (_, attributes) = message.split::<4>()?;
            // For some kinds the kernel ignores the filter.
            if attributes.text(OWNING_TABLE) == TABLE {
                entry(attributes, &mut found)
            } else {
                Ok(())
            }
        });
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::Interrupted && attempts < ATTEMPTS => {
                attempts += 1
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            outcome => return outcome.map(|()| found),
        }
    }
}

/// As [`dump`], for one value per object.
pub(super) fn list<T>(
    socket: &mut Socket,
    kind: Messages,
    read: impl Fn(Attributes<'_>) -> io::Result<T>,
) -> io::Result<Vec<T>> {
    dump(socket, kind, None, |attributes, found| {
        found.push(read(attributes)?);
        Ok(())
    })
}

/// A number that every change to any table increases.
pub(super) fn generation(socket: &mut Socket) -> io::Result<u32> {
    let mut request = Writer::default();
    request.message(Messages::GENERATION.get(), 0, &[0; 4], |_| {});
    let mut id = 0;
    socket.execute(request.as_bytes(), |reply| {
        let (_, attributes) = reply.split::<4>()?;
        id = attributes.be32(GENERATION_ID)?;
        Ok(())
    })?;
    Ok(id)
}

/// The counters and limits, each with the number of its type.
pub(super) fn objects(socket: &mut Socket) -> io::Result<BTreeSet<(String, u32)>> {
    let read = |attributes: Attributes<'_>| {
        Ok((attributes.text(object::NAME).to_owned(), attributes.be32(object::TYPE)?))
    };
    Ok(list(socket, Messages::OBJECT, read)?.into_iter().collect())
}

/// An element of a set or a map.
#[derive(Debug)]
pub(super) struct Element {
    pub(super) key: Vec<u8>,
    ends_range: bool,
    pub(super) verdict: Verdict,
    packets: u64,
    /// The counter or the limit that the element leads to. Empty if there is none.
    pub(super) object: String,
}

pub(super) fn elements(socket: &mut Socket, set: &str) -> io::Result<Vec<Element>> {
    dump(socket, Messages::ELEMENTS, Some(set), |attributes, found| {
        for entry in attributes.list(element::LIST)? {
            let entry = entry?;
            found.push(Element {
                key: entry.nested(element::KEY)?.bytes(data::VALUE).unwrap_or_default().into(),
                ends_range: entry.be32(element::FLAGS)? & element::INTERVAL_END != 0,
                verdict: Verdict::read(entry.nested(element::DATA)?)?,
                object: entry.text(element::OBJECT).into(),
                packets: entry
                    .nested(element::EXPRESSION)?
                    .nested(rule::EXPRESSION_DATA)?
                    .be64(object::COUNTER_PACKETS)?,
            });
        }
        Ok(())
    })
}

impl Element {
    /// The address that follows the interface's name in the key.
    pub(super) fn address(&self) -> Option<IpAddr> {
        let address = self.key.get(libc::IFNAMSIZ..)?;
        let ipv4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
        ipv4.or(<[u8; 16]>::try_from(address).map(IpAddr::from)).ok()
    }

    /// The interface with whose name the key starts.
    pub(super) fn name(&self) -> Option<InterfaceName> {
        str::from_utf8(self.key.split(|&byte| byte == 0).next()?).ok()?.parse().ok()
    }

    /// Whether this entry of an interface map leads to the check chain of `filter`.
    pub(super) fn leads_to(&self, filter: InterfaceName, afi: Afi) -> bool {
        self.verdict == Verdict::Goto(Names::of(filter).check_chain(afi))
    }

    /// The interface of an entry in an interface map, if it has a filter of its own.
    pub(super) fn interface(&self, afi: Afi) -> Option<InterfaceName> {
        self.name().filter(|&name| self.leads_to(name, afi))
    }
}

pub(super) fn attachments(socket: &mut Socket, afi: Afi) -> io::Result<Vec<Element>> {
    elements(socket, &names::interfaces(afi))
}

pub(super) fn samples(socket: &mut Socket) -> io::Result<Vec<Sample>> {
    let sample = |element: Element| {
        Some(Sample {
            interface: element.name()?,
            source: element.address()?,
            count: element.packets,
        })
    };
    let [ipv4, ipv6] = Afi::ALL.map(|afi| elements(socket, &names::samples(afi)));
    Ok(ipv4?.into_iter().chain(ipv6?).filter_map(sample).collect())
}

/// The table keeps only a link's index.
pub(super) fn device(index: u32) -> Device {
    Device { index, ethernet: false, shared: false }
}

fn address(key: &[u8]) -> u128 {
    key.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte))
}

/// The addresses in a set of blocks of one length.
pub(super) fn blocks(
    socket: &mut Socket,
    set: &str,
    afi: Afi,
    length: u8,
) -> io::Result<Vec<Span>> {
    let host_bits = Span::all(afi).last().checked_shr(length.into()).unwrap_or(0);
    let block = |element: &Element| {
        let first = address(&element.key);
        Span::new(afi, first, first | host_bits)
    };
    Ok(elements(socket, set)?.iter().filter_map(block).collect())
}

/// An element of an interval set. Where one range ends and the next starts, the end sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Bound {
    address: u128,
    starts_range: bool,
}

/// The addresses in an interval set.
pub(super) fn ranges(socket: &mut Socket, set: &str, afi: Afi) -> io::Result<Vec<Span>> {
    let bound = |element: &Element| Bound {
        address: address(&element.key),
        starts_range: !element.ends_range,
    };
    let mut bounds: Vec<_> = elements(socket, set)?.iter().map(bound).collect();
    bounds.sort_unstable();

    let mut spans = Vec::new();
    for (index, start) in bounds.iter().enumerate().filter(|(_, bound)| bound.starts_range) {
        let last = match bounds.get(index + 1) {
            Some(end) => end.address.saturating_sub(1),
            None => Span::all(afi).last(),
        };
        if let Some(span) = Span::new(afi, start.address, last) {
            spans.push(span);
        }
    }
    Ok(spans)
}
