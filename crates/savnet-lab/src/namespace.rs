//! Network namespaces, and the right to make them.

use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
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

/// Has the child run `prepare` between `fork` and `exec`. It must neither allocate nor lock.
#[expect(unsafe_code)]
pub(crate) fn before_exec(
    command: &mut Command,
    prepare: impl Fn() -> nix::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: every caller passes a closure that only makes system calls, on values made beforehand.
    unsafe { command.pre_exec(move || Ok(prepare()?)) };
}

/// A way out of the host's network, into an empty one where we may make more.
#[derive(Debug, Clone)]
pub struct Isolation {
    /// Make a user namespace even if we could do without.
    unprivileged: bool,
    uid_map: String,
    gid_map: String,
}

impl Isolation {
    pub fn new(unprivileged: bool) -> Self {
        Self {
            unprivileged,
            uid_map: format!("0 {} 1", geteuid()),
            gid_map: format!("0 {} 1", getegid()),
        }
    }

    /// Has `command` start in isolation. If that is not allowed here, starting it fails.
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
        if self.unprivileged || unshare(CloneFlags::CLONE_NEWNET).is_err() {
            unshare(CloneFlags::CLONE_NEWUSER)?;
            let put = |path: &CStr, text: &str| {
                write(open(path, OFlag::O_WRONLY, Mode::empty())?, text.as_bytes())
            };
            put(c"/proc/self/setgroups", "deny")?;
            put(c"/proc/self/uid_map", &self.uid_map)?;
            put(c"/proc/self/gid_map", &self.gid_map)?;
            unshare(CloneFlags::CLONE_NEWNET)?;
        }
        Ok(())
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
                // Addresses are usable at once.
                ("ipv6/conf/default/accept_dad", "0"),
            ] {
                std::fs::write(format!("/proc/sys/net/{setting}"), value)?;
            }
            Wiring::open()?.set_up("lo")?;
            File::open("/proc/thread-self/ns/net")
        };
        Ok(Self(on_a_thread(make).context("cannot make a network namespace")?.into()))
    }

    /// Runs `work` inside. Sockets that it opens stay inside wherever they are used.
    pub fn enter<T: Send, E: From<io::Error> + Send>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        on_a_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET).map_err(io::Error::from)?;
            work()
        })
    }

    /// A command that runs inside.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        before_exec(&mut command, move || setns(&*namespace, CloneFlags::CLONE_NEWNET));
        command
    }

    /// How another process names this namespace, as in `nsenter --net=PATH`.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.descriptor()).into()
    }

    pub(crate) fn descriptor(&self) -> u32 {
        self.0.as_raw_fd().cast_unsigned()
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
