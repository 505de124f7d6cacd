//! `simulate FIRST COUNT` runs that many networks on all cores, and prints the figures.
//! `simulate feeds FIRST COUNT` does so for routers with route and RPKI feeds.
//!
//! With a count of 1, a failure is printed with its full history.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use savnet_simulation::{Failure, Figures, run, run_feeds};

type Outcome = Result<Figures, Failure>;

/// The run stops after this many failures, since more seeds would only find the same fault again.
const ENOUGH_FAILURES: u64 = 20;

fn run_all(run: fn(u64) -> Outcome, first: u64, count: u64) -> BTreeMap<u64, Outcome> {
    let next = AtomicU64::new(0);
    let failures = AtomicU64::new(0);
    let work = || {
        let mut outcomes = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            if index >= count || failures.load(Ordering::Relaxed) >= ENOUGH_FAILURES {
                return outcomes;
            }
            let seed = first.wrapping_add(index);
            let outcome = run(seed);
            if outcome.is_err() {
                failures.fetch_add(1, Ordering::Relaxed);
            }
            outcomes.push((seed, outcome));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

fn print_row(name: &str, runs: &[Figures]) {
    let sum = |read: fn(&Figures) -> u64| runs.iter().map(read).sum::<u64>();
    let mut recoveries: Vec<_> = runs.iter().map(|run| run.recovery).collect();
    recoveries.sort_unstable();
    let seconds = |index: usize| recoveries.get(index).map_or(0, Duration::as_secs);
    println!(
        "| {name} | {} | {} | {} | {:.1}% | {} s | {} s |",
        runs.len(),
        sum(|run| run.faults),
        sum(|run| run.steps),
        100.0 * sum(|run| run.sources_checked) as f64 / sum(|run| run.sources_seen) as f64,
        seconds(runs.len() / 2),
        seconds(runs.len().saturating_sub(1)),
    );
}

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1).peekable();
    let run = if arguments.next_if_eq("feeds").is_some() { run_feeds } else { run };
    let numbers: Result<Vec<u64>, _> = arguments.map(|argument| argument.parse()).collect();
    let Ok(&[first, count]) = numbers.as_deref() else {
        eprintln!("usage: simulate [feeds] FIRST_SEED COUNT");
        return ExitCode::from(2);
    };

    let outcomes = run_all(run, first, count);
    let mut by_group = BTreeMap::<_, Vec<Figures>>::new();
    let mut all = Vec::new();
    for (seed, outcome) in &outcomes {
        match outcome {
            Ok(figures) => {
                by_group.entry(figures.group).or_default().push(*figures);
                all.push(*figures);
            }
            Err(failure) if count == 1 => println!("seed {seed}: {failure}"),
            Err(failure) => println!("seed {seed}: {}", failure.violation),
        }
    }

    if !all.is_empty() {
        println!(
            "| Layout | Seeds | Faults | Steps | Sources covered | Median recovery | Longest |"
        );
        println!("|---|---|---|---|---|---|---|");
        for (group, runs) in &by_group {
            print_row(group, runs);
        }
        print_row("All", &all);
        let virtual_time: Duration = all.iter().map(|run| run.virtual_time).sum();
        println!("\n{} days of virtual time", virtual_time.as_secs() / 86_400);
    }
    println!("{} passed, {} failed", all.len(), outcomes.len() - all.len());
    if all.len() == outcomes.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
