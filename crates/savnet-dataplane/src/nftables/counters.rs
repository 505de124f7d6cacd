//! Reads the interfaces' counters, which are named alike in the pool and outside it.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use savnet_netlink::{Socket, Writer, malformed};
use savnet_rules::{CounterReader, Counters, DataplaneError, InterfaceName, Tally};

use super::batch::message;
use super::names::{Names, Object};
use super::uapi::*;

/// It has a socket of its own, so that it can read while the table is written.
#[derive(Debug, Clone)]
pub(super) struct Reader(Arc<Mutex<Socket>>);

/// The kernel's dump of all objects takes time that grows with the square of their number, and a
/// change can make it skip some. So each counter is asked for by its name.
fn tallies(socket: &mut Socket, interface: InterfaceName) -> io::Result<[Tally; 2]> {
    let (mut requests, names, mut counts) = (Writer::default(), Names::of(interface), Vec::new());
    for counter in Object::COUNTERS {
        message(&mut requests, Messages::OBJECT.get(), 0, |wanted| {
            wanted.text(object::NAME, &names.object(counter)).be32(object::TYPE, object::COUNTER);
        });
    }
    socket.execute(requests.as_bytes(), |reply| {
        counts.push(reply.split::<4>()?.1.nested(object::DATA)?.be64(object::COUNTER_PACKETS)?);
        Ok(())
    })?;
    let ([ipv4, ipv6], []) = counts.as_chunks() else { return Err(malformed("set of counters")) };
    Ok([ipv4, ipv6].map(|&counts| {
        let mut tally = Tally::default();
        [tally.checked, tally.denied, tally.dropped] = counts;
        tally
    }))
}

impl Reader {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self(Arc::new(Socket::netfilter()?.into())))
    }
}

impl CounterReader for Reader {
    fn read(&self, interfaces: &[InterfaceName]) -> Result<Counters, DataplaneError> {
        let socket = &mut self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut counters = Counters::new();
        for &interface in interfaces {
            match tallies(socket, interface) {
                Ok(tallies) => _ = counters.insert(interface, tallies),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    return Err(DataplaneError::context("read our nftables counters")(error));
                }
            }
        }
        Ok(counters)
    }
}
