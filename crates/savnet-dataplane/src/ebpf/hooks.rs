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
/// Early, since a filter before ours can end a packet's way through the list.
const FILTER_PRIORITY: u16 = 83;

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
    /// On the link's `clsact` queueing discipline, with this priority.
    Filter(u16),
    Xdp,
}

/// The filters on a link's ingress.
#[derive(Debug, Default)]
pub(super) struct IngressFilters {
    /// Each with its priority and the number of its program.
    pub(super) ours: Vec<(u16, u32)>,
    /// The priority of the earliest that is not ours.
    first_other: Option<u16>,
}

impl IngressFilters {
    pub(super) fn has_other_before(&self, priority: u16) -> bool {
        self.first_other.is_some_and(|other| other <= priority)
    }

    /// `wanted`, unless it takes an earlier one to be first. Nothing comes before priority 1.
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

fn read_link(message: Message<'_>) -> io::Result<(u32, Option<u32>)> {
    let ([_, _, _, _, a, b, c, d, ..], attributes) = message.split::<16>()?;
    let xdp = attributes.nested(libc::IFLA_XDP)?.u32(IFLA_XDP_PROG_ID)?;
    Ok((u32::from_ne_bytes([a, b, c, d]), xdp))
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
        self.send(libc::RTM_DELTFILTER, 0, &filter_header(0, FILTER_PRIORITY), |_| {})
    }

    /// Every link, with the number of its XDP program, whoever's that is.
    pub(super) fn links(&mut self) -> io::Result<Vec<(u32, Option<u32>)>> {
        let (mut request, mut links) = (Writer::default(), Vec::new());
        request.message(libc::RTM_GETLINK, libc::NLM_F_DUMP as u16, &[0; 16], |_| {});
        let dumped =
            self.socket.dump(request.as_bytes(), |it| read_link(it).map(|link| links.push(link)));
        match dumped {
            // Links came or went meanwhile. Those that stayed are all there.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(links),
            outcome => outcome.map(|()| links),
        }
    }

    /// As [`links`](Self::links), for one link. `None` if it has gone.
    pub(super) fn link(&mut self, link: u32) -> io::Result<Option<(u32, Option<u32>)>> {
        let (mut request, mut found) = (Writer::default(), None);
        let header = [0, link, 0, 0].map(u32::to_ne_bytes);
        request.message(libc::RTM_GETLINK, 0, header.as_flattened(), |_| {});
        match self.socket.execute(request.as_bytes(), |it| read_link(it).map(|it| found = Some(it)))
        {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            outcome => outcome.map(|()| found),
        }
    }

    pub(super) fn filters(&mut self, link: u32) -> io::Result<IngressFilters> {
        let (mut request, header) = (Writer::default(), tc_header(link, 0, INGRESS, 0));
        request.message(libc::RTM_GETTFILTER, libc::NLM_F_DUMP as u16, &header, |_| {});
        let (mut ours, mut priorities) = (Vec::new(), BTreeSet::new());
        self.socket.dump(request.as_bytes(), |message| {
            let ([.., a, b, c, d], attributes) = message.split::<20>()?;
            let priority = (u32::from_ne_bytes([a, b, c, d]) >> 16) as u16;
            // Packets start in chain 0, and reach another only from there.
            if attributes.u32(TCA_CHAIN)?.unwrap_or(0) == 0 {
                priorities.insert(priority);
            }
            if attributes.text(libc::TCA_KIND) == "bpf" {
                let options = attributes.nested(libc::TCA_OPTIONS)?;
                let id =
                    options.u32(TCA_BPF_ID)?.filter(|_| options.text(TCA_BPF_NAME) == FILTER_NAME);
                ours.extend(id.map(|id| (priority, id)));
            }
            Ok(())
        })?;
        let first_other = priorities.into_iter().find(|&it| ours.iter().all(|own| own.0 != it));
        Ok(IngressFilters { ours, first_other })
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
        let usual = filters.ours.first().map_or(FILTER_PRIORITY, |&(priority, _)| priority);
        let is_first = !filters.has_other_before(usual);
        if old.is_none() && is_first && self.set_filter(link, usual, program).is_ok() {
            return Ok(Place::Filter(usual));
        }
        match self.tcx.attach(link, program, old) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            outcome => return outcome.map(|()| Place::Tcx),
        }
        let priority = filters.best_priority(usual);
        let (header, only_new) =
            (tc_header(link, CLSACT_HANDLE, CLSACT, 0), libc::NLM_F_CREATE | libc::NLM_F_EXCL);
        match self.send(libc::RTM_NEWQDISC, only_new, &header, |qdisc| {
            _ = qdisc.text(libc::TCA_KIND, "clsact")
        }) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => self.set_filter(link, priority, program).map(|()| Place::Filter(priority)),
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
                if !self.filters(link)?.ours.iter().any(|&(own, _)| own == priority) {
                    return Ok(());
                }
                self.send(libc::RTM_DELTFILTER, 0, &filter_header(link, priority), |filter| {
                    _ = filter.text(libc::TCA_KIND, "bpf")
                })
            }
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
