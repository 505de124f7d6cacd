//! The benchmarks of `docs/performance.md`. Give names to run only some.

mod bgp;
mod change;
mod faults;
mod forwarding;
mod install;
mod internet;
mod measure;
mod openbgpd;
mod plan;
mod prefixes;
mod propagation;
mod scale;
mod subscribers;
mod tables;
mod verdict;
mod wire;

use anyhow::Context;
use savnet_lab::Isolation;

type Benchmark = (&'static str, fn());

const BENCHMARKS: &[Benchmark] = &[
    ("reflect", bgp::reflect),
    ("receive", bgp::receive),
    ("verdict", verdict::run),
    ("forwarding", forwarding::run),
    ("change", change::run),
    ("install", install::run),
    ("plan", plan::run),
];
/// These run only when named.
const LONG: &[Benchmark] = &[
    ("tables", tables::run),
    ("subscribers", subscribers::run),
    ("against", change::against_other_build),
    ("propagation", propagation::run),
    ("scale", scale::run),
    ("faults", faults::table),
    ("soak", faults::soak),
];

fn main() -> anyhow::Result<()> {
    Isolation::new(false).enter()?;
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    let find = |name| {
        BENCHMARKS
            .iter()
            .chain(LONG)
            .find(|(known, _)| known == name)
            .copied()
            .with_context(|| format!("there is no benchmark {name}"))
    };
    let named = wanted.iter().map(find).collect::<anyhow::Result<Vec<_>>>()?;
    for (name, run) in if named.is_empty() { BENCHMARKS } else { &named } {
        println!("\n## {name}\n");
        run();
    }
    Ok(())
}
