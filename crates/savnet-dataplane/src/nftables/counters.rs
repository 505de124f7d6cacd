//! Reads the interfaces' counters, which are named alike in the pool and outside it.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use savnet_codec::Afi;
use savnet_netlink::{Attributes, Socket, Writer};
use savnet_rules::{CounterReader, Counters, DataplaneError, InterfaceName, Tally};

use super::batch::message;
use super::names::{Names, Object};
use super::uapi::*;

/// It has a socket of its own, so that it can read while the table is written.
#[derive(Debug, Clone)]
pub(super) struct Reader(Arc<Mutex<Socket>>);

type Counts = BTreeMap<String, u64>;

fn note(attributes: Attributes<'_>, counts: &mut Counts) -> io::Result<()> {
    if attributes.text(OWNING_TABLE) == TABLE && attributes.be32(object::TYPE)? == object::COUNTER {
        let packets = attributes.nested(object::DATA)?.be64(object::COUNTER_PACKETS)?;
        counts.insert(attributes.text(object::NAME).to_owned(), packets);
    }
    Ok(())
}

/// Asks for the counter with a name, or for all. A dump that a change interrupts may lack some.
fn ask(socket: &mut Socket, name: Option<&str>, counts: &mut Counts) -> io::Result<()> {
    let (mut request, flags) =
        (Writer::default(), if name.is_some() { 0 } else { libc::NLM_F_DUMP });
    message(&mut request, Messages::OBJECT.get(), flags as u16, |filter| {
        filter.be32(object::TYPE, object::COUNTER);
        name.iter().for_each(|name| _ = filter.text(object::NAME, name));
    });
    let each = |reply: savnet_netlink::Message<'_>| note(reply.split::<4>()?.1, counts);
    let outcome = match name {
        Some(_) => socket.execute(request.as_bytes(), each),
        None => socket.dump(request.as_bytes(), each),
    };
    match outcome.as_ref().map_err(io::Error::kind) {
        Err(io::ErrorKind::Interrupted | io::ErrorKind::NotFound) => Ok(()),
        _ => outcome,
    }
}

impl Reader {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self(Arc::new(Socket::netfilter()?.into())))
    }

    fn tallies(&self, interfaces: &[InterfaceName]) -> io::Result<Counters> {
        let socket = &mut self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut counts, mut counters) = (Counts::new(), Counters::new());
        ask(socket, None, &mut counts)?;
        for &interface in interfaces {
            let names = Object::COUNTERS.map(|counter| Names::of(interface).object(counter));
            for name in &names {
                if !counts.contains_key(name) {
                    ask(socket, Some(name), &mut counts)?;
                }
            }
            // An interface that lacks a counter has gone meanwhile.
            let found: Vec<_> = names.iter().filter_map(|name| counts.get(name).copied()).collect();
            let ([ipv4, ipv6], []) = found.as_chunks() else { continue };
            let mut tallies = [Tally::default(); Afi::ALL.len()];
            for (tally, counts) in tallies.iter_mut().zip([ipv4, ipv6]) {
                [tally.checked, tally.denied, tally.dropped] = *counts;
            }
            counters.insert(interface, tallies);
        }
        Ok(counters)
    }
}

impl CounterReader for Reader {
    fn read(&self, interfaces: &[InterfaceName]) -> Result<Counters, DataplaneError> {
        self.tallies(interfaces).map_err(DataplaneError::context("read our nftables counters"))
    }
}
