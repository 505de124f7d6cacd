//! `savnet lab`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use include_dir::{Dir, include_dir};
use savnet_lab::{Description, Isolation, Lab, Outcome, Router};
use tempfile::TempDir;

use crate::render::{self, Render};

pub(super) fn run(directory: &Path, keep: bool, loopback: bool, json: bool) -> anyhow::Result<()> {
    let built_in = built_in(directory)?;
    let description = Description::load(built_in.as_ref().map_or(directory, |(_, copy)| copy))?;
    let program = std::env::current_exe().context("cannot find our own program")?;
    savnet_lab::stop_on_signals()?;
    let privileged = nix::unistd::geteuid().is_root();

    let built = (!loopback).then(|| build(description.clone(), &program));
    let (outcome, hints, _running): (_, Vec<_>, Box<dyn Send>) = match built {
        Some(Ok(mut lab)) => {
            let outcome = lab.run()?;
            let user = if privileged {
                String::new()
            } else {
                format!(" --preserve-credentials -U -t {}", std::process::id())
            };
            let shells = lab.nodes().map(|(name, namespace, _)| {
                format!("{name}: nsenter{user} --net={}", namespace.path().display())
            });
            let daemons =
                lab.nodes().filter_map(|(name, _, router)| Some(hint(name, router?, &program)));
            (outcome, shells.chain(daemons).collect(), Box::new(lab))
        }
        unavailable => {
            if let Some(Err(error)) = unavailable {
                eprintln!("warning: network namespaces cannot be had here: {error:#}");
            }
            let (outcome, routers) = savnet_lab::run_on_loopback(&description, &program)?;
            (
                outcome,
                routers.iter().map(|(name, router)| hint(name, router, &program)).collect(),
                Box::new(routers),
            )
        }
    };
    render::print(&outcome, json)?;
    if keep {
        eprintln!(
            "\nThe lab stays up until you press Ctrl-C. From another terminal:\n  {}",
            hints.join("\n  ")
        );
        savnet_lab::wait_for_signal();
    }
    let savnet = &outcome.totals[0];
    ensure!(
        savnet.legitimate_blocked + savnet.spoofed_passed == 0,
        "savnet's verdicts differ from those that lab.toml expects"
    );
    Ok(())
}

/// If there is no such directory but an example of that name: a copy of it, and what holds the copy.
fn built_in(directory: &Path) -> anyhow::Result<Option<(TempDir, PathBuf)>> {
    static EXAMPLES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../examples");
    let name = directory.strip_prefix("examples").unwrap_or(directory);
    if directory.exists() || EXAMPLES.get_file(name.join("lab.toml")).is_none() {
        return Ok(None);
    }
    let copy =
        TempDir::with_prefix("savnet-").and_then(|copy| EXAMPLES.extract(&copy).map(|()| copy));
    let copy = copy.context("cannot unpack the examples")?;
    let path = copy.path().join(name);
    Ok(Some((copy, path)))
}

fn build(description: Description, program: &Path) -> anyhow::Result<Lab> {
    // A child tries first, since a refusal half way would leave us unable to fall back.
    let (isolation, mut trial) = (Isolation::new(false), Command::new(program));
    isolation.clone().apply(trial.arg("--version").stdout(Stdio::null()));
    trial.status()?;
    isolation.enter()?;
    savnet_dataplane::Nftables::open()?;
    Lab::build(description, program)
}

fn hint(name: &str, router: &Router, program: &Path) -> String {
    format!(
        "{name}: {} show status --control-socket {}",
        program.display(),
        router.control_socket().display()
    )
}

impl Render for Outcome {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let methods = || self.totals.iter().map(|total| total.method.as_str());
        writeln!(
            out,
            "TRAFFIC\tFLOW\tSOURCE\tENTERS AT\t{}",
            methods().collect::<Vec<_>>().join("\t")
        )?;
        for row in &self.flows {
            let verdict = |method| match (row.legitimate, row.passed[method]) {
                (true, true) => "pass",
                (true, false) => "BLOCKED",
                (false, true) => "PASSED",
                (false, false) => "block",
            };
            let (traffic, verdicts) =
                (if row.legitimate { "legitimate" } else { "spoofed" }, methods().map(verdict));
            let (about, verdicts) =
                (row.about.replace(char::is_control, " "), verdicts.collect::<Vec<_>>().join("\t"));
            writeln!(
                out,
                "{traffic}\t{about}\t{}\t{} {}\t{verdicts}",
                row.source, row.router, row.interface
            )?;
        }
        writeln!(out, "\nMETHOD\tLEGITIMATE BLOCKED\tSPOOFED PASSED")?;
        for t in &self.totals {
            writeln!(
                out,
                "{}\t{} of {}\t{} of {}",
                t.method, t.legitimate_blocked, t.legitimate, t.spoofed_passed, t.spoofed
            )?;
        }
        let how = match self.real_packets {
            true => "Each verdict is that of a real packet. Wrong ones are in capitals.",
            false => {
                "No packets were sent: the daemons ran on loopback with the backend none, and these verdicts are computed."
            }
        };
        writeln!(out, "\n{how}")
    }
}
