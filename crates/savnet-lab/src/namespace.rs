//! Network namespaces, and the privilege to make them.

use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::Context;
use nix::fcntl::{OFlag, open};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{getegid, geteuid, write};

use crate::wiring::Wiring;

/// Makes the child call `prepare` between `fork` and `exec`, where it must not allocate or lock.
#[expect(unsafe_code)]
pub(crate) fn before_exec(
    command: &mut Command,
    prepare: impl Fn() -> nix::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: every caller passes a closure that only makes system calls, on values made beforehand.
    unsafe { command.pre_exec(move || Ok(prepare()?)) };
}

/// Moves a process out of the host's network, into an empty network namespace in which it has the
/// privilege to make more.
#[derive(Debug, Clone)]
pub struct Isolation {
    unprivileged: bool,
    uid_map: String,
    gid_map: String,
}

impl Isolation {
    /// With `unprivileged`, a user namespace is always made. Otherwise one is made only if the
    /// process may not make a network namespace without it.
    pub fn new(unprivileged: bool) -> Self {
        Self {
            unprivileged,
            uid_map: format!("0 {} 1", geteuid()),
            gid_map: format!("0 {} 1", getegid()),
        }
    }

    /// Makes `command` start in isolation. If the host forbids that, the command fails to start.
    pub fn apply(self, command: &mut Command) {
        before_exec(command, move || self.unshare());
    }

    /// Isolates this process, which must have only one thread. A failure can leave it half way, so
    /// try [`apply`](Self::apply) first.
    pub fn enter(&self) -> anyhow::Result<()> {
        self.unshare()?;
        Ok(Wiring::open()?.set_up("lo")?)
    }

    fn unshare(&self) -> nix::Result<()> {
        if !self.unprivileged && unshare(CloneFlags::CLONE_NEWNET).is_ok() {
            return Ok(());
        }

        let write_file = |path: &CStr, text: &str| {
            write(open(path, OFlag::O_WRONLY, Mode::empty())?, text.as_bytes())
        };
        unshare(CloneFlags::CLONE_NEWUSER)?;
        write_file(c"/proc/self/setgroups", "deny")?;
        write_file(c"/proc/self/uid_map", &self.uid_map)?;
        write_file(c"/proc/self/gid_map", &self.gid_map)?;
        unshare(CloneFlags::CLONE_NEWNET)
    }
}

/// A network namespace that forwards, with its loopback up and no reverse-path filter.
#[derive(Debug, Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    pub fn new() -> anyhow::Result<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            for (setting, value) in [
                ("ipv4/ip_forward", "1"),
                ("ipv4/conf/all/rp_filter", "0"),
                ("ipv4/conf/default/rp_filter", "0"),
                ("ipv6/conf/all/forwarding", "1"),
                // Without duplicate address detection, addresses are usable at once.
                ("ipv6/conf/default/accept_dad", "0"),
            ] {
                std::fs::write(format!("/proc/sys/net/{setting}"), value)?;
            }
            Wiring::open()?.set_up("lo")?;
            File::open("/proc/thread-self/ns/net")
        };
        let file = on_a_thread(make).context("cannot make a network namespace")?;
        Ok(Self(Arc::new(file)))
    }

    /// Runs `work` in this namespace. The sockets that `work` opens stay in the namespace, whichever
    /// thread uses them later.
    pub fn enter<T: Send, E: From<io::Error> + Send>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        on_a_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET).map_err(io::Error::from)?;
            work()
        })
    }

    /// A command that runs in this namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let namespace = self.0.clone();
        before_exec(&mut command, move || setns(&*namespace, CloneFlags::CLONE_NEWNET));
        command
    }

    /// How another process names this namespace, as in `nsenter --net=PATH`.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Each thread has its own network namespace, so `work` can change it without affecting the caller.
fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
