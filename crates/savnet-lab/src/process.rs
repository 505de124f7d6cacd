//! A child process that cannot outlive us.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, bail};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::namespace::before_exec;
use crate::wait_for;

/// It is killed when this is dropped, or when the thread that started it ends.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// All that it prints is appended to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> anyhow::Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        // In its own group, so that a Ctrl-C reaches only us.
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        before_exec(&mut command, || set_pdeathsig(Signal::SIGKILL));
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { child, log: log.into() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The ids of the processes that it has started, and that it has not waited for.
    pub fn children(&self) -> Vec<u32> {
        let is_child =
            |&id: &u32| state_and_parent(id).is_some_and(|(_, parent)| parent == self.id());
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_child)
            .collect()
    }

    /// A line of `/proc/PID/status` that gives a size, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> anyhow::Result<u64> {
        memory(self.id(), field)
    }

    /// The same, with its children's. They must run the same program, whose pages count only once.
    pub fn memory_with_children(&self, field: &str) -> anyhow::Result<u64> {
        let mut total = self.memory(field)?;
        for child in self.children() {
            total += memory(child, field)?.saturating_sub(memory(child, "RssFile")?);
        }
        Ok(total)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into()
    }

    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        // Once it has been waited for, its id may be another's.
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// Waits until it has ended, and its children with it.
    pub fn stop(mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        let children = self.children();
        self.signal(signal)?;
        let status = self.wait()?;
        wait_for("its children to end", || {
            Ok(children.iter().all(|&id| has_ended(id)).then_some(()))
        })?;
        Ok(status)
    }

    /// Waits until it ends by itself.
    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.child.try_wait()?))
    }

    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("it ended with {status}:\n{}", self.log()),
            None => Ok(()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("---- {}\n{}", self.log.display(), self.log());
        }
    }
}

fn memory(id: u32, field: &str) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{id}/status"))?;
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(kilobytes.context("the kernel does not report that")?.parse::<u64>()? * 1024)
}

/// From `/proc/PID/stat`, where they follow the name in brackets.
fn state_and_parent(id: u32) -> Option<(String, u32)> {
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.into(), fields.next()?.parse().ok()?))
}

/// Nobody may have waited for an orphan yet, so a zombie with no other thread counts too.
fn has_ended(id: u32) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{id}/task")).map_or(0, Iterator::count);
    threads <= 1 && state_and_parent(id).is_none_or(|(state, _)| state == "Z")
}

/// Runs a command to its end, and returns what it printed.
pub(crate) fn output(mut command: Command) -> anyhow::Result<String> {
    let program = command.get_program().to_owned();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot start {}", program.display()))?;
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(out) } else { bail!("{}", format!("{err}{out}").trim()) }
}
