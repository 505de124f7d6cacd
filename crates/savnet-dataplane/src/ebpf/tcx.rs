//! The tc ingress hook of Linux 6.6 and later, which needs no queueing discipline.
//!
//! aya reaches this hook only through links, which end with their process unless they are pinned. A plain
//! attachment belongs to the device.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::mpsc;

// From <linux/bpf.h>.
const PROG_ATTACH: i32 = 8;
const PROG_DETACH: i32 = 9;
const PROG_QUERY: i32 = 16;
const TCX_INGRESS: u32 = 46;
const REPLACE: u32 = 1 << 2;
const BEFORE: u32 = 1 << 3;
const MOST_PROGRAMS: usize = 64;

/// A command of `bpf(2)`, and the first words of its `union bpf_attr`.
#[derive(Debug)]
struct Request {
    command: i32,
    words: [u32; 5],
}

impl Request {
    fn query(link: u32) -> Self {
        Self { command: PROG_QUERY, words: [link, TCX_INGRESS, 0, 0, 0] }
    }
}

/// Returns the programs' numbers if the command is a query.
#[expect(unsafe_code)]
fn bpf(Request { command, words }: Request) -> io::Result<Vec<u32>> {
    let mut attributes = [0_u32; 16];
    let mut ids = [0_u32; MOST_PROGRAMS];
    attributes[..words.len()].copy_from_slice(&words);
    if command == PROG_QUERY {
        // Words 4 and 5 point to the buffer. Word 6 is its length, and afterwards the number of programs.
        let address = ids.as_mut_ptr().expose_provenance() as u64;
        attributes[4..7].copy_from_slice(&[
            address as u32,
            (address >> 32) as u32,
            MOST_PROGRAMS as u32,
        ]);
    }
    // SAFETY: these commands write only within `attributes`, and a query at most the given count to `ids`.
    let outcome = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(&attributes))
    };
    if outcome < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(ids.into_iter().take(attributes[6] as usize).collect())
}

/// `bpf(2)` looks links up in the calling thread's network namespace. So a thread of its own makes
/// the calls, and stays where this was opened, as a socket would.
#[derive(Debug)]
pub(super) struct Tcx {
    requests: mpsc::Sender<Request>,
    replies: mpsc::Receiver<io::Result<Vec<u32>>>,
}

fn number(program: BorrowedFd<'_>) -> u32 {
    program.as_raw_fd().cast_unsigned()
}

impl Tcx {
    pub(super) fn open() -> io::Result<Self> {
        let (requests, inbox) = mpsc::channel();
        let (outbox, replies) = mpsc::channel();
        let serve = move || {
            for request in inbox {
                _ = outbox.send(bpf(request));
            }
        };
        std::thread::Builder::new().name("tcx".into()).spawn(serve)?;
        Ok(Self { requests, replies })
    }

    /// A link that has just gone has no programs, and needs none.
    fn call(&self, request: Request) -> io::Result<Vec<u32>> {
        self.requests.send(request).map_err(io::Error::other)?;
        match self.replies.recv().map_err(io::Error::other)? {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(Vec::new()),
            reply => reply,
        }
    }

    /// All programs on the link, ours or not. The list is empty if the kernel is too old or refuses.
    pub(super) fn programs(&self, link: u32) -> Vec<u32> {
        self.call(Request::query(link)).unwrap_or_default()
    }

    pub(super) fn is_available(&self, link: u32) -> bool {
        self.call(Request::query(link)).is_ok()
    }

    /// Replaces `old`, or else attaches before all others. A kernel without tcx answers `InvalidInput`.
    pub(super) fn attach(
        &self,
        link: u32,
        program: BorrowedFd<'_>,
        old: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        let (flags, old) = old.map_or((BEFORE, 0), |old| (REPLACE, number(old)));
        let words = [link, number(program), TCX_INGRESS, flags, old];
        self.call(Request { command: PROG_ATTACH, words }).map(drop)
    }

    pub(super) fn detach(&self, link: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        let words = [link, number(program), TCX_INGRESS, 0, 0];
        match self.call(Request { command: PROG_DETACH, words }) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
