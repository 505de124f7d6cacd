//! Other BGP daemons: BIRD, FRR and GoBGP.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;
use serde::Deserialize;
use tempfile::TempDir;

use crate::{Namespace, Process, process, wait_for};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SpeakerKind {
    Bird,
    Frr,
    Gobgp,
}

/// A running daemon, whose sockets are in its namespace or in a temporary directory.
#[derive(Debug)]
pub struct Speaker {
    kind: SpeakerKind,
    namespace: Namespace,
    process: Process,
    scratch: TempDir,
}

/// Finds a program. Daemons are often installed outside an ordinary user's `PATH`.
fn locate(program: &str, package: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    // OpenBGPD has a `bgpd` too, so FRR's places come first.
    let frr = ["/usr/lib/frr", "/usr/libexec/frr"].map(PathBuf::from);
    let places = frr.into_iter().chain(std::env::split_paths(&path)).chain(["/usr/sbin".into()]);
    let found = places.map(|directory| directory.join(program)).find(|file| file.is_file());
    found
        .with_context(|| format!("cannot find {program}; on Debian, install the package {package}"))
}

const GOBGP_API: &str = "127.0.0.1:50051";

impl Speaker {
    /// Starts the daemon, and waits until it takes commands.
    pub fn start(kind: SpeakerKind, config: &Path, namespace: &Namespace) -> anyhow::Result<Self> {
        let scratch = TempDir::with_prefix("savnet-")?;
        let directory = scratch.path();
        let command = daemon_command(kind, &std::path::absolute(config)?, namespace, directory)?;
        let process = Process::spawn(command, &directory.join(format!("{kind:?}.log")))?;
        let mut speaker = Self { kind, namespace: namespace.clone(), process, scratch };

        let question = match kind {
            SpeakerKind::Bird => "show status",
            SpeakerKind::Frr => "show bgp summary",
            SpeakerKind::Gobgp => "global",
        };
        let answers = || {
            speaker.process.ensure_running()?;
            Ok(speaker.ask(question).ok())
        };
        wait_for("an answer", answers).with_context(|| format!("{kind:?} did not start"))?;
        Ok(speaker)
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Runs a command in the daemon's own client, and returns the output. For FRR, each line is a
    /// command of its own.
    pub fn ask(&self, words: &str) -> anyhow::Result<String> {
        let directory = self.scratch.path();
        let mut command;
        match self.kind {
            SpeakerKind::Bird => {
                command = self.namespace.command(locate("birdc", "bird2")?);
                command.arg("-s").arg(directory.join("bird.ctl")).arg(words);
            }
            SpeakerKind::Frr => {
                command = self.namespace.command(locate("vtysh", "frr")?);
                command.arg("--vty_socket").arg(directory);
                command.arg("--config_dir").arg(directory);
                command.args(["-d", "bgpd"]);
                for line in words.lines() {
                    command.args(["-c", line]);
                }
            }
            SpeakerKind::Gobgp => {
                command = self.namespace.command(locate("gobgp", "gobgpd")?);
                command.args(["--target", GOBGP_API]).args(words.split_whitespace());
            }
        }
        process::output(command)
    }
}

/// The command that runs a daemon in the foreground, with its sockets in `directory`.
fn daemon_command(
    kind: SpeakerKind,
    config: &Path,
    namespace: &Namespace,
    directory: &Path,
) -> anyhow::Result<Command> {
    let mut command;
    match kind {
        SpeakerKind::Bird => {
            command = namespace.command(locate("bird", "bird2")?);
            command.arg("-f").arg("-c").arg(config).arg("-s").arg(directory.join("bird.ctl"));
        }
        SpeakerKind::Frr => {
            command = namespace.command(locate("bgpd", "frr")?);
            // No zebra, no change of user, and no telnet port.
            command.args(["-Z", "-S", "-P", "0"]);
            command.args(["--log", "stdout", "-M", "bmp"]);
            command.arg("-f").arg(config);
            command.arg("-i").arg(directory.join("bgpd.pid"));
            command.arg("--vty_socket").arg(directory);
        }
        SpeakerKind::Gobgp => {
            command = namespace.command(locate("gobgpd", "gobgpd")?);
            command.args(["--pprof-disable", "--api-hosts", GOBGP_API, "-t", "toml"]);
            command.arg("-f").arg(config);
        }
    }
    Ok(command)
}
