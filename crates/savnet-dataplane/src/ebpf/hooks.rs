//! Attaches programs to links. Such an attachment outlives the process, belongs to the
//! network namespace, and is replaced in one step.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use savnet_netlink::{Socket, Writer};

use super::tcx::Tcx;

// From <linux/pkt_sched.h>, <linux/pkt_cls.h> and <linux/if_link.h>.
const CLSACT: u32 = 0xFFFF_FFF1;
const CLSACT_HANDLE: u32 = 0xFFFF_0000;
const INGRESS: u32 = 0xFFFF_FFF2;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const DIRECT_ACTION: u32 = 1;
const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_FLAGS: u16 = 3;
const IFLA_XDP_PROG_ID: u16 = 4;
const XDP_ONLY_IF_FREE: u32 = 1;
const XDP_IN_DRIVER: u32 = 4;

const FILTER_NAME: &str = "savnet";
/// Early, since a filter before ours can end a packet's way through the list.
const FILTER_PRIORITY: u32 = 83;

/// Where the program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hook {
    Tc,
    /// In the driver, where it can. Other links take tc.
    Xdp,
}

/// Where a program is attached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Tcx,
    /// On the link's `clsact` queueing discipline.
    Filter,
    Xdp,
}

#[derive(Debug)]
pub(super) struct Hooks {
    socket: Socket,
    pub(super) tcx: Tcx,
}

/// `struct tcmsg`.
fn tc_header(link: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, link, handle, parent, info].into_iter().flat_map(u32::to_ne_bytes).collect()
}

fn filter_header(link: u32) -> Vec<u8> {
    tc_header(link, 1, INGRESS, FILTER_PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be()))
}

impl Hooks {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self { socket: Socket::route()?, tcx: Tcx::open()? })
    }

    /// A link that has just gone needs nothing.
    fn send(
        &mut self,
        kind: u16,
        flags: i32,
        header: &[u8],
        attributes: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        match self.socket.execute(
            Writer::default().message(kind, flags as u16, header, attributes).as_bytes(),
            |_| Ok(()),
        ) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(()),
            outcome => outcome,
        }
    }

    /// Asks to delete a filter of no link, which the kernel looks at only if we have the privilege.
    pub(super) fn check_privilege(&mut self) -> io::Result<()> {
        self.send(libc::RTM_DELTFILTER, 0, &filter_header(0), |_| {})
    }

    /// Every link, with the number of its XDP program, whoever's that is.
    pub(super) fn links(&mut self) -> io::Result<Vec<(u32, Option<u32>)>> {
        let (mut request, mut links) = (Writer::default(), Vec::new());
        request.message(libc::RTM_GETLINK, libc::NLM_F_DUMP as u16, &[0; 16], |_| {});
        let dumped = self.socket.dump(request.as_bytes(), |message| {
            let ([_, _, _, _, a, b, c, d, ..], attributes) = message.split::<16>()?;
            links.push((
                u32::from_ne_bytes([a, b, c, d]),
                attributes.nested(libc::IFLA_XDP)?.u32(IFLA_XDP_PROG_ID)?,
            ));
            Ok(())
        });
        match dumped {
            // Links came or went meanwhile. Those that stayed are all there.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(links),
            outcome => outcome.map(|()| links),
        }
    }

    /// The number of the program in our tc filter.
    pub(super) fn filter_program(&mut self, link: u32) -> io::Result<Option<u32>> {
        let (mut request, mut found) = (Writer::default(), None);
        request.message(
            libc::RTM_GETTFILTER,
            libc::NLM_F_DUMP as u16,
            &filter_header(link),
            |_| {},
        );
        self.socket.dump(request.as_bytes(), |message| {
            let (_, attributes) = message.split::<20>()?;
            if attributes.text(libc::TCA_KIND) == "bpf"
                && attributes.nested(libc::TCA_OPTIONS)?.text(TCA_BPF_NAME) == FILTER_NAME
            {
                found = attributes.nested(libc::TCA_OPTIONS)?.u32(TCA_BPF_ID)?;
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// With `replace`, the link has an XDP program that is ours.
    pub(super) fn attach_xdp(
        &mut self,
        link: u32,
        program: BorrowedFd<'_>,
        replace: bool,
    ) -> io::Result<Place> {
        self.set_xdp(link, program.as_raw_fd(), if replace { 0 } else { XDP_ONLY_IF_FREE })
            .map(|()| Place::Xdp)
    }

    /// `old` is our program on the link's tcx hook.
    ///
    /// Adding a queueing discipline stops the link's sending for a moment, so that is the last resort.
    pub(super) fn attach_tc(
        &mut self,
        link: u32,
        program: BorrowedFd<'_>,
        old: Option<BorrowedFd<'_>>,
    ) -> io::Result<Place> {
        if old.is_none() && self.set_filter(link, program).is_ok() {
            return Ok(Place::Filter);
        }
        match self.tcx.attach(link, program, old) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            outcome => return outcome.map(|()| Place::Tcx),
        }
        let (header, only_new) =
            (tc_header(link, CLSACT_HANDLE, CLSACT, 0), libc::NLM_F_CREATE | libc::NLM_F_EXCL);
        match self.send(libc::RTM_NEWQDISC, only_new, &header, |qdisc| {
            _ = qdisc.text(libc::TCA_KIND, "clsact")
        }) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => self.set_filter(link, program).map(|()| Place::Filter),
        }
    }

    fn set_filter(&mut self, link: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        self.send(
            libc::RTM_NEWTFILTER,
            libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
            &filter_header(link),
            |filter| {
                filter.text(libc::TCA_KIND, "bpf").nest(libc::TCA_OPTIONS, |options| {
                    options
                        .u32(TCA_BPF_FD, program.as_raw_fd().cast_unsigned())
                        .text(TCA_BPF_NAME, FILTER_NAME)
                        .u32(TCA_BPF_FLAGS, DIRECT_ACTION);
                });
            },
        )
    }

    /// Only tcx needs to be told the program. A queueing discipline stays, since others may use it.
    pub(super) fn detach(
        &mut self,
        link: u32,
        place: Place,
        program: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        match place {
            Place::Xdp => self.set_xdp(link, -1, 0),
            Place::Tcx => program.map_or(Ok(()), |program| self.tcx.detach(link, program)),
            Place::Filter if self.filter_program(link)?.is_none() => Ok(()),
            Place::Filter => self.send(libc::RTM_DELTFILTER, 0, &filter_header(link), |filter| {
                _ = filter.text(libc::TCA_KIND, "bpf")
            }),
        }
    }

    fn set_xdp(&mut self, link: u32, program: i32, flags: u32) -> io::Result<()> {
        let header = [0, link, 0, 0].map(u32::to_ne_bytes);
        self.send(libc::RTM_SETLINK, 0, header.as_flattened(), |link| {
            link.nest(libc::IFLA_XDP, |xdp| {
                _ = xdp
                    .u32(IFLA_XDP_FD, program.cast_unsigned())
                    .u32(IFLA_XDP_FLAGS, flags | XDP_IN_DRIVER)
            });
        })
    }
}
