//! The inter-domain methods beside full tables that churn.

use std::io::Write;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use ipnet::IpNet;
use proto_tests::{Backend, Bench, daemon, sh};
use savnet_codec::Asn;
use savnet_lab::{Router, Speaker, SpeakerKind};
use savnet_rules::{Authorization, Method, Rpki};

use crate::bgp::connect;
use crate::internet::{Cache, Internet};
use crate::measure::{
    cpu_time, header, is_wanted, megabytes, milliseconds, poll, processes_of, row, time_to_permit,
};
use crate::wire::*;

const METHODS: [Method; 4] = [Method::BarSav, Method::Bicone, Method::EfpUrpfA, Method::EfpUrpfB];
const CUSTOMERS: std::ops::Range<u32> = 4_200_000_001..4_200_000_051;
/// The one behind the bench's link.
const CUSTOMER: u32 = CUSTOMERS.start;
const FIRST_PROVIDER: u32 = 4_200_001_000;
/// ASes that come to lie behind the customer.
const FIRST_NEWCOMER: u32 = 4_200_002_000;
const CHANGES: u32 = 11;
const CHURN_PAUSE: Duration = Duration::from_millis(20);
const CHURN_MEASURED: Duration = Duration::from_secs(5);

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn roa(prefix: IpNet, asn: u32) -> Authorization {
    Authorization::roa(prefix, prefix.prefix_len(), Asn(asn)).unwrap()
}

/// The four ways in which a source becomes legitimate.
#[derive(Clone, Copy)]
enum Change {
    Prefix,
    As,
    Roa,
    Aspa,
}

impl Change {
    const ALL: [Self; 4] = [Self::Prefix, Self::As, Self::Roa, Self::Aspa];

    fn prefix(self, n: u32) -> IpNet {
        net(&format!("100.{}.{}.0/24", 64 + self as u8, 2 * n))
    }
}

/// The real data, and what denies the sources of the changes until they are made.
fn rpki_for(method: Method, real: &Rpki) -> Rpki {
    let mut rpki = real.clone();
    for n in 0..CHANGES {
        let wider = Change::Aspa.prefix(n).supernet().unwrap();
        rpki.set_authorization(roa(wider, FIRST_NEWCOMER + n), true);
        for change in Change::ALL.into_iter().filter(|_| method == Method::Bicone) {
            rpki.set_authorization(roa(change.prefix(n), FIRST_PROVIDER), true);
        }
    }
    rpki
}

fn config(method: Method, providers: std::ops::Range<u32>) -> String {
    let mut config = format!(
        "[routes]\nbmp_listen = \"127.0.0.1:11019\"\n[rpki]\nrtr = [\"127.0.0.1:3323\"]\n\
         [dataplane]\n{}tighten_delay = 1\n\
         [[interface]]\nname = \"up\"\nrole = \"provider\"\nneighbor_as = {:?}\n",
        Backend::Tc.keys(),
        Vec::from_iter(providers),
    );
    for asn in CUSTOMERS {
        let name = if asn == CUSTOMER { "in".into() } else { format!("c{asn}") };
        config += &format!(
            "[[interface]]\nname = \"{name}\"\nrole = \"customer\"\nneighbor_as = [{asn}]\n\
             method = \"{method}\"\naction = \"drop\"\n"
        );
    }
    config
}

struct Site {
    bench: Bench,
    router: Router,
    bmp: Mutex<TcpStream>,
    cache: Mutex<Cache>,
    /// From the first byte of the feeds until every list was in force.
    load_time: Duration,
}

impl Site {
    /// Without tables, there is one provider that sends a default route.
    fn start(method: Method, tables: u32, internet: &Internet) -> Self {
        let (bench, providers) = (Bench::build(), FIRST_PROVIDER..FIRST_PROVIDER + tables.max(1));
        let mut dump: Vec<_> = CUSTOMERS.chain(providers.clone()).flat_map(bmp_peer_up).collect();
        for (asn, n) in CUSTOMERS.zip(1..) {
            let own = (0..20).map(|third| net(&format!("10.{n}.{}.0/24", 2 * third)));
            for prefixes in [own.collect(), vec![net(&format!("3fff:{n}::/32"))]] {
                dump.extend(bmp_update(asn, &unicast_update(&prefixes, &[asn])));
            }
        }
        for asn in providers.clone() {
            let defaults = ["0.0.0.0/0", "::/0"].map(|it| unicast_update(&[net(it)], &[asn]));
            let updates =
                defaults.into_iter().chain(internet.table(asn).take_while(|_| tables > 0));
            dump.extend(updates.flat_map(|update| bmp_update(asn, &update)));
        }
        dump.extend(CUSTOMERS.chain(providers.clone()).flat_map(bmp_end_of_ribs));
        let rpki = rpki_for(method, &internet.rpki);

        let listener = bench.router.enter(|| TcpListener::bind("127.0.0.1:3323")).unwrap();
        let router = daemon(Some(&bench.router), &config(method, providers));
        let mut bmp = bench.router.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
        bmp.set_nodelay(true).unwrap();
        let started = Instant::now();
        let cache = std::thread::scope(|scope| {
            scope.spawn(|| bmp.write_all(&dump).unwrap());
            Cache::serve(&listener, &rpki)
        });
        router.wait_until_settled().unwrap();
        Self { bench, router, bmp: bmp.into(), cache: cache.into(), load_time: started.elapsed() }
    }

    fn announce(&self, prefixes: &[IpNet], path: &[u32]) {
        let message = bmp_update(path[0], &unicast_update(prefixes, path));
        self.bmp.lock().unwrap().write_all(&message).unwrap();
    }

    /// Gives prefixes of the first provider new paths, 50 UPDATEs a second, until `stop`.
    fn churn(&self, internet: &Internet, stop: &AtomicBool) {
        let (mut rng, mut next) = (Rng::with_seed(7), Instant::now());
        while !stop.load(Ordering::Relaxed) {
            let (origin, prefixes) = rng.choice(&internet.groups).unwrap();
            let path = Internet::path(FIRST_PROVIDER, *origin, &mut rng);
            self.announce(&prefixes[..prefixes.len().min(3)], &path);
            next += CHURN_PAUSE;
            std::thread::sleep(next.saturating_duration_since(Instant::now()));
        }
    }

    fn time(&self, change: Change, n: u32) -> Duration {
        let prefix = change.prefix(n);
        let source: IpAddr = prefix.hosts().next().unwrap();
        let to_cache = |record: Vec<u8>| self.cache.lock().unwrap().change(&record);
        time_to_permit(&self.bench, source, || match change {
            Change::Prefix => self.announce(&[prefix], &[CUSTOMER]),
            Change::As => self.announce(&[prefix], &[CUSTOMER, FIRST_NEWCOMER + CHANGES + n]),
            Change::Roa => to_cache(rtr_roa(2, &roa(prefix, CUSTOMER))),
            Change::Aspa => to_cache(rtr_aspa(FIRST_NEWCOMER + n, [CUSTOMER])),
        })
    }

    fn measure(mut self, method: Method, churns: bool, internet: &Internet) -> Vec<String> {
        let (daemon, stop) = (processes_of(&mut self.router), AtomicBool::new(!churns));
        let mut cells = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(|| self.churn(internet, &stop));
            for change in Change::ALL {
                let applies = method.uses_rpki() || matches!(change, Change::Prefix | Change::As);
                let times = || milliseconds((0..CHANGES).map(|n| self.time(change, n)).collect());
                cells.push(applies.then(times).unwrap_or_default());
            }
            let share = || {
                let before = cpu_time(daemon);
                std::thread::sleep(CHURN_MEASURED);
                format!(
                    "{:.1}%",
                    100.0 * (cpu_time(daemon) - before).div_duration_f64(CHURN_MEASURED)
                )
            };
            cells.push(churns.then(share).unwrap_or_default());
            stop.store(true, Ordering::Relaxed);
        });
        cells.push(format!("{:.1} s", self.load_time.as_secs_f64()));
        cells
            .push(megabytes(self.router.process().unwrap().memory_with_children("VmHWM").unwrap()));
        cells
    }
}

/// BIRD's peak memory with the same routes and ROAs.
fn bird_memory(tables: u32, internet: &Internet) -> u64 {
    let (bench, hosts) = (Bench::build(), 2..2 + tables as u8);
    let mut config = String::from(
        "router id 192.0.2.1; protocol device {}\nroa4 table r4; roa6 table r6;\n\
         protocol rpki { roa4 { table r4; }; roa6 { table r6; }; remote 127.0.0.1 port 3323; }\n",
    );
    for host in hosts.clone() {
        sh(Some(&bench.near), &format!("ip address replace 192.0.2.{host}/24 dev eth0"));
        let channel = "{ import all; export none; gateway direct; }";
        config += &format!(
            "protocol bgp {{ local 192.0.2.1 as 64500; neighbor 192.0.2.{host} as 64500; passive; \
             direct; ipv4 {channel}; ipv6 {channel}; }}\n"
        );
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    let listener = bench.router.enter(|| TcpListener::bind("127.0.0.1:3323")).unwrap();
    let mut bird = Speaker::start(SpeakerKind::Bird, file.path(), &bench.router).unwrap();
    let _cache = Cache::serve(&listener, &internet.rpki);
    let mut peers: Vec<_> = hosts.map(|host| connect(&bench, host, UNICAST)).collect();
    for (peer, provider) in peers.iter_mut().zip(FIRST_PROVIDER..) {
        peer.send(&Vec::from_iter(internet.table(provider).flatten()));
    }
    let prefixes: usize = internet.groups.iter().map(|(_, prefixes)| prefixes.len()).sum();
    // BIRD refuses a few of the real table's prefixes as bogons.
    let wanted = (prefixes * tables as usize + internet.rpki.iter().count()) * 999 / 1000;
    poll(Duration::from_millis(500), || {
        let report = bird.ask("show protocols all").unwrap();
        let counts =
            report.split("Routes:").skip(1).map(|it| it.split_whitespace().next().unwrap());
        counts.map(|count| count.parse::<usize>().unwrap()).sum::<usize>() >= wanted
    });
    bird.process().memory("VmHWM").unwrap()
}

pub(crate) fn run() {
    let internet = Internet::load();
    header(&[
        "Method",
        "Tables",
        "New prefix",
        "New AS",
        "New ROA",
        "New ASPA",
        "CPU",
        "Start",
        "Memory",
    ]);
    for method in METHODS {
        for tables in [0, 2, 10].into_iter().filter(|it| is_wanted(format!("{method} {it}"))) {
            let cells =
                Site::start(method, tables, &internet).measure(method, tables > 0, &internet);
            row([format!("`{method}`"), tables.to_string()].into_iter().chain(cells));
        }
    }
    for tables in [2, 10].into_iter().filter(|it| is_wanted(format!("BIRD {it}"))) {
        println!("| BIRD | {tables} | | | | | | | {} |", megabytes(bird_memory(tables, &internet)));
    }
}
