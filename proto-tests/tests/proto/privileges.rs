//! The two processes: what each may do, and what happens when one ends.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Stdio;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::Router;

const NET_BIND_SERVICE: u64 = 1 << 10;
const NET_ADMIN: u64 = 1 << 12;
const SYS_ADMIN: u64 = 1 << 21;
const EDGE: &str = "[[interface]]\nname = \"in\"\naction = \"drop\"\n";

fn filtering(bench: &Bench, backend: Backend) -> Router {
    let config = format!("[dataplane]\n{}tighten_delay = 0\n{EDGE}", backend.keys());
    let router = daemon(Some(&bench.router), &config);
    router.wait_until_settled().unwrap();
    router
}

/// The different values that a process's threads have for a line of their status.
fn of_threads(process: u32, field: &str) -> BTreeSet<u64> {
    let value = |thread: fs::DirEntry| {
        // A thread may have ended meanwhile.
        let status = fs::read_to_string(thread.path().join("status")).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(":\t"));
        Some(u64::from_str_radix(line.unwrap(), 16).unwrap())
    };
    fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten().filter_map(value).collect()
}

#[track_caller]
fn assert_confined(process: u32, capabilities: u64) {
    const FILTER: u64 = 2;
    let expected = [
        ("CapPrm", capabilities),
        ("CapEff", capabilities),
        ("CapBnd", capabilities),
        ("CapInh", 0),
        ("CapAmb", 0),
        ("NoNewPrivs", 1),
        ("Seccomp", FILTER),
    ];
    for (field, value) in expected {
        eventually((field, BTreeSet::from([value])), || (field, of_threads(process, field)));
    }
    let filters = |process| of_threads(process, "Seccomp_filters").pop_first();
    assert_eq!(filters(process), filters(std::process::id()).map(|ours| ours + 1));
}

/// How many TCP and UDP sockets a process holds.
fn network_sockets(process: u32) -> usize {
    let tables = ["tcp", "tcp6", "udp", "udp6"].map(|name| format!("/proc/{process}/net/{name}"));
    let tables = tables.map(|table| fs::read_to_string(table).unwrap()).concat();
    let inodes = tables.lines().filter_map(|line| line.split_whitespace().nth(9));
    let sockets = BTreeSet::from_iter(inodes.map(|inode| format!("socket:[{inode}]")));
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap().flatten();
    let targets = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    targets.filter(|target| sockets.contains(&*target.to_string_lossy())).count()
}

#[test]
fn only_the_installer_has_capabilities_and_only_the_daemon_has_network_sockets() {
    Backend::Tc.test(|| {
        let common = NET_ADMIN | NET_BIND_SERVICE;
        for (backend, needed) in [(Backend::Nftables, common), (Backend::Tc, common | SYS_ADMIN)] {
            let bench = Bench::build();
            let mut router = filtering(&bench, backend);
            reload(&router, "[dataplane]", "[metrics]\nlisten = \"127.0.0.1:80\"\n[dataplane]");
            let (daemon, installer) = (router.process().unwrap().id(), installer_of(&mut router));
            assert_confined(daemon, 0);
            assert_confined(installer, needed);
            assert!(network_sockets(daemon) > 0);
            eventually(0, || network_sockets(installer));
        }
    });
}

#[test]
fn a_reload_can_move_each_listener_to_a_low_port() {
    isolated(|| {
        let config = "[dataplane]\nbackend = \"none\"\n[metrics]\nlisten = \"127.0.0.1:9179\"\n\
                      [routes]\nbmp_listen = \"127.0.0.1:9019\"\n[bgp]\nlisten = [\"127.0.0.1:9790\"]\n\
                      [[peer]]\naddress = \"127.0.0.2\"\npassive = true";
        let router = daemon(None, config);
        reload(&router, ":9", ":");
        for port in [179, 19, 790] {
            TcpStream::connect(("127.0.0.1", port)).unwrap();
        }
        ScriptedPeer::connect("127.0.0.2", "127.0.0.1:790").establish(2, ScriptedPeer::SAVNET);
    });
}

#[test]
fn whichever_process_is_ended_the_other_follows_and_the_rules_stay() {
    Backend::Tc.test(|| {
        for backend in [Backend::Nftables, Backend::Tc] {
            let bench = Bench::build();
            let mut router = filtering(&bench, backend);
            let rules = backend.read_back(&bench.router).unwrap();
            assert_eq!(rules.len(), 1);
            for (signal, code) in [(Signal::SIGKILL, 1), (Signal::SIGTERM, 0)] {
                signal_installer(&mut router, signal);
                let daemon = router.process().unwrap();
                assert_eq!(daemon.wait().unwrap().code(), Some(code), "{}", daemon.log());
                assert!(!router.control_socket().exists());
                assert_eq!(backend.read_back(&bench.router).unwrap(), rules);

                router.start().unwrap();
                // This waits for the installer too.
                router.stop(signal).unwrap();
                assert_eq!(backend.read_back(&bench.router).unwrap(), rules);
                router.start().unwrap();
            }
            let log = router.process().unwrap().log();
            assert!(log.contains("the installer has ended (signal: 9 (SIGKILL))"), "{log}");
            signal_installer(&mut router, Signal::SIGHUP);
            router.wait_until_settled().unwrap();
        }
    });
}

#[test]
fn the_installer_ends_at_a_message_that_it_cannot_check_and_leaves_the_rules() {
    isolated(|| {
        let bench = Bench::build();
        filtering(&bench, Backend::Nftables).stop(Signal::SIGTERM).unwrap();
        let rules = Backend::Nftables.read_back(&bench.router).unwrap();
        let frame = |body: &str| {
            let body = hex(body);
            [&(body.len() as u64).to_be_bytes(), &body[..]].concat()
        };
        // Each edit would change the filter of "in" if all its fields were valid.
        let with_bridge_addresses = format!(
            "01 02 696e 01 00 01 01 00 00 800f {} 00 {} 01 00 00",
            "020000000001".repeat(1920),
            "00".repeat(21)
        );
        let cases = [
            (frame("01 03 692f6e 00 00 00"), "refuses"),
            (frame("01 02 696e 00 01 000a000002 000a000001 00"), "refuses"),
            (frame("01 02 696e 00 00 01 000a000001 000a000002"), "refuses"),
            (frame(&with_bridge_addresses), "refuses"),
            (frame("01 02 696e 00 00 00 ff"), "longer than its content"),
            (hex("00000000 40000001"), "the limit of 1 GiB"),
        ];
        for (message, words) in cases {
            let (mut stream, its_stream) = UnixStream::pair().unwrap();
            let (_sockets, its_sockets) = UnixDatagram::pair().unwrap();
            let mut command = bench.router.command(savnet());
            command.arg("installer").stdin(OwnedFd::from(its_stream));
            let installer =
                command.stdout(OwnedFd::from(its_sockets)).stderr(Stdio::piped()).spawn();
            let (setup, install) = (frame("00 00"), frame("02"));
            stream.write_all(&[setup, message, install].concat()).unwrap();
            let output = installer.unwrap().wait_with_output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(1) && said.contains(words), "{said}");
            assert_eq!(Backend::Nftables.read_back(&bench.router).unwrap(), rules);
        }
    });
}

#[test]
fn a_silent_installer_is_reported_and_catches_up_afterwards() {
    isolated(|| {
        let bench = Bench::build();
        let mut router = filtering(&bench, Backend::Nftables);
        signal_installer(&mut router, Signal::SIGSTOP);
        sh(Some(&bench.router), "ip route add 10.9.0.0/24 via 192.0.2.2");
        let error = format!("{:#}", router.ask(&["show", "status"]).unwrap_err());
        assert!(error.contains("the installer has not answered"), "{error}");
        eventually(true, || router.process().unwrap().log().contains("has not answered"));

        signal_installer(&mut router, Signal::SIGCONT);
        router.wait_until_settled().unwrap();
        assert!(prefixes_of(&router, "in").contains(&"10.9.0.0/24".into()));
    });
}

#[test]
fn flush_also_removes_the_rules_that_the_daemon_lacks_the_capability_to_see() {
    Backend::Tc.test(|| {
        let cases =
            [(Backend::Tc, "nftables", "-all,+net_admin"), (Backend::Nftables, "none", "-all")];
        for (earlier, backend, capabilities) in cases {
            let bench = Bench::build();
            filtering(&bench, earlier).stop(Signal::SIGTERM).unwrap();
            let config = format!("[dataplane]\nbackend = \"{backend}\"\n{EDGE}");
            let router = unstarted(Some(&bench.router), &config);
            let mut command = bench.router.command("setpriv");
            command.args(["--bounding-set", capabilities]).arg(savnet());
            command.arg("run").arg("--config").arg(router.config());
            command.arg("--control-socket").arg(router.control_socket()).stderr(Stdio::null());
            let mut daemon = command.spawn().unwrap();
            eventually(true, || router.ask(&["show", "status"]).is_ok());

            let mut flush = bench.router.command(savnet());
            flush.args(["flush", "--control-socket"]).arg(router.control_socket());
            let succeeded = flush.output().unwrap().status.success();
            let left = earlier.read_back(&bench.router).unwrap();
            daemon.kill().unwrap();
            daemon.wait().unwrap();
            assert!(succeeded && left.is_empty(), "{earlier:?}: {left:?}");
        }
    });
}
