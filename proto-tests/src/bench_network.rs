//! One router between two hosts, and a way to send it any packet at all.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{IoSlice, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use etherparse::PacketBuilder;
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, send, sendmmsg, socket,
};
use savnet_lab::{Namespace, Receiver};

use crate::{eventually, sh};

/// A UDP packet, from its IP header on, that carries `number`.
pub fn udp(source: IpAddr, to: SocketAddr, number: u64) -> Vec<u8> {
    let builder = match (source, to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 255),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 255),
        _ => panic!("the families differ"),
    };
    let mut packet = Vec::new();
    builder.udp(to.port(), to.port()).write(&mut packet, &number.to_be_bytes()).unwrap();
    packet
}

/// Writes frames to one interface of a test's namespace.
#[derive(Debug)]
pub struct Injector(OwnedFd);

impl Injector {
    pub fn new(namespace: &Namespace, interface: &str) -> Self {
        let open = || {
            let mut own =
                nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
            let address = own.find_map(|entry| entry.address?.as_link_addr().copied()).unwrap();
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
            bind(socket.as_raw_fd(), &address)?;
            std::io::Result::Ok(Self(socket))
        };
        namespace.enter(open).unwrap()
    }

    pub fn send_frame(&self, frame: &[u8]) {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty()).unwrap();
    }

    /// Sends all the frames in one system call.
    pub fn send_frames(&self, frames: &[Vec<u8>]) {
        let slices: Vec<_> = frames.iter().map(|frame| [IoSlice::new(frame)]).collect();
        let mut headers = MultiHeaders::<()>::preallocate(frames.len(), None);
        let sent = sendmmsg(
            self.0.as_raw_fd(),
            &mut headers,
            &slices,
            vec![None; frames.len()],
            [],
            MsgFlags::empty(),
        );
        assert_eq!(sent.unwrap().count(), frames.len());
    }

    /// An IP packet in a frame to 02:00:00:00:00:`station`.
    pub fn frame(station: u8, packet: &[u8]) -> Vec<u8> {
        let ether_type = if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xDD] };
        [&[2, 0, 0, 0, 0, station, 2, 0, 0, 0, 0, 0xAA][..], &ether_type, packet].concat()
    }

    /// Inserts one tag with VLAN 0 into a frame for each of these EtherTypes.
    pub fn with_priority_tags(frame: &[u8], types: &[u16]) -> Vec<u8> {
        let tags = types.iter().flat_map(|&kind| (u32::from(kind) << 16).to_be_bytes());
        [&frame[..12], &Vec::from_iter(tags), &frame[12..]].concat()
    }

    /// Sends an IP packet to the router of a [`Bench`].
    pub fn send(&self, packet: &[u8]) {
        self.send_frame(&Self::frame(1, packet));
    }
}

/// `near` (192.0.2.2) is on the router's `in` (192.0.2.1), and `far` (198.51.100.2) on its `out`.
/// In IPv6 the two links are 2001:db8:a::/64 and 2001:db8:b::/64.
#[derive(Debug)]
pub struct Bench {
    pub near: Namespace,
    pub router: Namespace,
    pub far: Namespace,
    pub injector: Injector,
    pub receiver: Receiver,
}

impl Bench {
    pub const PORT: u16 = 9099;

    pub fn build() -> Self {
        let [near, router, far] = [(); 3].map(|()| Namespace::new().unwrap());
        for (name, host, station, v4, v6) in [
            ("in", &near, 1, "192.0.2", "2001:db8:a:"),
            ("out", &far, 3, "198.51.100", "2001:db8:b:"),
        ] {
            let address = |end| {
                format!(
                    "ip address add {v4}.{end}/24 dev $dev; ip address add {v6}:{end}/64 dev $dev nodad; ip link set $dev up"
                )
            };
            let own = format!("02:00:00:00:00:0{station}");
            let peer = format!("02:00:00:00:00:0{}", station + 1);
            let link = format!(
                "ip link add {name} address {own} type veth peer name eth0 address {peer} netns {}",
                host.path().display()
            );
            let neighbors = format!(
                "ip neighbor add {v4}.2 lladdr {peer} dev $dev; ip neighbor add {v6}:2 lladdr {peer} dev $dev"
            );
            sh(Some(&router), &format!("dev={name}; {link}; {}; {neighbors}", address(1)));
            sh(
                Some(host),
                &format!(
                    "dev=eth0; {}; ip route add default via {v4}.1; ip route add default via {v6}:1",
                    address(2)
                ),
            );
        }

        for namespace in [&near, &router, &far] {
            eventually("", || {
                sh(Some(namespace), "ip -o link show type veth | grep -v 'state UP' || true")
            });
        }
        Self {
            injector: Injector::new(&near, "eth0"),
            receiver: Receiver::new(&far, Self::PORT).unwrap(),
            near,
            router,
            far,
        }
    }

    /// Where a packet from `source` goes to be forwarded to `far`.
    pub fn destination(source: IpAddr) -> SocketAddr {
        let far = if source.is_ipv4() { "198.51.100.2" } else { "2001:db8:b::2" };
        SocketAddr::new(far.parse().unwrap(), Self::PORT)
    }

    /// Sends one packet from each source, and returns which arrived. The rest must show in `dropped`.
    pub fn verdicts(&self, sources: &[IpAddr], mut dropped: impl FnMut() -> u64) -> Vec<bool> {
        let before = dropped();
        let mut arrived = BTreeSet::new();
        for (&source, number) in sources.iter().zip(0..) {
            self.injector.send(&udp(source, Self::destination(source), number));
            arrived.extend(self.receiver.drain());
        }
        eventually(sources.len() as u64, || {
            arrived.extend(self.receiver.drain());
            arrived.len() as u64 + dropped() - before
        });
        (0..sources.len() as u64).map(|number| arrived.contains(&number)).collect()
    }
}

/// The commands for the usual ingress shaper on a [`Bench`]'s `in`, which must have `clsact`.
pub fn shaper(priority: u16) -> String {
    format!(
        "ip link add ifb{priority}s up type ifb
        tc filter add dev in ingress priority {priority} protocol all u32 match u32 0 0 \
            action mirred egress redirect dev ifb{priority}s"
    )
}

/// Pins this thread to its CPU, so that the kernel handles its packets in the order of sending.
pub fn stay_on_this_cpu() {
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus).unwrap();
}

/// A TUN device: a link whose packets have no header before IP.
#[derive(Debug)]
pub struct Tunnel(File);

impl Tunnel {
    #[expect(unsafe_code)]
    pub fn open(namespace: &Namespace, name: &str) -> Self {
        let device = namespace.enter(|| File::options().write(true).open("/dev/net/tun")).unwrap();
        // `struct ifreq`: the name, and then the flags.
        let mut request = [0_u8; 40];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[16..18].copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
        // SAFETY: the kernel reads and writes one `struct ifreq`, for which `request` has room.
        let outcome =
            unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        assert_eq!(outcome, 0);
        sh(Some(namespace), &format!("ip link set {name} up"));
        Self(device)
    }

    pub fn send(&self, packet: &[u8]) {
        (&self.0).write_all(packet).unwrap();
    }
}
