//! Medians, waits and the cost of a command.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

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
        contenders
            .iter()
            .zip(&mut results)
            .for_each(|(contender, all)| all.push(measure(contender)));
    }
    results
}

pub(crate) fn header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub(crate) fn row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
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
        let memory = median(runs.iter().map(|run| run.bytes))
            .map(|bytes| format!(", {} MB", bytes / 1_000_000));
        format!(
            "{:.3} s{}",
            median(runs.iter().map(|run| run.time)).as_secs_f64(),
            memory.unwrap_or_default()
        )
    }
}
