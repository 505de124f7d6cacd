//! Opens the configured data plane, and makes sure that only one daemon manages it.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use nix::unistd::geteuid;
use rustix::thread::CapabilitySet;
use savnet_dataplane::{Ebpf, Hook, Nftables, NoDataplane, Succession};
use savnet_rules::{Dataplane, DataplaneError};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::{Backend, EbpfHook};

/// The name of the abstract socket that is held by the savnet that manages the kernel's rules.
const CLAIM: &str = "savnet/dataplane";
/// How long to wait for the claim. When a daemon is killed, its installer ends a moment later.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(2);
pub(crate) const ORPHANED_RULES: &str = "the backend is none, but the rules of an earlier daemon are \
    still in the kernel, and their lists are no longer updated; remove them with `savnet flush`";

/// Does the setup that needs a capability only once. Returns the capabilities that the backend needs
/// from then on.
pub(crate) fn prepare_for(backend: Backend) -> CapabilitySet {
    let mut needed = CapabilitySet::NET_ADMIN | CapabilitySet::NET_BIND_SERVICE;
    if backend == Backend::Ebpf {
        // Before Linux 5.11, maps count as locked memory. The backend copes if this fails.
        _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    }
    // Another backend may have to read and remove an earlier daemon's programs.
    let may_have_programs = |mut ebpf: Ebpf| !ebpf.read_back().is_ok_and(|found| found.is_empty());
    if backend == Backend::Ebpf || Ebpf::open_to_remove().is_ok_and(may_have_programs) {
        needed |= CapabilitySet::SYS_ADMIN;
    }
    needed
}

fn has_rules(mut dataplane: impl Dataplane) -> bool {
    dataplane.read_back().is_ok_and(|filters| !filters.is_empty())
}

pub(crate) fn open(backend: Backend, hook: EbpfHook) -> anyhow::Result<Box<dyn Dataplane>> {
    fn boxed(dataplane: impl Dataplane + 'static) -> Box<dyn Dataplane> {
        Box::new(dataplane)
    }
    let hook = match hook {
        EbpfHook::Tc => Hook::Tc,
        EbpfHook::Xdp => Hook::Xdp,
    };
    // The former backend is the other one, whose rules an earlier daemon may have left.
    let (current, former) = match backend {
        Backend::Nftables => (Nftables::open().map(boxed), Ebpf::open_to_remove().map(boxed).ok()),
        Backend::Ebpf => (
            Ebpf::open(hook).map(Ebpf::attach_gradually).map(boxed),
            Nftables::open().map(boxed).ok(),
        ),
        Backend::None => return Ok(boxed(NoDataplane)),
    };
    let current = current.map_err(|error| with_advice(error, backend))?;
    Ok(boxed(Succession::new(current, former)))
}

/// Removes what any backend left in this network namespace.
pub(crate) fn flush_all() -> anyhow::Result<()> {
    let mut ebpf = Ebpf::open_to_remove()
        .map_err(DataplaneError::context("remove the rules"))
        .map_err(|error| with_advice(error, Backend::Nftables))?;
    // A kernel without nftables has no table of ours.
    let nftables = Nftables::open().map_or(Ok(()), |mut nftables| nftables.flush());
    Ok(ebpf.flush().and(nftables)?)
}

/// Whether the kernel has rules of ours that no daemon manages. Without privilege we see none.
///
/// A daemon with the backend `none` does not remove such rules by itself, since it may be running
/// beside another daemon that is restarting.
pub(crate) fn has_orphaned_rules() -> bool {
    !is_claimed() && kernel_has_rules()
}

fn kernel_has_rules() -> bool {
    Nftables::open().is_ok_and(has_rules) || Ebpf::open_to_remove().is_ok_and(has_rules)
}

/// Removes the rules that are left after the daemon with this process id has flushed. A daemon can lack
/// the capability to see an earlier one's rules, while the operator's command has it.
pub(crate) fn flush_beside(daemon: i32) -> anyhow::Result<()> {
    let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
    let is_in_our_namespace =
        namespace(&daemon.to_string()).is_some_and(|theirs| Some(theirs) == namespace("self"));
    if !is_in_our_namespace || !kernel_has_rules() {
        return Ok(());
    }
    // A daemon that only computes may be running beside another one, whose rules must stay.
    let is_its_installer = |holder: UnixCredentials| {
        let status = std::fs::read_to_string(format!("/proc/{}/status", holder.pid()));
        status.is_ok_and(|status| status.contains(&format!("\nPPid:\t{daemon}\n")))
    };
    if !is_claimed() || claim_holder().is_some_and(is_its_installer) {
        flush_all()?;
    }
    Ok(())
}

/// Looks in `/proc`, because taking the claim even for a moment could keep a daemon from starting.
fn is_claimed() -> bool {
    let sockets = std::fs::read("/proc/net/unix").unwrap_or_default();
    let claim = format!(" @{CLAIM}");
    sockets.split(|&byte| byte == b'\n').any(|line| line.ends_with(claim.as_bytes()))
}

/// Returns whether there were any orphaned rules.
pub(crate) fn flush_orphaned_rules() -> anyhow::Result<bool> {
    let found = has_orphaned_rules();
    if found {
        let _claim = claim_kernel()?;
        flush_all()?;
    }
    Ok(found)
}

/// Adds to a permission error which capabilities the backend needs.
fn with_advice(error: DataplaneError, backend: Backend) -> anyhow::Error {
    let needed = if backend == Backend::Ebpf {
        "capabilities CAP_NET_ADMIN and CAP_SYS_ADMIN"
    } else {
        "capability CAP_NET_ADMIN"
    };
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!(
            "{error}; savnet needs the {needed}: run it as root, or set backend = \"none\" to \
             compute the lists without installing them"
        ),
        _ => error.into(),
    }
}

/// Keeps a second daemon from fighting over the rules, for as long as the result lives.
///
/// An abstract socket belongs to its network namespace, as the rules do, and ends with its process.
pub(crate) fn claim_kernel() -> anyhow::Result<Option<UnixListener>> {
    let name = SocketAddr::from_abstract_name(CLAIM)?;
    let deadline = Instant::now() + CLAIM_TIMEOUT;
    while Instant::now() < deadline {
        match UnixListener::bind_addr(&name) {
            Ok(claim) => return Ok(Some(claim)),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
    }

    // Any user can bind an abstract name, so only a claim by root or by our own user counts.
    if let Some(holder) = claim_holder()
        && [0, geteuid().as_raw()].contains(&holder.uid())
    {
        bail!(
            "another savnet (process {}) manages the rules of this network namespace",
            holder.pid()
        );
    }
    Ok(None)
}

fn claim_holder() -> Option<UnixCredentials> {
    // Nobody accepts on that socket, so a blocking call could wait for ever.
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    socket.connect(&SockAddr::unix(format!("\0{CLAIM}")).ok()?).ok()?;
    getsockopt(&socket, sockopt::PeerCredentials).ok()
}
