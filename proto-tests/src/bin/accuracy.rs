//! The study of `docs/accuracy.md`. Its argument is the number of validating ASes of each size.

use proto_tests::accuracy::{METHODS, Setting, World};
use proto_tests::uncompressed;
use savnet_feeds::rpki::Export;

fn main() -> anyhow::Result<()> {
    let each = std::env::args().nth(1).map_or(Ok(67), |word| word.parse())?;
    let graph = String::from_utf8(uncompressed("topology/20250901.as-rel2.txt.bz2"))?;
    let rpki = Export::read(&uncompressed("rpki/rpki-client-20250720T093135Z.json.bz2")[..])?.rpki;

    let world = World::new(&graph, &rpki, 2);
    let validators = world.sample(each);
    println!("## Two prefixes an AS\n\n{} validators; {}\n", validators.len(), world.describe());
    let report = world.study(&validators, &Setting::ALL);
    println!("{}{}{}", report.blocks(), report.stopped(), report.plots());
    let [.., guarded_bicone] = METHODS;
    for outcome in report
        .0
        .iter()
        .filter(|outcome| outcome.method == guarded_bicone && !outcome.blocked.is_empty())
    {
        println!(
            "- {}: {} blocks {} prefixes from {:?} {}, first of {}",
            outcome.scenario,
            outcome.validator,
            outcome.blocked.len(),
            outcome.relation,
            outcome.neighbor,
            outcome.blocked[0]
        );
    }

    let world = World::new(&graph, &rpki, usize::MAX);
    let validators: Vec<_> = validators.into_iter().step_by(7).collect();
    println!("\n## All prefixes\n\n{} validators; {}\n", validators.len(), world.describe());
    let report = world.study(&validators, &[Setting::PLAIN]);
    println!("{}{}{}", report.blocks(), report.stopped(), report.sizes());
    Ok(())
}
