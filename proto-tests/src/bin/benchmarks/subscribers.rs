//! A server with many subscribers' links, which come and go.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use proto_tests::{Backend, Bench, ip_batch, sh, unstarted};
use savnet_lab::{Namespace, Router};

use crate::measure::{
    Processes, cpu_time, header, is_wanted, megabytes, milliseconds, poll, processes_of, row,
    time_to_permit,
};

/// Ten links go and ten come each second.
const CHURN_PAUSE: Duration = Duration::from_millis(100);
const CHURN_ROUNDS: u32 = 100;
const CHANGES: u32 = 41;

/// As PPP makes one: with a peer's address, and with a delegated prefix.
fn add_link(n: u32) -> [String; 3] {
    let peer = Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 2).to_bits() + n);
    [
        format!("link add ppp{n} up type ifb"),
        format!("address add 100.64.0.1 peer {peer} dev ppp{n}"),
        format!("route add 3fff:0:{:x}:{:x}00::/56 dev ppp{n}", n >> 8, n & 0xFF),
    ]
}

/// An `ip` that is running, so that its start is in no figure.
struct Ip(Child);

impl Ip {
    fn start(namespace: &Namespace) -> Self {
        let mut ip = namespace.command("ip");
        Self(ip.args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap())
    }

    fn run(&mut self, commands: &[String]) {
        let input = self.0.stdin.as_mut().unwrap();
        input.write_all(format!("{}\n", commands.join("\n")).as_bytes()).unwrap();
    }

    fn finish(mut self) {
        assert!(self.0.wait().unwrap().success());
    }
}

struct Server {
    bench: Bench,
    /// The numbers of the links that exist.
    links: std::ops::Range<u32>,
    routes_added: u32,
    /// The backend whose rules are still there.
    earlier: Option<Backend>,
}

impl Server {
    fn new() -> Self {
        let bench = Bench::build();
        // The kernel's own work on link-local addresses grows with the square of the links.
        sh(Some(&bench.router), "echo 1 > /proc/sys/net/ipv6/conf/default/addr_gen_mode");
        Self { bench, links: 0..0, routes_added: 0, earlier: None }
    }

    fn grow_to(&mut self, count: u32) {
        let end = self.links.start + count;
        ip_batch(&self.bench.router, (self.links.end..end).flat_map(add_link));
        self.links.end = end;
    }

    /// Returns how long it took until every link was checked.
    fn start(&self, router: &mut Router) -> Duration {
        let started = Instant::now();
        router.start().unwrap();
        poll(Duration::from_millis(20), || self.get("/health").contains("200 OK"));
        started.elapsed()
    }

    fn get(&self, path: &str) -> String {
        let mut stream = self.bench.router.enter(|| TcpStream::connect("127.0.0.1:9179")).unwrap();
        stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        answer
    }

    /// The daemon's CPU time for each link that comes or goes, its idle work included.
    fn churn(&mut self, daemon: Processes) -> Duration {
        let (mut ip, started, before) =
            (Ip::start(&self.bench.router), Instant::now(), cpu_time(daemon));
        for round in 1..=CHURN_ROUNDS {
            ip.run(&[format!("link delete ppp{}", self.links.start)]);
            ip.run(&add_link(self.links.end));
            self.links = self.links.start + 1..self.links.end + 1;
            std::thread::sleep(
                (started + CHURN_PAUSE * round).saturating_duration_since(Instant::now()),
            );
        }
        ip.finish();
        (cpu_time(daemon) - before) / (2 * CHURN_ROUNDS)
    }

    /// From a new route until its first packet is forwarded, perhaps while metrics are read without
    /// pause: the median, and the slowest.
    fn change(&mut self, scrapes: bool) -> String {
        let (mut ip, stop) = (Ip::start(&self.bench.router), AtomicBool::new(!scrapes));
        let numbers = self.routes_added..self.routes_added + CHANGES;
        self.routes_added = numbers.end;
        let times: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    assert!(self.get("/metrics").ends_with("# EOF\n"));
                }
            });
            let time = |n: u32| {
                let source = Ipv4Addr::from_bits(10 << 24 | n << 9 | 1).into();
                let route = [format!("route add {source} via 192.0.2.2")];
                time_to_permit(&self.bench, source, || ip.run(&route))
            };
            let times = numbers.map(time).collect();
            stop.store(true, Ordering::Relaxed);
            times
        });
        ip.finish();
        let slowest = times.iter().max().copied();
        format!("{}, {}", milliseconds(times), milliseconds(slowest.into_iter().collect()))
    }

    fn measure(&mut self, backend: Backend) -> Vec<String> {
        if let Some(earlier) = self.earlier {
            earlier.open(&self.bench.router).flush().unwrap();
        }
        let config = format!(
            "[metrics]\nlisten = \"127.0.0.1:9179\"\n[dataplane]\n{}tighten_delay = 1\n\
             [[interface]]\nname = \"in\"\naction = \"drop\"\n\
             [[interface]]\nname = \"ppp*\"\naction = \"drop\"\n",
            backend.keys()
        );
        let mut router = unstarted(Some(&self.bench.router), &config);
        let first_start = self.start(&mut router);
        router.wait_until_settled().unwrap();
        router.stop(nix::sys::signal::SIGTERM).unwrap();
        let restart = self.start(&mut router);
        router.wait_until_settled().unwrap();

        let mut cells =
            [first_start, restart].map(|it| format!("{:.2} s", it.as_secs_f64())).to_vec();
        cells.push(milliseconds(vec![self.churn(processes_of(&mut router))]));
        router.wait_until_settled().unwrap();
        cells.extend([false, true].map(|scrapes| self.change(scrapes)));
        cells.push(megabytes(router.process().unwrap().memory_with_children("VmHWM").unwrap()));
        self.earlier = Some(backend);
        cells
    }
}

pub(crate) fn run() {
    header(&[
        "Backend",
        "Links",
        "First start",
        "Restart",
        "CPU a link",
        "Change",
        "While scraped",
        "Memory",
    ]);
    let mut server = Server::new();
    for count in [100, 1000, 10_000] {
        for (name, backend) in [("nftables", Backend::Nftables), ("eBPF", Backend::Tc)] {
            if is_wanted(format!("{name} {count}")) {
                server.grow_to(count);
                row([name.into(), count.to_string()].into_iter().chain(server.measure(backend)));
            }
        }
    }
}
