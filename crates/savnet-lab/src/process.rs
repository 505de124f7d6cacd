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

/// A child process. It is killed when this value is dropped, or when the thread that started it ends.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, and appends its standard output and standard error to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> anyhow::Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        // The child gets its own process group, so that Ctrl-C reaches only the parent.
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

    /// The ids of the processes that this one has started and not yet waited for.
    pub fn children(&self) -> Vec<u32> {
        let is_child = |&id: &u32| Stat::of(id).is_some_and(|stat| stat.parent == self.id());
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

    /// As [`memory`](Self::memory), summed over the process and its children. The children must run
    /// the same program, whose pages are counted only once.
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
        // Once a process has been waited for, another process may have its id.
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// Sends `signal`, and waits until the process and its children have ended.
    pub fn stop(mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        let children = self.children();
        self.signal(signal)?;
        let status = self.wait()?;
        wait_for("its children to end", || {
            Ok(children.iter().all(|&id| has_ended(id)).then_some(()))
        })?;
        Ok(status)
    }

    /// Waits until the process ends by itself.
    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.child.try_wait()?))
    }

    /// Fails with the exit status and the log if the process has ended.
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
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1))
        .with_context(|| format!("the kernel does not report {field}"))?;
    Ok(kilobytes.parse::<u64>()? * 1024)
}

/// The first fields of `/proc/PID/stat`.
struct Stat {
    is_zombie: bool,
    parent: u32,
}

impl Stat {
    fn of(id: u32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        // The fields follow the program's name, which is in brackets and may contain any character.
        let (_, fields) = stat.rsplit_once(')')?;
        let mut fields = fields.split_whitespace();
        let is_zombie = fields.next()? == "Z";
        let parent = fields.next()?.parse().ok()?;
        Some(Self { is_zombie, parent })
    }
}

/// A zombie with no other thread counts as ended, since nobody may have waited for an orphan yet.
fn has_ended(id: u32) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{id}/task")).map_or(0, Iterator::count);
    threads <= 1 && Stat::of(id).is_none_or(|stat| stat.is_zombie)
}

/// Runs a command to its end, and returns its standard output. If the command fails, the error has
/// all that it printed.
pub(crate) fn output(mut command: Command) -> anyhow::Result<String> {
    let program = command.get_program().to_owned();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot start {}", program.display()))?;

    let stdout = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let printed = format!("{}{stdout}", String::from_utf8_lossy(&output.stderr));
        bail!("{}", printed.trim());
    }
    Ok(stdout.into_owned())
}
