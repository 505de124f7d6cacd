//! Questions to the kernel that are answered at once, unlike a dump of all its routes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_netlink::{Socket, Writer};

use super::event::{Event, Index, Nexthop, Route};
use super::parse::{self, NHA_ID, RTM_GETNEXTHOP};
use super::policy_routing::Selectors;

const DUMP: u16 = libc::NLM_F_DUMP as u16;

/// The route that the kernel would take to an address.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteTo {
    pub prefix: IpNet,
    /// The indexes of the links that the route leads out of.
    pub links: Vec<u32>,
}

/// Asks the kernel for its route to an address. `vrf` is the index of a VRF's device.
///
/// Returns `None` if there is no route, if it is a blackhole or the like, or if the address is our own.
pub fn route_to(address: IpAddr, vrf: Option<u32>) -> io::Result<Option<RouteTo>> {
    let mut socket = Socket::route()?;
    let Some(route) = best_route(&mut socket, address, vrf)? else { return Ok(None) };
    let links = match route.nexthop {
        Some(id) => links_of_object(&mut socket, id)?,
        None => route.hops.iter().map(|hop| hop.link).collect(),
    };
    Ok(Some(RouteTo { prefix: route.key.destination, links }))
}

/// With `link`, only the routes out of that link count, or those in its table if it is a VRF.
pub(super) fn best_route(
    socket: &mut Socket,
    address: IpAddr,
    link: Option<Index>,
) -> io::Result<Option<Route>> {
    let (family, bits) =
        if address.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
    let mut header = [family as u8, bits, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    header[8..].copy_from_slice(&libc::RTM_F_FIB_MATCH.to_ne_bytes());
    let mut request = Writer::default();
    request.message(libc::RTM_GETROUTE, 0, &header, |query| {
        query.address(libc::RTA_DST, address);
        if let Some(link) = link {
            query.u32(libc::RTA_OIF, link);
        }
    });
    // The kernel answers for a blackhole and the like with the error that a sender would get.
    let no_route = [libc::ENETUNREACH, libc::EHOSTUNREACH, libc::EINVAL, libc::EACCES].map(Some);
    match one_reply(socket, &request) {
        Ok(Some(Event::Route(route, _))) if route.is_unicast => Ok(Some(route)),
        Err(error) if !no_route.contains(&error.raw_os_error()) => Err(error),
        _ => Ok(None),
    }
}

fn one_reply(socket: &mut Socket, request: &Writer) -> io::Result<Option<Event>> {
    let mut reply = None;
    socket.execute(request.as_bytes(), |message| {
        reply = parse::event(message)?;
        Ok(())
    })?;
    Ok(reply)
}

fn links_of_object(socket: &mut Socket, id: u32) -> io::Result<Vec<Index>> {
    let mut request = Writer::default();
    request.message(RTM_GETNEXTHOP, 0, &[0; 8], |query| _ = query.u32(NHA_ID, id));
    let mut links = Vec::new();
    match one_reply(socket, &request)? {
        Some(Event::Nexthop(_, Some(Nexthop::Single(hops)))) => {
            links.extend(hops.iter().map(|hop| hop.link));
        }
        Some(Event::Nexthop(_, Some(Nexthop::Group(members)))) => {
            for member in members {
                links.extend(links_of_object(socket, member)?);
            }
        }
        _ => {}
    }
    Ok(links)
}

/// Calls `each` with the routes out of a link. The kernel walks all its routes, but sends only these.
pub(super) fn routes_out_of(link: Index, mut each: impl FnMut(&Route)) -> io::Result<()> {
    let mut socket = Socket::route()?;
    socket.filter_dumps()?;
    for family in [libc::AF_INET, libc::AF_INET6] {
        let mut request = Writer::default();
        let header = [family as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        request
            .message(libc::RTM_GETROUTE, DUMP, &header, |query| _ = query.u32(libc::RTA_OIF, link));
        socket.dump(request.as_bytes(), |message| {
            if let Some(Event::Route(route, _)) = parse::event(message)? {
                each(&route);
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// By AFI: what the routing rules select by.
pub(super) fn selectors() -> io::Result<[Selectors; 2]> {
    let mut all = [Selectors::default(); 2];
    let mut request = Writer::default();
    request.message(libc::RTM_GETRULE, DUMP, &[0; 12], |_| {});
    let dumped = Socket::route()?.dump(request.as_bytes(), |message| {
        if let Some((afi, selectors)) = Selectors::parse(message)? {
            all[afi as usize].add(selectors);
        }
        Ok(())
    });
    match dumped {
        // The kernel was built without policy routing.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(all),
        outcome => outcome.map(|()| all),
    }
}
