//! Attaches programs to links. Such an attachment outlives the process, belongs to the
//! network namespace, and is replaced in one step.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use savnet_netlink::{Message, Socket, Writer};

use super::tcx::Tcx;

// From <linux/pkt_sched.h>, <linux/pkt_cls.h> and <linux/if_link.h>.
const CLSACT: u32 = 0xFFFF_FFF1;
const CLSACT_HANDLE: u32 = 0xFFFF_0000;
const INGRESS: u32 = 0xFFFF_FFF2;
const TCA_CHAIN: u16 = 11;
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
/// An early priority, since a filter before ours can take a packet away.
const FILTER_PRIORITY: u16 = 83;

/// Where the program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hook {
    /// On the link's tc ingress.
    Tc,
    /// In the driver, on the links that allow it. The other links use tc.
    Xdp,
}

/// Where a program is attached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Tcx,
    /// On the link's `clsact` queueing discipline, with this priority.
    Filter(u16),
    Xdp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Link {
    pub(super) index: u32,
    /// The kernel's number for the link's XDP program, ours or not.
    pub(super) xdp_program: Option<u32>,
}

/// A tc filter of ours.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct OwnFilter {
    pub(super) priority: u16,
    /// The kernel's number for the filter's program.
    pub(super) program: u32,
}

/// The filters on a link's ingress.
#[derive(Debug, Default)]
pub(super) struct IngressFilters {
    pub(super) ours: Vec<OwnFilter>,
    /// The priority of the earliest filter that is not ours.
    first_other: Option<u16>,
}

impl IngressFilters {
    pub(super) fn has_other_before(&self, priority: u16) -> bool {
        self.first_other.is_some_and(|other| other <= priority)
    }

    /// Returns `wanted`, or an earlier priority if ours needs that to be first.
    /// Nothing comes before priority 1.
    pub(super) fn best_priority(&self, wanted: u16) -> u16 {
        self.first_other.filter(|&other| other > 1).map_or(wanted, |other| wanted.min(other - 1))
    }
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

fn filter_header(link: u32, priority: u16) -> Vec<u8> {
    let all_protocols = (libc::ETH_P_ALL as u16).to_be();
    tc_header(link, 1, INGRESS, u32::from(priority) << 16 | u32::from(all_protocols))
}

/// The 32-bit field at an offset of a message's header.
fn u32_at<const N: usize>(header: [u8; N], offset: usize) -> u32 {
    u32::from_ne_bytes(std::array::from_fn(|byte| header[offset + byte]))
}

fn read_link(message: Message<'_>) -> io::Result<Link> {
    const IFI_INDEX: usize = 4;
    let (header, attributes) = message.split::<16>()?;
    let xdp_program = attributes.nested(libc::IFLA_XDP)?.u32(IFLA_XDP_PROG_ID)?;
    Ok(Link { index: u32_at(header, IFI_INDEX), xdp_program })
}

impl Hooks {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self { socket: Socket::route()?, tcx: Tcx::open()? })
    }

    /// Succeeds if the link has just gone, since such a link needs nothing.
    fn send(
        &mut self,
        kind: u16,
        flags: i32,
        header: &[u8],
        attributes: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        let mut request = Writer::default();
        request.message(kind, flags as u16, header, attributes);
        match self.socket.execute(request.as_bytes(), |_| Ok(())) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(()),
            outcome => outcome,
        }
    }

    /// Asks to delete a filter of no link, which the kernel looks at only if we have the privilege.
    pub(super) fn check_privilege(&mut self) -> io::Result<()> {
        self.send(libc::RTM_DELTFILTER, 0, &filter_header(0, FILTER_PRIORITY), |_| {})
    }

    pub(super) fn links(&mut self) -> io::Result<Vec<Link>> {
        let mut request = Writer::default();
        request.message(libc::RTM_GETLINK, libc::NLM_F_DUMP as u16, &[0; 16], |_| {});
        let mut links = Vec::new();
        let outcome = self.socket.dump(request.as_bytes(), |message| {
            links.push(read_link(message)?);
            Ok(())
        });
        match outcome {
            // Links came or went meanwhile, but the dump has all that stayed.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(links),
            outcome => outcome.map(|()| links),
        }
    }

    /// Returns `None` if the link has gone.
    pub(super) fn link(&mut self, link: u32) -> io::Result<Option<Link>> {
        let header = [0, link, 0, 0].map(u32::to_ne_bytes);
        let mut request = Writer::default();
        request.message(libc::RTM_GETLINK, 0, header.as_flattened(), |_| {});
        let mut found = None;
        let outcome = self.socket.execute(request.as_bytes(), |message| {
            found = Some(read_link(message)?);
            Ok(())
        });
        match outcome {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            outcome => outcome.map(|()| found),
        }
    }

    pub(super) fn filters(&mut self, link: u32) -> io::Result<IngressFilters> {
        const TCM_INFO: usize = 16;
        let header = tc_header(link, 0, INGRESS, 0);
        let mut request = Writer::default();
        request.message(libc::RTM_GETTFILTER, libc::NLM_F_DUMP as u16, &header, |_| {});

        let mut ours = Vec::new();
        let mut priorities = BTreeSet::new();
        self.socket.dump(request.as_bytes(), |message| {
            let (header, attributes) = message.split::<20>()?;
            let priority = (u32_at(header, TCM_INFO) >> 16) as u16;
            // Packets start in chain 0, and reach another only from there.
            if attributes.u32(TCA_CHAIN)?.unwrap_or(0) == 0 {
                priorities.insert(priority);
            }
            if attributes.text(libc::TCA_KIND) == "bpf" {
                let options = attributes.nested(libc::TCA_OPTIONS)?;
                if let Some(program) = options.u32(TCA_BPF_ID)?
                    && options.text(TCA_BPF_NAME) == FILTER_NAME
                {
                    ours.push(OwnFilter { priority, program });
                }
            }
            Ok(())
        })?;

        let is_ours = |priority| ours.iter().any(|own| own.priority == priority);
        let first_other = priorities.into_iter().find(|&priority| !is_ours(priority));
        Ok(IngressFilters { ours, first_other })
    }

    /// Fails if the link has an XDP program already.
    pub(super) fn attach_xdp(&mut self, link: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        self.set_xdp(link, program.as_raw_fd(), XDP_ONLY_IF_FREE)
    }

    /// The caller must know that the link's XDP program is ours.
    pub(super) fn replace_xdp(&mut self, link: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        self.set_xdp(link, program.as_raw_fd(), 0)
    }

    /// Attaches before every filter that could take a packet away, such as a shaper's `mirred`.
    /// `old` is our program on the link's tcx hook.
    ///
    /// Adding a queueing discipline stops the link's sending for a moment, so that is the last resort.
    pub(super) fn attach_tc(
        &mut self,
        link: u32,
        program: BorrowedFd<'_>,
        old: Option<BorrowedFd<'_>>,
    ) -> io::Result<Place> {
        let filters = self.filters(link)?;
        let usual = filters.ours.first().map_or(FILTER_PRIORITY, |own| own.priority);
        let is_first = !filters.has_other_before(usual);
        if old.is_none() && is_first && self.set_filter(link, usual, program).is_ok() {
            return Ok(Place::Filter(usual));
        }
        match self.tcx.attach(link, program, old) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            outcome => return outcome.map(|()| Place::Tcx),
        }

        // The kernel has no tcx.
        let priority = filters.best_priority(usual);
        self.ensure_clsact(link)?;
        self.set_filter(link, priority, program)?;
        Ok(Place::Filter(priority))
    }

    fn ensure_clsact(&mut self, link: u32) -> io::Result<()> {
        let header = tc_header(link, CLSACT_HANDLE, CLSACT, 0);
        let only_new = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
        let outcome = self.send(libc::RTM_NEWQDISC, only_new, &header, |qdisc| {
            qdisc.text(libc::TCA_KIND, "clsact");
        });
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    fn set_filter(&mut self, link: u32, priority: u16, program: BorrowedFd<'_>) -> io::Result<()> {
        self.send(
            libc::RTM_NEWTFILTER,
            libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
            &filter_header(link, priority),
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
        if !self.socket.has_link(link) {
            return Ok(());
        }
        match place {
            Place::Xdp => self.set_xdp(link, -1, 0),
            Place::Tcx => program.map_or(Ok(()), |program| self.tcx.detach(link, program)),
            Place::Filter(priority) => {
                if !self.filters(link)?.ours.iter().any(|own| own.priority == priority) {
                    return Ok(());
                }
                self.send(libc::RTM_DELTFILTER, 0, &filter_header(link, priority), |filter| {
                    filter.text(libc::TCA_KIND, "bpf");
                })
            }
        }
    }

    fn set_xdp(&mut self, link: u32, program: i32, flags: u32) -> io::Result<()> {
        let header = [0, link, 0, 0].map(u32::to_ne_bytes);
        self.send(libc::RTM_SETLINK, 0, header.as_flattened(), |link| {
            link.nest(libc::IFLA_XDP, |xdp| {
                xdp.u32(IFLA_XDP_FD, program.cast_unsigned())
                    .u32(IFLA_XDP_FLAGS, flags | XDP_IN_DRIVER);
            });
        })
    }
}
