//! Other people's BGP daemons.

use std::path::{Path, PathBuf};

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

/// Daemons lie outside an ordinary user's `PATH`.
fn locate(program: &str, package: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    // OpenBGPD has a `bgpd` too, so FRR's places come first.
    let frr = ["/usr/lib/frr", "/usr/libexec/frr"].map(PathBuf::from);
    let places = frr.into_iter().chain(std::env::split_paths(&path)).chain(["/usr/sbin".into()]);
    let found = places.map(|directory| directory.join(program)).find(|file| file.is_file());
    found.with_context(|| format!("this needs {program}; on Debian, install the package {package}"))
}

const GOBGP_API: &str = "127.0.0.1:50051";

impl Speaker {
    /// Starts the daemon, and waits until it takes commands.
    pub fn start(kind: SpeakerKind, config: &Path, namespace: &Namespace) -> anyhow::Result<Self> {
        let scratch = TempDir::with_prefix("savnet-")?;
        let (directory, config) = (scratch.path(), std::path::absolute(config)?);
        let mut command;
        match kind {
            SpeakerKind::Bird => {
                command = namespace.command(locate("bird", "bird2")?);
                command.arg("-f").arg("-c").arg(config).arg("-s").arg(directory.join("bird.ctl"));
            }
            SpeakerKind::Frr => {
                command = namespace.command(locate("bgpd", "frr")?);
                // No zebra, no change of user, and no telnet port.
                command
                    .args(["-Z", "-S", "-P", "0", "--log", "stdout", "-M", "bmp", "-f"])
                    .arg(config);
                command
                    .arg("-i")
                    .arg(directory.join("bgpd.pid"))
                    .arg("--vty_socket")
                    .arg(directory);
            }
            SpeakerKind::Gobgp => {
                command = namespace.command(locate("gobgpd", "gobgpd")?);
                command
                    .args(["--pprof-disable", "--api-hosts", GOBGP_API, "-t", "toml", "-f"])
                    .arg(config);
            }
        }
        let process = Process::spawn(command, &directory.join(format!("{kind:?}.log")))?;
        let mut speaker = Self { kind, namespace: namespace.clone(), process, scratch };
        let question = match kind {
            SpeakerKind::Bird => "show status",
            SpeakerKind::Frr => "show bgp summary",
            SpeakerKind::Gobgp => "global",
        };
        let answers = || speaker.process.ensure_running().map(|()| speaker.ask(question).ok());
        wait_for("an answer", answers).with_context(|| format!("{kind:?} did not start"))?;
        Ok(speaker)
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Gives a command to the daemon's own client. For FRR, each line is one.
    pub fn ask(&self, words: &str) -> anyhow::Result<String> {
        let mut command;
        match self.kind {
            SpeakerKind::Bird => {
                command = self.namespace.command(locate("birdc", "bird2")?);
                command.arg("-s").arg(self.scratch.path().join("bird.ctl")).arg(words);
            }
            SpeakerKind::Frr => {
                command = self.namespace.command(locate("vtysh", "frr")?);
                command
                    .arg("--vty_socket")
                    .arg(self.scratch.path())
                    .arg("--config_dir")
                    .arg(self.scratch.path());
                command.args(["-d", "bgpd"]).args(words.lines().flat_map(|line| ["-c", line]));
            }
            SpeakerKind::Gobgp => {
                command = self.namespace.command(locate("gobgp", "gobgpd")?);
                command.args(["--target", GOBGP_API]).args(words.split_whitespace());
            }
        }
        process::output(command)
    }
}
