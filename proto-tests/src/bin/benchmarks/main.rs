//! The benchmarks of `docs/performance.md`. Give names to run only some.

mod faults;
mod propagation;
mod scale;

use savnet_lab::Isolation;

const BENCHMARKS: &[(&str, fn())] = &[
    ("propagation", propagation::run),
    ("scale", scale::run),
    ("faults", faults::table),
    ("soak", faults::soak),
];

fn main() -> anyhow::Result<()> {
    Isolation::new(false).enter()?;
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    for (name, run) in
        BENCHMARKS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name))
    {
        println!("\n## {name}\n");
        run();
    }
    Ok(())
}
