//! The study's outcomes, as Markdown tables and Mermaid plots.

use savnet_codec::Asn;
use savnet_rules::Relation;

use super::validator::METHODS;

/// One method on one interface in one scenario.
#[derive(Debug, Clone)]
pub struct Outcome {
    pub scenario: &'static str,
    pub method: &'static str,
    pub relation: Relation,
    pub validator: Asn,
    pub neighbor: Asn,
    /// How many announced prefixes legitimate packets arrive from.
    pub sources: usize,
    /// The origin of each of those prefixes that is denied, fully or in part.
    pub blocked: Vec<Asn>,
    /// The share of all other routed addresses that is denied.
    pub stopped: f64,
    /// How many IPv4 ranges the interface's list has.
    pub ranges: usize,
}

#[derive(Debug)]
pub struct Report(pub Vec<Outcome>);

const RELATIONS: [(Relation, &str); 2] =
    [(Relation::Customer, "customer"), (Relation::Peer, "peer")];

fn blocked_share(outcomes: &[&Outcome]) -> f64 {
    let blocked: usize = outcomes.iter().map(|outcome| outcome.blocked.len()).sum();
    let sources: usize = outcomes.iter().map(|outcome| outcome.sources).sum();
    100.0 * blocked as f64 / sources.max(1) as f64
}

fn stopped_share(outcomes: &[&Outcome]) -> f64 {
    let stopped: f64 = outcomes.iter().map(|outcome| outcome.stopped).sum();
    100.0 * stopped / outcomes.len().max(1) as f64
}

/// How many interfaces have an improper block.
fn harmed(outcomes: &[&Outcome]) -> usize {
    outcomes.iter().filter(|outcome| !outcome.blocked.is_empty()).count()
}

fn harmed_share(outcomes: &[&Outcome]) -> f64 {
    100.0 * harmed(outcomes) as f64 / outcomes.len() as f64
}

impl Report {
    pub fn of(&self, scenario: &str, method: &str) -> impl Iterator<Item = &Outcome> {
        self.0
            .iter()
            .filter(move |outcome| outcome.scenario == scenario && outcome.method == method)
    }

    fn scenarios(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        for outcome in &self.0 {
            if !names.contains(&outcome.scenario) {
                names.push(outcome.scenario);
            }
        }
        names
    }

    fn table(&self, title: &str, cell: impl Fn(&[&Outcome]) -> String) -> String {
        let mut text = String::new();
        for (relation, name) in RELATIONS {
            let select = |scenario, method| {
                self.of(scenario, method)
                    .filter(|outcome| outcome.relation == relation)
                    .collect::<Vec<_>>()
            };
            let count = select("Plain", METHODS[0]).len();
            text += &format!(
                "| {title}, {count} {name} interfaces | {} |\n|{}\n",
                METHODS.join(" | "),
                "---|".repeat(METHODS.len() + 1)
            );
            for scenario in self.scenarios() {
                let cells = METHODS.map(|method| cell(&select(scenario, method)));
                text += &format!("| {scenario} | {} |\n", cells.join(" | "));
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
            let mut sizes: Vec<_> = all.iter().map(|outcome| outcome.ranges).collect();
            sizes.sort_unstable();
            match sizes.last() {
                None | Some(0) => "none".into(),
                Some(most) => format!("{} / {most}", sizes[sizes.len() / 2]),
            }
        })
    }

    /// Both measures over all scenarios and interfaces.
    pub fn plots(&self) -> String {
        let plot = |title: &str, value: fn(&[&Outcome]) -> f64| {
            let values = METHODS.map(|method| {
                let outcomes: Vec<_> =
                    self.0.iter().filter(|outcome| outcome.method == method).collect();
                format!("{:.1}", value(&outcomes))
            });
            format!(
                "```mermaid\nxychart-beta horizontal\n  title {title:?}\n  x-axis {METHODS:?}\n  y-axis \"%\" 0 --> 100\n  bar [{}]\n```\n\n",
                values.join(", ")
            )
        };
        plot("Interfaces with an improper block", harmed_share)
            + &plot("Routed space stopped", stopped_share)
    }
}
