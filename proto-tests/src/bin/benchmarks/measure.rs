//! Medians, waits and the cost of a command.

use std::net::IpAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use proto_tests::{Bench, installer_of, udp};
use savnet_lab::Router;

pub(crate) fn median<T: PartialOrd>(values: impl IntoIterator<Item = T>) -> T {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).unwrap());
    values.swap_remove(values.len() / 2)
}

/// Measures the contenders in turn, several times over, so that a noisy moment hits them alike.
pub(crate) fn in_turn<C, T>(
    runs: usize,
    contenders: &[C],
    mut measure: impl FnMut(&C) -> T,
) -> Vec<Vec<T>> {
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for _ in 0..runs {
        for (contender, all) in contenders.iter().zip(&mut results) {
            all.push(measure(contender));
        }
    }
    results
}

/// Whether to measure a row or a contender. `SAVNET_ONLY` can name some, between commas.
pub(crate) fn is_wanted(label: impl std::fmt::Display) -> bool {
    let wanted = std::env::var("SAVNET_ONLY");
    wanted.map_or(true, |wanted| wanted.split(',').any(|it| it == label.to_string()))
}

pub(crate) fn header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub(crate) fn row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

pub(crate) fn milliseconds(runs: Vec<Duration>) -> String {
    format!("{:.2} ms", median(runs).as_secs_f64() * 1e3)
}

pub(crate) fn megabytes(bytes: u64) -> String {
    let decimals = usize::from(bytes < 100_000_000);
    format!("{:.decimals$} MB", bytes as f64 / 1e6)
}

/// The ids of a daemon and of its installer.
pub(crate) type Processes = [u32; 2];

pub(crate) fn processes_of(router: &mut Router) -> Processes {
    [router.process().unwrap().id(), installer_of(router)]
}

/// Of all their threads, in the kernel too.
pub(crate) fn cpu_time(processes: Processes) -> Duration {
    let time = |process: u32| {
        let clock = clock_getcpuclockid(Pid::from_raw(process.cast_signed())).unwrap();
        Duration::from(clock_gettime(clock).unwrap())
    };
    processes.into_iter().map(time).sum()
}

/// From the start of `change` until the bench's router forwards a packet from `source`.
pub(crate) fn time_to_permit(bench: &Bench, source: IpAddr, change: impl FnOnce()) -> Duration {
    let number = fastrand::u64(..);
    let passes = || {
        bench.injector.send(&udp(source, Bench::destination(source), number));
        bench.receiver.drain().any(|arrived| arrived == number)
    };
    // The change comes at no set moment, to a daemon that is done with the last one.
    std::thread::sleep(Duration::from_millis(fastrand::u64(50..100)));
    assert!(!passes(), "{source} is permitted already");
    let started = Instant::now();
    change();
    poll(Duration::from_micros(20), passes);
    started.elapsed()
}

/// Polls at a steady pace, where the tests' waits back off.
pub(crate) fn poll(pause: Duration, mut done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !done() {
        assert!(started.elapsed() < Duration::from_secs(300), "gave up waiting");
        std::thread::sleep(pause);
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Cost {
    pub(crate) time: Duration,
    /// The peak resident size, where the work had a process to itself.
    pub(crate) bytes: Option<u64>,
}

impl Cost {
    /// GNU time starts the command, since a child of ours would count our memory as its own.
    pub(crate) fn of(mut time: Command, command: &[&str]) -> Self {
        let started = Instant::now();
        let output = time
            .args(["-f", "%M"])
            .args(command)
            .stdout(Stdio::null())
            .output()
            .expect("this needs GNU time");
        let (time, said) = (started.elapsed(), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "{command:?}: {said}");
        Self { time, bytes: Some(said.lines().last().unwrap().parse::<u64>().unwrap() * 1024) }
    }

    /// The medians, as a table's cell.
    pub(crate) fn summary(runs: Vec<Self>) -> String {
        let memory =
            median(runs.iter().map(|run| run.bytes)).map(|bytes| format!(", {}", megabytes(bytes)));
        format!(
            "{:.3} s{}",
            median(runs.iter().map(|run| run.time)).as_secs_f64(),
            memory.unwrap_or_default()
        )
    }
}
