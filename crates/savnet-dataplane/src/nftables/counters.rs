//! Reads the interfaces' counters, which are named alike in the pool and outside it.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use savnet_netlink::{Socket, Writer, malformed};
use savnet_rules::{CounterReader, Counters, DataplaneError, InterfaceName, Tally};

use super::batch::message;
use super::names::{Names, Object};
use super::uapi::*;

/// The reader has a socket of its own, so that it can read while the table is written.
#[derive(Debug, Clone)]
pub(super) struct Reader(Arc<Mutex<Socket>>);

/// The kernel's dump of all objects takes time that grows with the square of their number, and a
/// change can make it skip some. So each counter is asked for by its name.
fn tallies(socket: &mut Socket, interface: InterfaceName) -> io::Result<[Tally; 2]> {
    let names = Names::of(interface);
    let mut requests = Writer::default();
    for counter in Object::COUNTERS {
        message(&mut requests, Messages::OBJECT.get(), 0, |wanted| {
            wanted.text(object::NAME, &names.object(counter)).be32(object::TYPE, object::COUNTER);
        });
    }

    let mut counts = Vec::new();
    socket.execute(requests.as_bytes(), |reply| {
        let (_, attributes) = reply.split::<4>()?;
        counts.push(attributes.nested(object::DATA)?.be64(object::COUNTER_PACKETS)?);
        Ok(())
    })?;
    let ([ipv4, ipv6], []) = counts.as_chunks() else { return Err(malformed("set of counters")) };
    Ok([ipv4, ipv6].map(|&[checked, denied, dropped]| {
        let mut tally = Tally::default();
        tally.checked = checked;
        tally.denied = denied;
        tally.dropped = dropped;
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
