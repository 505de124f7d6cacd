//! The system calls that each process may make.
//!
//! Any other call fails with ENOSYS. The C library takes that for an older kernel and tries an older
//! call, so a new version of it does not end the daemon.

use std::collections::BTreeMap;

use libc::{c_int, c_long};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::role::Role;

const OF_BOTH: &[c_long] = &[
    // Memory.
    libc::SYS_brk,
    libc::SYS_madvise,
    libc::SYS_mmap,
    libc::SYS_mprotect,
    libc::SYS_mremap,
    libc::SYS_munmap,
    // Threads and signals.
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_futex,
    libc::SYS_restart_syscall,
    libc::SYS_rseq,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_yield,
    libc::SYS_set_robust_list,
    libc::SYS_sigaltstack,
    // Time, and facts about the process and the host.
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_getcwd,
    libc::SYS_getegid,
    libc::SYS_geteuid,
    libc::SYS_getgid,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_gettimeofday,
    libc::SYS_getuid,
    libc::SYS_nanosleep,
    libc::SYS_sysinfo,
    libc::SYS_uname,
    // Files and descriptors.
    libc::SYS_close,
    libc::SYS_faccessat,
    libc::SYS_fstat,
    libc::SYS_getdents64,
    libc::SYS_lseek,
    libc::SYS_newfstatat,
    libc::SYS_ppoll,
    libc::SYS_pread64,
    libc::SYS_read,
    libc::SYS_readlinkat,
    libc::SYS_readv,
    libc::SYS_statx,
    libc::SYS_write,
    libc::SYS_writev,
    // Sockets that exist.
    libc::SYS_bind,
    libc::SYS_connect,
    libc::SYS_getsockname,
    libc::SYS_getsockopt,
    libc::SYS_listen,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_sendmsg,
    libc::SYS_sendto,
    libc::SYS_setsockopt,
];

const OF_DAEMON: &[c_long] = &[
    libc::SYS_accept4,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait,
    libc::SYS_eventfd2,
    libc::SYS_getpeername,
    libc::SYS_sendmmsg,
    libc::SYS_shutdown,
    libc::SYS_socketpair,
    libc::SYS_wait4,
    // For the state file and the control socket.
    libc::SYS_fsync,
    libc::SYS_mkdirat,
    libc::SYS_renameat2,
    libc::SYS_unlinkat,
    #[cfg(not(target_arch = "riscv64"))]
    libc::SYS_renameat,
];

/// Newer processors have only the successors of these calls. Some C libraries still make them.
#[cfg(target_arch = "x86_64")]
fn older_calls(role: Role) -> Vec<c_long> {
    let mut calls =
        vec![libc::SYS_access, libc::SYS_lstat, libc::SYS_poll, libc::SYS_readlink, libc::SYS_stat];
    if role == Role::Daemon {
        calls.extend([libc::SYS_epoll_wait, libc::SYS_mkdir, libc::SYS_rename, libc::SYS_unlink]);
    }
    calls
}

#[cfg(not(target_arch = "x86_64"))]
fn older_calls(_: Role) -> Vec<c_long> {
    Vec::new()
}

/// A test of the lower 32 bits of one argument.
#[derive(Debug, Clone, Copy)]
struct Argument {
    index: u8,
    mask: u32,
    value: u32,
}

fn equals(index: u8, value: c_int) -> Argument {
    Argument { index, mask: u32::MAX, value: value.cast_unsigned() }
}

fn has_flag(index: u8, flag: c_int) -> Argument {
    Argument { mask: flag.cast_unsigned(), ..equals(index, flag) }
}

fn lacks_flag(index: u8, flag: c_int) -> Argument {
    Argument { value: 0, ..has_flag(index, flag) }
}

/// The arguments of `socket(2)`. The type may come with flags in its higher bits.
fn socket(domain: c_int, kind: c_int, protocol: c_int) -> (c_long, Vec<Argument>) {
    let kind = Argument { mask: 0xF, ..equals(1, kind) };
    (libc::SYS_socket, vec![equals(0, domain), kind, equals(2, protocol)])
}

/// Each is allowed if all its tests pass.
fn with_arguments(role: Role) -> Vec<(c_long, Vec<Argument>)> {
    let mut calls = vec![
        // A new thread, but no new process.
        (libc::SYS_clone, vec![has_flag(0, libc::CLONE_THREAD)]),
        (libc::SYS_prctl, vec![equals(0, libc::PR_SET_NAME)]),
        // `abort` signals its own process.
        (libc::SYS_tgkill, vec![equals(0, std::process::id().cast_signed())]),
        (libc::SYS_prlimit64, vec![equals(0, 0)]),
        (libc::SYS_ioctl, vec![equals(1, libc::FIONBIO as c_int)]),
        (libc::SYS_ioctl, vec![equals(1, libc::FIONREAD as c_int)]),
        // Before Linux 6.2, Landlock lets a process empty a file that it may only read.
        (libc::SYS_openat, vec![lacks_flag(2, libc::O_TRUNC)]),
        #[cfg(target_arch = "x86_64")]
        (libc::SYS_open, vec![lacks_flag(1, libc::O_TRUNC)]),
    ];
    // With other commands, a descriptor could be made to send signals to any process.
    let commands =
        [libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_SETFL, libc::F_DUPFD_CLOEXEC];
    for command in commands {
        calls.push((libc::SYS_fcntl, vec![equals(1, command)]));
    }
    for kind in [libc::SOCK_DGRAM, libc::SOCK_RAW] {
        calls.push(socket(libc::AF_NETLINK, kind, libc::NETLINK_ROUTE));
    }
    match role {
        Role::Daemon => {
            // The resolver takes UDP, for the name of an RPKI cache.
            let protocols =
                [(libc::SOCK_STREAM, libc::IPPROTO_TCP), (libc::SOCK_DGRAM, libc::IPPROTO_UDP)];
            for domain in [libc::AF_INET, libc::AF_INET6] {
                for (kind, protocol) in protocols {
                    calls.extend([socket(domain, kind, 0), socket(domain, kind, protocol)]);
                }
            }
            // For a name server with a link-local address.
            calls.push((libc::SYS_ioctl, vec![equals(1, libc::SIOCGIFINDEX as c_int)]));
            // For systemd's notifications. A stream socket would reach systemd's control socket, which
            // obeys root with or without capabilities.
            calls.push(socket(libc::AF_UNIX, libc::SOCK_DGRAM, 0));
        }
        Role::Installer => {
            calls.push(socket(libc::AF_NETLINK, libc::SOCK_DGRAM, libc::NETLINK_NETFILTER));
            // To see whether a link has gone.
            calls.push((libc::SYS_ioctl, vec![equals(1, libc::SIOCGIFNAME as c_int)]));
            // For the claim on the network namespace.
            calls.push(socket(libc::AF_UNIX, libc::SOCK_STREAM, 0));
        }
    }
    calls
}

pub(super) fn filter(role: Role) -> anyhow::Result<()> {
    let own = if role == Role::Daemon { OF_DAEMON } else { &[libc::SYS_bpf] };
    let always = OF_BOTH.iter().chain(own).copied().chain(older_calls(role));
    let mut rules: BTreeMap<_, _> = always.map(|call| (call, Vec::new())).collect();
    for (call, arguments) in with_arguments(role) {
        let condition = |Argument { index, mask, value }| {
            let test = SeccompCmpOp::MaskedEq(mask.into());
            SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value.into())
        };
        let conditions = arguments.into_iter().map(condition).collect::<Result<_, _>>()?;
        rules.entry(call).or_default().push(SeccompRule::new(conditions)?);
    }
    let refuse = SeccompAction::Errno(libc::ENOSYS.cast_unsigned());
    let architecture = std::env::consts::ARCH.try_into()?;
    let filter = SeccompFilter::new(rules, refuse, SeccompAction::Allow, architecture)?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::net::TcpListener;
    use std::os::unix::net::UnixListener;
    use std::process::Command;

    use nix::errno::Errno;
    use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
    use nix::sys::signal::kill;
    use nix::sys::stat::Mode;

    use super::*;

    #[test]
    fn each_filter_refuses_what_the_manual_says_that_it_does() {
        for role in [Role::Daemon, Role::Installer] {
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join("file");
            fs::write(&path, "kept").unwrap();
            // A filter holds only for the thread that sets it.
            let try_calls = || {
                filter(role).unwrap();
                let emptied = open(&path, OFlag::O_RDONLY | OFlag::O_TRUNC, Mode::empty());
                assert_eq!(emptied.err(), Some(Errno::ENOSYS));
                assert_eq!(fs::read_to_string(&path).unwrap(), "kept");
                let file = File::open(&path).unwrap();
                assert_eq!(fcntl(&file, FcntlArg::F_GET_SEALS), Err(Errno::ENOSYS));
                assert_eq!(kill(nix::unistd::getpid(), None), Err(Errno::ENOSYS));
                assert!(Command::new("true").spawn().is_err());
                assert_eq!(TcpListener::bind("127.0.0.1:0").is_ok(), role == Role::Daemon);
                let unix_stream = UnixListener::bind(directory.path().join("socket"));
                assert_eq!(unix_stream.is_ok(), role == Role::Installer);
            };
            std::thread::scope(|scope| scope.spawn(try_calls).join()).unwrap();
        }
    }
}
