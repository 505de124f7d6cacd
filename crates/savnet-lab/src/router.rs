//! A `savnet` daemon, driven through its own commands.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Process, process, wait_for};

/// A `savnet` daemon that can be started and stopped. Its control socket and its log are in a
/// temporary directory.
#[derive(Debug)]
pub struct Router {
    program: PathBuf,
    config: PathBuf,
    namespace: Option<Namespace>,
    process: Option<Process>,
    scratch: TempDir,
}

impl Router {
    /// A daemon that is not running yet. Without a namespace, it will run in the caller's.
    pub fn new(
        program: &Path,
        config: &Path,
        namespace: Option<Namespace>,
    ) -> anyhow::Result<Self> {
        let scratch =
            TempDir::with_prefix("savnet-").context("cannot make a temporary directory")?;
        Ok(Self {
            program: program.into(),
            config: std::path::absolute(config)?,
            namespace,
            process: None,
            scratch,
        })
    }

    /// As [`new`](Self::new), with a configuration that is kept in a temporary file.
    pub fn with_config(
        program: &Path,
        text: &str,
        namespace: Option<Namespace>,
    ) -> anyhow::Result<Self> {
        let mut router = Self::new(program, Path::new("savnet.toml"), namespace)?;
        router.config = router.scratch.path().join("savnet.toml");
        std::fs::write(&router.config, text)?;
        Ok(router)
    }

    pub fn config(&self) -> &Path {
        &self.config
    }

    pub fn control_socket(&self) -> PathBuf {
        self.scratch.path().join("control.sock")
    }

    /// `savnet` with these arguments, aimed at this daemon.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = match &self.namespace {
            Some(namespace) => namespace.command(&self.program),
            None => Command::new(&self.program),
        };
        command
            .args(arguments)
            .arg("--config")
            .arg(&self.config)
            .arg("--control-socket")
            .arg(self.control_socket());
        command
    }

    /// Starts the daemon, and waits until it answers.
    pub fn start(&mut self) -> anyhow::Result<()> {
        let log = self.scratch.path().join("savnet.log");
        let mut process = Process::spawn(self.command(&["run"]), &log)?;
        let answers = || {
            process.ensure_running()?;
            Ok(self.ask(&["show", "peers"]).ok())
        };
        wait_for("an answer", answers)
            .with_context(|| format!("savnet did not start on {}", self.config.display()))?;
        self.process = Some(process);
        Ok(())
    }

    pub fn stop(&mut self, signal: Signal) -> anyhow::Result<std::process::ExitStatus> {
        self.process.take().context("the daemon is not running")?.stop(signal)
    }

    pub fn process(&mut self) -> anyhow::Result<&mut Process> {
        self.process.as_mut().context("the daemon is not running")
    }

    /// The JSON report of a command.
    pub fn ask(&self, arguments: &[&str]) -> anyhow::Result<Value> {
        let mut command = self.command(arguments);
        command.arg("--json");
        Ok(serde_json::from_str(&process::output(command)?)?)
    }

    /// Waits until all sources are complete, and every list is enforced with nothing delayed.
    pub fn wait_until_settled(&self) -> anyhow::Result<()> {
        let mut status = Value::Null;
        let settled = || {
            status = self.ask(&["show", "status"])?;
            let mut interfaces = status["interfaces"].as_array().into_iter().flatten();
            let in_force = interfaces
                .all(|interface| interface["enforced"] == true && interface["ranges_waiting"] == 0);
            Ok((status["healthy"] == true && in_force).then_some(()))
        };
        let outcome = wait_for("its rules to settle", settled);
        outcome.with_context(|| {
            format!("savnet on {} reports {}", self.config.display(), status["problems"])
        })
    }
}
