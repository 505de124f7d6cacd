//! Makes links, addresses and routes by netlink.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use ipnet::IpNet;
use savnet_netlink::{Socket, Writer, malformed};

const VETH_INFO_PEER: u16 = 1;
const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;
/// A `struct ifinfomsg` with all fields zero. An attribute then names the link.
const EMPTY_LINK_HEADER: [u8; 16] = [0; 16];

/// The parts of a `struct ifinfomsg` that are needed here.
struct LinkState {
    index: u32,
    flags: u32,
}

/// A netlink socket, which acts on the namespace in which it was opened.
#[derive(Debug)]
pub(crate) struct Wiring(Socket);

fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

impl Wiring {
    pub(crate) fn open() -> io::Result<Self> {
        Socket::route().map(Self)
    }

    fn send(
        &mut self,
        kind: u16,
        flags: u16,
        header: &[u8],
        attributes: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        let mut request = Writer::default();
        request.message(kind, flags, header, attributes);
        self.0.execute(request.as_bytes(), |_| Ok(()))
    }

    pub(crate) fn add_veth(
        &mut self,
        name: &str,
        peer_name: &str,
        peer_namespace: BorrowedFd<'_>,
    ) -> io::Result<()> {
        self.send(libc::RTM_NEWLINK, CREATE, &EMPTY_LINK_HEADER, |link| {
            link.text(libc::IFLA_IFNAME, name).nest(libc::IFLA_LINKINFO, |info| {
                info.text(libc::IFLA_INFO_KIND, "veth").nest(libc::IFLA_INFO_DATA, |data| {
                    data.nest(VETH_INFO_PEER, |peer| {
                        peer.raw(&EMPTY_LINK_HEADER).text(libc::IFLA_IFNAME, peer_name);
                        peer.u32(libc::IFLA_NET_NS_FD, peer_namespace.as_raw_fd().cast_unsigned());
                    });
                });
            });
        })
    }

    pub(crate) fn set_up(&mut self, name: &str) -> io::Result<()> {
        let up = (libc::IFF_UP as u32).to_ne_bytes();
        // `struct ifinfomsg`: family and type, index, flags, and the mask of the flags to change.
        let header = [[0; 4], [0; 4], up, up].concat();
        self.send(libc::RTM_SETLINK, 0, &header, |link| _ = link.text(libc::IFLA_IFNAME, name))
    }

    fn link(&mut self, name: &str) -> io::Result<LinkState> {
        let mut request = Writer::default();
        request.message(libc::RTM_GETLINK, 0, &EMPTY_LINK_HEADER, |link| {
            link.text(libc::IFLA_IFNAME, name);
        });

        let mut state = None;
        self.0.execute(request.as_bytes(), |reply| {
            let (header, _) = reply.split::<16>()?;
            let (words, _) = header.as_chunks::<4>();
            let index = u32::from_ne_bytes(words[1]);
            let flags = u32::from_ne_bytes(words[2]);
            state = Some(LinkState { index, flags });
            Ok(())
        })?;
        state.ok_or_else(|| malformed("link"))
    }

    pub(crate) fn is_running(&mut self, name: &str) -> io::Result<bool> {
        Ok(self.link(name)?.flags & libc::IFF_RUNNING as u32 != 0)
    }

    pub(crate) fn add_address(&mut self, name: &str, address: IpNet) -> io::Result<()> {
        // `struct ifaddrmsg`: family, prefix length, flags and scope, and then the link's index.
        let head = [family(address.addr()), address.prefix_len(), libc::IFA_F_NODAD as u8, 0];
        let header = [head, self.link(name)?.index.to_ne_bytes()].concat();
        self.send(libc::RTM_NEWADDR, CREATE, &header, |attributes| {
            attributes.address(libc::IFA_LOCAL, address.addr());
        })
    }

    pub(crate) fn add_route(&mut self, to: IpNet, via: IpAddr, metric: u32) -> io::Result<()> {
        // `struct rtmsg`: family, the lengths of destination and source, and TOS; table, protocol,
        // scope and type; flags.
        let header = [
            [family(via), to.prefix_len(), 0, 0],
            [libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, 0, libc::RTN_UNICAST],
            [0; 4],
        ]
        .concat();
        self.send(libc::RTM_NEWROUTE, CREATE, &header, |route| {
            route
                .address(libc::RTA_DST, to.network())
                .address(libc::RTA_GATEWAY, via)
                .u32(libc::RTA_PRIORITY, metric);
        })
    }
}
