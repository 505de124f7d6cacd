//! The study's outcomes, as Markdown tables and Mermaid plots.

use savnet_rules::Relation;

use super::{METHODS, Outcome};

#[derive(Debug)]
pub struct Report(pub Vec<Outcome>);

const RELATIONS: [(Relation, &str); 2] =
    [(Relation::Customer, "customer"), (Relation::Peer, "peer")];

fn blocked_share(outcomes: &[&Outcome]) -> f64 {
    let (blocked, sources) =
        outcomes.iter().fold((0, 0), |sum, it| (sum.0 + it.blocked.len(), sum.1 + it.sources));
    100.0 * blocked as f64 / sources.max(1) as f64
}

fn stopped_share(outcomes: &[&Outcome]) -> f64 {
    100.0 * outcomes.iter().map(|it| it.stopped).sum::<f64>() / outcomes.len().max(1) as f64
}

fn harmed(outcomes: &[&Outcome]) -> usize {
    outcomes.iter().filter(|it| !it.blocked.is_empty()).count()
}

impl Report {
    pub fn of(&self, scenario: &str, method: &str) -> impl Iterator<Item = &Outcome> {
        self.0.iter().filter(move |it| it.scenario == scenario && it.method == method)
    }

    fn scenarios(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        for outcome in &self.0 {
            names.extend((!names.contains(&outcome.scenario)).then_some(outcome.scenario));
        }
        names
    }

    fn table(&self, title: &str, cell: impl Fn(&[&Outcome]) -> String) -> String {
        let mut text = String::new();
        for (relation, name) in RELATIONS {
            let select = |scenario, method| {
                self.of(scenario, method).filter(|it| it.relation == relation).collect::<Vec<_>>()
            };
            let count = select("Plain", METHODS[0]).len();
            text += &format!(
                "| {title}, {count} {name} interfaces | {} |\n|{}\n",
                METHODS.join(" | "),
                "---|".repeat(METHODS.len() + 1)
            );
            for scenario in self.scenarios() {
                text += &format!(
                    "| {scenario} | {} |\n",
                    METHODS.map(|method| cell(&select(scenario, method))).join(" | ")
                );
            }
            text += "\n";
        }
        text
    }

    /// The interfaces with an improper block, and the share of legitimate sources that are blocked.
    pub fn blocks(&self) -> String {
        self.table("Blocked", |all| match harmed(all) {
            0 => "0".into(),
            count => format!("{count} ({:.3}%)", blocked_share(all)),
        })
    }

    pub fn stopped(&self) -> String {
        self.table("Stopped", |all| format!("{:.1}%", stopped_share(all)))
    }

    /// The median and the largest number of ranges.
    pub fn sizes(&self) -> String {
        self.table("Ranges", |all| {
            let mut sizes: Vec<_> = all.iter().map(|it| it.ranges).collect();
            sizes.sort_unstable();
            sizes
                .last()
                .filter(|&&most| most > 0)
                .map_or("none".into(), |most| format!("{} / {most}", sizes[sizes.len() / 2]))
        })
    }

    /// Both measures over all scenarios and interfaces.
    pub fn plots(&self) -> String {
        let plot = |title: &str, value: fn(&[&Outcome]) -> f64| {
            let values = METHODS.map(|method| {
                format!(
                    "{:.1}",
                    value(&self.0.iter().filter(|it| it.method == method).collect::<Vec<_>>())
                )
            });
            format!(
                "```mermaid\nxychart-beta horizontal\n  title {title:?}\n  x-axis {METHODS:?}\n  y-axis \"%\" 0 --> 100\n  bar [{}]\n```\n\n",
                values.join(", ")
            )
        };
        plot("Interfaces with an improper block", |all| {
            100.0 * harmed(all) as f64 / all.len() as f64
        }) + &plot("Routed space stopped", stopped_share)
    }
}
