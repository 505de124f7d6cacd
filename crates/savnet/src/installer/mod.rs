//! The installer: the process that holds the capabilities, and writes the kernel.
//!
//! `savnet run` starts it before it reads anything from a peer or a feed. The installer's standard
//! input is a stream socket that carries the [`protocol`], and its standard output is a datagram socket
//! for the operations in [`sockets`]. It ends when the daemon does, and leaves the rules in force.

mod answers;
mod bypass;
mod counting;
pub(crate) mod frames;
mod installation;
pub(crate) mod protocol;
pub(crate) mod sockets;

use std::io::{self, BufReader};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use savnet_rules::{Dataplane, Filters};
use serde::{Deserialize, Serialize};

use self::answers::Answers;
use self::counting::{Counting, Purpose};
use self::frames::Number;
use self::installation::Installation;
use self::protocol::{Outcome, Request};
use crate::config::{Backend, EbpfHook};
use crate::{backend, confinement};

/// How often the rules are checked for outside changes, and a failed update is retried.
const PATROL: Duration = Duration::from_secs(1);

/// The daemon's first message. The answer is an `Outcome` with the installer's warnings, as a
/// `Vec<String>`.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub(crate) backend: Backend,
    pub(crate) hook: EbpfHook,
}

#[derive(Debug)]
struct Installer {
    backend: Backend,
    installation: Installation,
    answers: Answers,
    counting: Counting,
    next_count: Instant,
    found_orphaned_rules: bool,
    /// While it lives, no other savnet writes this network namespace's rules.
    claim: Option<UnixListener>,
}

pub(crate) fn run() -> anyhow::Result<()> {
    bind_to_daemon().context("cannot prepare the installer's process")?;
    let daemon = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let sockets = UnixDatagram::from(io::stdout().as_fd().try_clone_to_owned()?);
    daemon.peer_addr().context("only `savnet run` starts the installer")?;

    let mut requests = BufReader::new(daemon.try_clone()?);
    let (number, setup): (_, Setup) = frames::read(&mut requests)?;
    let found_orphaned_rules = setup.backend == Backend::None && backend::has_orphaned_rules();
    // Capabilities belong to a thread, so they go before any thread is started.
    let warnings = confinement::confine_installer(backend::prepare_for(setup.backend));
    let dataplane = backend::open(setup.backend, setup.hook);
    let answers = Answers::spawn(daemon)?;
    answers.send(number, &dataplane.as_ref().map(|_| warnings).map_err(describe));
    let Ok(dataplane) = dataplane else {
        // The daemon reports the error, and then ends.
        return Ok(io::copy(&mut requests, &mut io::sink()).map(drop)?);
    };
    if found_orphaned_rules {
        tracing::error!("{}", backend::ORPHANED_RULES);
    }
    std::thread::Builder::new().name("sockets".into()).spawn(move || sockets::serve(&sockets))?;

    let installer = Installer::new(setup.backend, dataplane, answers, found_orphaned_rules)?;
    match installer.serve(requests) {
        Err(error) if is_end_of_daemon(&error) => Ok(()),
        outcome => outcome.context("the installer refuses a message from the daemon"),
    }
}

/// Makes this process end with the daemon, and as a whole.
fn bind_to_daemon() -> nix::Result<()> {
    prctl::set_name(c"savnet-install")?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    // `pkill -HUP savnet` means the daemon.
    SigSet::from(Signal::SIGHUP).thread_block()?;
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    Ok(())
}

fn is_end_of_daemon(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset)
}

fn describe(error: impl std::fmt::Display) -> String {
    format!("{error:#}")
}

/// Returns whether a request has begun to arrive, or the daemon has gone.
fn wait_for_request(requests: &BufReader<UnixStream>, timeout: Duration) -> bool {
    let timeout = PollTimeout::try_from(timeout.as_micros().div_ceil(1000));
    let socket = PollFd::new(requests.get_ref().as_fd(), PollFlags::POLLIN);
    !requests.buffer().is_empty()
        || poll(&mut [socket], timeout.unwrap_or(PollTimeout::MAX)).is_ok_and(|ready| ready > 0)
}

impl Installer {
    fn new(
        backend: Backend,
        dataplane: Box<dyn Dataplane>,
        answers: Answers,
        found_orphaned_rules: bool,
    ) -> io::Result<Self> {
        Ok(Self {
            backend,
            installation: Installation::new(dataplane, backend.to_string()),
            counting: Counting::spawn(answers.clone(), found_orphaned_rules)?,
            answers,
            next_count: Instant::now(),
            found_orphaned_rules,
            claim: None,
        })
    }

    fn serve(mut self, mut requests: BufReader<UnixStream>) -> io::Result<()> {
        let mut next_patrol = Instant::now() + PATROL;
        // Whether the data plane may have put off work, which it does while no request waits.
        let mut may_have_backlog = false;
        loop {
            let idle = next_patrol.saturating_duration_since(Instant::now());
            if wait_for_request(&requests, if may_have_backlog { Duration::ZERO } else { idle }) {
                let (number, request) = frames::read(&mut requests)?;
                self.answer(number, request);
                may_have_backlog = true;
            } else {
                may_have_backlog = self.installation.dataplane.catch_up();
            }
            if Instant::now() >= next_patrol {
                self.installation.patrol();
                if self.next_count <= Instant::now() {
                    self.watch_counters(Purpose::Watch);
                }
                may_have_backlog = true;
                next_patrol = Instant::now() + PATROL;
            }
        }
    }

    fn answer(&mut self, number: Number, request: Request) {
        let answers = self.answers.clone();
        match request {
            Request::Start => answers.send(number, &self.start()),
            Request::Edit(edit) => self.installation.edit(*edit),
            Request::Install => {
                self.installation.install();
                answers.send(number, &());
            }
            Request::State => {
                let shortfalls = self.installation.dataplane.shortfalls();
                self.watch_counters(Purpose::State(number, shortfalls));
            }
            Request::Filters => {
                let filters = self.installation.filters();
                answers.send(number, &(self.installation.status.flushed, filters));
            }
            Request::Drops => {
                let samples = self.installation.dataplane.samples().map_err(describe);
                self.counting.count(&mut self.installation, Purpose::Drops(number, samples));
            }
            Request::IsFlushed => answers.send(number, &self.installation.status.flushed),
            Request::ReversePathCheck(name) => {
                let check = self.installation.reverse_path_check(name);
                answers.send(number, &check.filter(|_| self.backend != Backend::None));
            }
            Request::Flush => answers.send(number, &self.flush()),
            Request::Resume => {
                self.installation.resume();
                answers.send(number, &());
            }
        }
    }

    fn start(&mut self) -> Outcome<Filters> {
        if self.backend != Backend::None && self.claim.is_none() {
            self.claim = backend::claim_kernel().map_err(describe)?;
        }
        self.installation.dataplane.read_back().map_err(describe)
    }

    fn flush(&mut self) -> Outcome<()> {
        if self.found_orphaned_rules {
            backend::flush_orphaned_rules().map_err(describe)?;
        }
        self.installation.flush().map_err(describe)
    }

    /// Reads the counters in a way that also notices bypassed links.
    fn watch_counters(&mut self, purpose: Purpose) {
        self.next_count = Instant::now() + bypass::pause(self.installation.filters().len());
        self.counting.count(&mut self.installation, purpose);
    }
}
