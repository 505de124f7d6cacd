//! The two socket operations that take a capability. The daemon opens the socket and lends it to the
//! installer, which never reads from it or writes to it.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use savnet_feeds::kernel::Watcher;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Protocol, SockRef};

use super::frames;

/// The installer answers at once, unless it has been stopped.
const PATIENCE: Duration = Duration::from_secs(5);
const ROOM_FOR_ONE_SOCKET: usize = rustix::cmsg_space!(ScmRights(1));

#[derive(Debug, Serialize, Deserialize)]
enum Operation {
    /// For a TCP socket. A port below 1024 takes CAP_NET_BIND_SERVICE.
    Bind(SocketAddr),
    /// For a netlink socket. To get past `rmem_max` takes CAP_NET_ADMIN.
    GrowReceiveBuffer,
}

impl Operation {
    fn carry_out(self, socket: &OwnedFd) -> io::Result<()> {
        let raw = SockRef::from(socket);
        let domain = raw.domain()?;
        match self {
            Self::Bind(address)
                if domain == Domain::for_address(address)
                    && raw.protocol()? == Some(Protocol::TCP) =>
            {
                raw.bind(&address.into())
            }
            Self::GrowReceiveBuffer if domain == Domain::from(libc::AF_NETLINK) => {
                Ok(setsockopt(socket, sockopt::RcvBufForce, &Watcher::RECEIVE_BUFFER)?)
            }
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }
}

/// The installer's end. It answers each datagram with the operation's error number, or with 0.
pub(super) fn serve(daemon: &UnixDatagram) -> io::Result<()> {
    loop {
        let (mut bytes, mut room) = ([0; 64], [MaybeUninit::uninit(); ROOM_FOR_ONE_SOCKET]);
        let mut attached = RecvAncillaryBuffer::new(&mut room);
        let parts = &mut [IoSliceMut::new(&mut bytes)];
        let len = match recvmsg(daemon, parts, &mut attached, RecvFlags::CMSG_CLOEXEC) {
            Err(rustix::io::Errno::INTR) => continue,
            received => received?.bytes,
        };
        let socket = attached.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
            _ => None,
        });
        let outcome = match (frames::decode::<Operation>(&bytes[..len]), socket) {
            (Ok(operation), Some(socket)) => operation.carry_out(&socket),
            _ => Err(io::ErrorKind::InvalidInput.into()),
        };
        let code =
            outcome.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EINVAL), |()| 0);
        daemon.send(&code.to_be_bytes())?;
    }
}

/// The daemon's end.
#[derive(Debug, Clone)]
pub(crate) struct SocketService(Arc<Mutex<UnixDatagram>>);

impl SocketService {
    pub(crate) fn new(installer: UnixDatagram) -> io::Result<Self> {
        installer.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(Arc::new(installer.into())))
    }

    /// Binds a TCP socket, with the installer's help if the port needs it.
    pub(crate) fn bind(&self, socket: BorrowedFd<'_>, address: SocketAddr) -> io::Result<()> {
        match SockRef::from(&socket).bind(&address.into()) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.ask(&Operation::Bind(address), socket)
            }
            outcome => outcome,
        }
    }

    /// Without the larger buffer a burst of route changes costs a dump, and nothing worse.
    pub(crate) fn grow_receive_buffer(&self, watcher: &Watcher) {
        _ = self.ask(&Operation::GrowReceiveBuffer, watcher.as_fd());
    }

    fn ask(&self, operation: &Operation, socket: BorrowedFd<'_>) -> io::Result<()> {
        let installer = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // An answer that came too late must not be taken for the next.
        while rustix::net::recv(&*installer, &mut [0; 4], RecvFlags::DONTWAIT).is_ok() {}

        let bytes = postcard::to_stdvec(operation).map_err(io::Error::other)?;
        let (sockets, mut room) = ([socket], [MaybeUninit::uninit(); ROOM_FOR_ONE_SOCKET]);
        let mut attached = SendAncillaryBuffer::new(&mut room);
        attached.push(SendAncillaryMessage::ScmRights(&sockets));
        sendmsg(&*installer, &[IoSlice::new(&bytes)], &mut attached, SendFlags::DONTWAIT)?;

        let mut code = [0; 4];
        while let Err(error) = installer.recv(&mut code) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(io::Error::other("the installer does not answer"));
            }
        }
        match i32::from_be_bytes(code) {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use socket2::{Socket, Type};

    use super::*;

    #[test]
    fn each_operation_is_refused_on_any_other_kind_of_socket() {
        let (ours, theirs) = UnixDatagram::pair().unwrap();
        std::thread::spawn(move || serve(&theirs));
        let service = SocketService::new(ours).unwrap();
        let bind = Operation::Bind("127.0.0.1:0".parse().unwrap());
        let tcp = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let udp = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let file = tempfile::tempfile().unwrap();

        let refusal =
            |operation, socket| service.ask(operation, socket).unwrap_err().raw_os_error();
        assert_eq!(refusal(&bind, udp.as_fd()), Some(libc::EINVAL));
        assert_eq!(refusal(&bind, file.as_fd()), Some(libc::ENOTSOCK));
        assert_eq!(refusal(&Operation::GrowReceiveBuffer, tcp.as_fd()), Some(libc::EINVAL));
        assert_eq!(UdpSocket::from(udp).local_addr().unwrap().port(), 0);
        service.ask(&bind, tcp.as_fd()).unwrap();
        assert_ne!(tcp.local_addr().unwrap().as_socket().unwrap().port(), 0);
    }
}
