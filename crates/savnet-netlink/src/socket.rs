//! Sends requests to the kernel, and receives its replies, dumps and notifications.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use netlink_packet_core::NLM_F_DUMP_INTR;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

use crate::{Message, malformed};

const ERROR: u16 = libc::NLMSG_ERROR as u16;
const DONE: u16 = libc::NLMSG_DONE as u16;
/// Dumps come in datagrams of up to 32 KiB, unless one message is larger.
const DATAGRAM: usize = 256 * 1024;

/// A socket in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Socket {
    inner: netlink_sys::Socket,
    buffer: Vec<u8>,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl Socket {
    pub fn route() -> io::Result<Self> {
        Self::open(NETLINK_ROUTE)
    }

    pub fn netfilter() -> io::Result<Self> {
        Self::open(NETLINK_NETFILTER)
    }

    fn open(protocol: isize) -> io::Result<Self> {
        let mut inner = netlink_sys::Socket::new(protocol)?;
        inner.bind_auto()?;
        inner.set_cap_ack(true)?;
        Ok(Self { inner, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// Whether the socket's network namespace has this link. Unlike a netlink request, this does not
    /// wait for the kernel's network lock. When the notification of a deleted link arrives, the
    /// process that deleted the link still holds that lock.
    #[expect(unsafe_code)]
    pub fn has_link(&self, index: u32) -> bool {
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_ifindex: index.cast_signed() },
        };
        // SAFETY: SIOCGIFNAME reads and writes one `ifreq`, and `request` is one.
        let outcome = unsafe {
            libc::ioctl(self.inner.as_raw_fd(), libc::SIOCGIFNAME as _, &raw mut request)
        };
        Errno::result(outcome) != Err(Errno::ENODEV)
    }

    /// Joins a multicast group, to receive its notifications.
    pub fn subscribe(&self, group: u32) -> io::Result<()> {
        self.inner.add_membership(group)
    }

    /// Asks for room for `bytes` of unread messages. Only the host's root gets past `rmem_max`.
    pub fn grow_receive_buffer(&self, bytes: usize) -> io::Result<()> {
        let forced = setsockopt(&self.inner, sockopt::RcvBufForce, &bytes);
        Ok(forced.or_else(|_| setsockopt(&self.inner, sockopt::RcvBuf, &bytes))?)
    }

    /// Asks to send `bytes` at once, and returns how many the kernel allows.
    pub fn grow_send_buffer(&self, bytes: usize) -> io::Result<usize> {
        let forced = setsockopt(&self.inner, sockopt::SndBufForce, &bytes);
        forced.or_else(|_| setsockopt(&self.inner, sockopt::SndBuf, &bytes))?;
        // `netlink_sendmsg` keeps 32 bytes to itself.
        Ok(bytes.min(getsockopt(&self.inner, sockopt::SndBuf)?.saturating_sub(32)))
    }

    /// Sends requests, gives each reply to `reply`, and returns the first error.
    pub fn execute(
        &mut self,
        requests: &[u8],
        mut reply: impl FnMut(Message<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.inner.send(requests, 0)?;
        // The kernel does the work inside `send`, so all replies are queued by now.
        let mut outcome = Ok(());
        loop {
            let read = self.receive(libc::MSG_DONTWAIT, |message| match message.kind {
                ERROR => status(message),
                _ => reply(message),
            });
            match read {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                read => outcome = outcome.and(read),
            }
        }
    }

    /// Sends a dump request, and gives each entry to `entry`. The dump is always read to its end.
    /// If the table changed under it, the error is [`Interrupted`](io::ErrorKind::Interrupted).
    pub fn dump(
        &mut self,
        request: &[u8],
        mut entry: impl FnMut(Message<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.start_dump(request)?;
        let mut outcome = Ok(());
        while !self.continue_dump(&mut outcome, &mut entry)? {}
        outcome
    }

    /// Begins a [`dump`](Self::dump) that the caller reads in steps.
    pub fn start_dump(&mut self, request: &[u8]) -> io::Result<()> {
        self.inner.send(request, 0).map(drop)
    }

    /// Gives the entries of one datagram to `entry`, and returns whether the dump has ended. The
    /// dump's first error goes to `outcome`.
    pub fn continue_dump(
        &mut self,
        outcome: &mut io::Result<()>,
        mut entry: impl FnMut(Message<'_>) -> io::Result<()>,
    ) -> io::Result<bool> {
        let mut done = false;
        self.receive(0, |message| {
            done = matches!(message.kind, DONE | ERROR);
            let result = if done { status(message) } else { entry(message) };
            if outcome.is_ok() {
                *outcome = if message.flags & NLM_F_DUMP_INTR != 0 {
                    Err(io::Error::new(io::ErrorKind::Interrupted, "the dump was interrupted"))
                } else {
                    result
                };
            }
            Ok(())
        })?;
        Ok(done)
    }

    /// Has the kernel apply the filters in a dump request, which it otherwise ignores.
    pub fn filter_dumps(&self) -> io::Result<()> {
        self.inner.set_netlink_get_strict_chk(true)
    }

    /// Gives the next datagram of notifications to `each`, and returns false if none is waiting.
    /// An error means that some were lost.
    pub fn try_receive(
        &mut self,
        each: impl FnMut(Message<'_>) -> io::Result<()>,
    ) -> io::Result<bool> {
        match self.receive(libc::MSG_DONTWAIT, each) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Waits until there may be something to receive, but no longer than `timeout`.
    pub fn wait(&self, timeout: Duration) {
        let timeout =
            PollTimeout::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX);
        // A signal only ends the wait early.
        _ = poll(&mut [PollFd::new(self.inner.as_fd(), PollFlags::POLLIN)], timeout);
    }

    fn receive(
        &mut self,
        flags: i32,
        mut each: impl FnMut(Message<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let sender = loop {
            self.buffer.clear();
            match self.inner.recv_from(&mut self.buffer, flags) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                received => break received?.1,
            }
        };
        // Only the kernel has port 0. Messages from other processes are ignored.
        if sender.port_number() == 0 {
            for message in Message::all(&self.buffer) {
                each(message?)?;
            }
        }
        Ok(())
    }
}

/// The result that an `NLMSG_ERROR` or `NLMSG_DONE` message reports.
fn status(message: Message<'_>) -> io::Result<()> {
    let code = message.payload.first_chunk().ok_or_else(|| malformed("status"))?;
    match i32::from_ne_bytes(*code) {
        0.. => Ok(()),
        // This must not become `WouldBlock`, which callers take to mean that nothing is left to read.
        code if code == -libc::EAGAIN => Err(io::Error::other("the kernel is busy")),
        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
    }
}
