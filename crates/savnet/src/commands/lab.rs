//! `savnet lab`: builds a described network, tries its flows, and prints the verdicts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use include_dir::{Dir, include_dir};
use savnet_lab::{Description, Isolation, Lab, Outcome, Router};
use tempfile::TempDir;

use crate::cli::{Common, LabOptions};
use crate::render;
use crate::render::lab::{LabReport, Rows};

static EXAMPLES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../examples");

pub(super) fn run(options: &LabOptions, common: &Common) -> anyhow::Result<()> {
    let example = Example::unpack(&options.dir)?;
    let directory = example.as_ref().map_or(&options.dir, |example| &example.directory);
    let description = Description::load(directory)?;
    let program = std::env::current_exe().context("cannot find the savnet executable")?;
    savnet_lab::stop_on_signals()?;

    let (outcome, network) = if options.loopback {
        run_on_loopback(&description, &program)?
    } else {
        run_in_namespaces_if_possible(&description, &program)?
    };

    let rows = if options.all { Rows::All } else { Rows::Notable };
    render::print(&LabReport { outcome: &outcome, rows }, common.json)?;
    if options.keep {
        eprintln!(
            "\nThe lab stays up until you press Ctrl-C. From another terminal:\n  {}",
            network.commands_to_explore(&program).join("\n  ")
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

/// A temporary copy of a built-in example.
struct Example {
    directory: PathBuf,
    /// Holds all the examples, since one may be the base of another.
    _root: TempDir,
}

impl Example {
    /// Returns `None` if `directory` exists, or if no example has its name.
    fn unpack(directory: &Path) -> anyhow::Result<Option<Self>> {
        let name = directory.strip_prefix("examples").unwrap_or(directory);
        if directory.exists() || EXAMPLES.get_file(name.join("lab.toml")).is_none() {
            return Ok(None);
        }
        let root = TempDir::with_prefix("savnet-").context("cannot unpack the examples")?;
        EXAMPLES.extract(&root).context("cannot unpack the examples")?;
        Ok(Some(Self { directory: root.path().join(name), _root: root }))
    }
}

/// A lab's daemons, which run until this is dropped.
enum Network {
    Namespaces {
        lab: Box<Lab>,
        /// Whether the user who started the lab is root.
        is_root: bool,
    },
    Loopback(BTreeMap<String, Router>),
}

impl Network {
    /// The shell commands that enter each node and ask each daemon, each after its node's name.
    fn commands_to_explore(&self, program: &Path) -> Vec<String> {
        let show_status = |name: &str, router: &Router| {
            let socket = router.control_socket();
            format!(
                "{name}: {} show status --control-socket {}",
                program.display(),
                socket.display()
            )
        };
        match self {
            Self::Namespaces { lab, is_root } => {
                let user_flags = if *is_root {
                    String::new()
                } else {
                    format!(" --preserve-credentials -U -t {}", std::process::id())
                };
                let shells = lab.nodes().map(|(name, namespace, _)| {
                    format!("{name}: nsenter{user_flags} --net={}", namespace.path().display())
                });
                let daemons =
                    lab.nodes().filter_map(|(name, _, router)| Some(show_status(name, router?)));
                shells.chain(daemons).collect()
            }
            Self::Loopback(routers) => {
                routers.iter().map(|(name, router)| show_status(name, router)).collect()
            }
        }
    }
}

fn run_on_loopback(
    description: &Description,
    program: &Path,
) -> anyhow::Result<(Outcome, Network)> {
    let (outcome, routers) = savnet_lab::run_on_loopback(description, program)?;
    Ok((outcome, Network::Loopback(routers)))
}

fn run_in_namespaces_if_possible(
    description: &Description,
    program: &Path,
) -> anyhow::Result<(Outcome, Network)> {
    // Every user is root inside the lab's user namespace, so this must be asked before.
    let is_root = nix::unistd::geteuid().is_root();
    match build(description.clone(), program) {
        Ok(mut lab) => {
            let outcome = lab.run()?;
            Ok((outcome, Network::Namespaces { lab: Box::new(lab), is_root }))
        }
        Err(error) => {
            eprintln!("warning: cannot use network namespaces here, so using loopback: {error:#}");
            run_on_loopback(description, program)
        }
    }
}

fn build(description: Description, program: &Path) -> anyhow::Result<Lab> {
    // A child process tries first. If this process were refused half way, it could no longer fall
    // back to loopback.
    let isolation = Isolation::new(false);
    let mut child = Command::new(program);
    child.arg("--version").stdout(Stdio::null());
    isolation.clone().apply(&mut child);
    child.status()?;

    isolation.enter()?;
    // Without nftables the lab could filter nothing, so it must fall back now.
    savnet_dataplane::Nftables::open()?;
    Lab::build(description, program)
}
