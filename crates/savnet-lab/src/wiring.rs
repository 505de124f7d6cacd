//! Makes links, addresses and routes by netlink.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_netlink::{Socket, Writer, malformed};

use crate::Namespace;

const VETH_INFO_PEER: u16 = 1;
const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;

/// Acts on the namespace in which it was opened.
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
        self.0
            .execute(Writer::default().message(kind, flags, header, attributes).as_bytes(), |_| {
                Ok(())
            })
    }

    pub(crate) fn add_veth(
        &mut self,
        name: &str,
        peer_name: &str,
        peer_namespace: &Namespace,
    ) -> io::Result<()> {
        self.send(libc::RTM_NEWLINK, CREATE, &[0; 16], |link| {
            link.text(libc::IFLA_IFNAME, name).nest(libc::IFLA_LINKINFO, |info| {
                info.text(libc::IFLA_INFO_KIND, "veth").nest(libc::IFLA_INFO_DATA, |data| {
                    data.nest(VETH_INFO_PEER, |peer| {
                        peer.raw(&[0; 16]).text(libc::IFLA_IFNAME, peer_name);
                        peer.u32(libc::IFLA_NET_NS_FD, peer_namespace.descriptor());
                    });
                });
            });
        })
    }

    pub(crate) fn set_up(&mut self, name: &str) -> io::Result<()> {
        let up = (libc::IFF_UP as u32).to_ne_bytes();
        let header = [[0; 4], [0; 4], up, up].concat();
        self.send(libc::RTM_SETLINK, 0, &header, |link| _ = link.text(libc::IFLA_IFNAME, name))
    }

    /// A link's index and flags.
    fn link(&mut self, name: &str) -> io::Result<([u8; 4], u32)> {
        let (mut request, mut found) = (Writer::default(), None);
        request
            .message(libc::RTM_GETLINK, 0, &[0; 16], |link| _ = link.text(libc::IFLA_IFNAME, name));
        self.0.execute(request.as_bytes(), |reply| {
            reply.split::<16>().map(|(header, _)| found = Some(header))
        })?;
        let [_, _, _, _, a, b, c, d, e, f, g, h, ..] = found.ok_or_else(|| malformed("link"))?;
        Ok(([a, b, c, d], u32::from_ne_bytes([e, f, g, h])))
    }

    pub(crate) fn is_running(&mut self, name: &str) -> io::Result<bool> {
        Ok(self.link(name)?.1 & libc::IFF_RUNNING as u32 != 0)
    }

    pub(crate) fn add_address(&mut self, name: &str, address: IpNet) -> io::Result<()> {
        let head = [family(address.addr()), address.prefix_len(), libc::IFA_F_NODAD as u8, 0];
        let header = [head, self.link(name)?.0].concat();
        self.send(libc::RTM_NEWADDR, CREATE, &header, |new| {
            _ = new.address(libc::IFA_LOCAL, address.addr())
        })
    }

    pub(crate) fn add_route(&mut self, to: IpNet, via: IpAddr, metric: u32) -> io::Result<()> {
        let (table, protocol) = (libc::RT_TABLE_MAIN, libc::RTPROT_STATIC);
        let header =
            [family(via), to.prefix_len(), 0, 0, table, protocol, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
        self.send(libc::RTM_NEWROUTE, CREATE, &header, |route| {
            route
                .address(libc::RTA_DST, to.network())
                .address(libc::RTA_GATEWAY, via)
                .u32(libc::RTA_PRIORITY, metric);
        })
    }
}
