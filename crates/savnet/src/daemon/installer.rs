//! The daemon's end of the [installer](crate::installer): starting it, asking it, and stopping it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, Write};
use std::marker::PhantomData;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use savnet_rules::{Edit, Filters};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{mpsc, oneshot};

use super::runtimes::MainThread;
use crate::config::Config;
use crate::installer::Setup;
use crate::installer::frames::{self, Header, Number};
use crate::installer::protocol::{Outcome, Request};
use crate::installer::sockets::SocketService;
use crate::log;

/// Twice as many as all clients can have waiting.
const QUEUE: usize = 128;
/// Small edits are written together, up to this many bytes.
const CHUNK: usize = 64 * 1024;
/// How long a stopping daemon waits for the installer to end. The kernel kills it after that.
const PATIENCE: Duration = Duration::from_secs(2);
/// An installer that leaves a request unanswered for this long is reported.
pub(super) const MAX_SILENCE: Duration = Duration::from_secs(30);
pub(super) const SILENT: &str = "the installer has not answered for 30 s, so changes do not reach the \
    kernel and new sources may be dropped; if this lasts, restart savnet";
const GONE: &str = "the installer has ended";

/// The installer's process. Dropping this ends it.
#[derive(Debug)]
pub(super) struct Process {
    child: Child,
    stream: UnixStream,
    pub(super) sockets: SocketService,
    /// Where its confinement falls short.
    pub(super) warnings: Vec<String>,
}

impl Process {
    /// Fails if the installer cannot open the backend. The kernel kills the installer when the calling
    /// thread ends, so that must be the main thread.
    pub(super) fn spawn(config: &Config, log: log::Options) -> anyhow::Result<Self> {
        let (stream, its_stream) = UnixStream::pair()?;
        let (sockets, its_sockets) = UnixDatagram::pair()?;
        // That path leads to this very program, even if an upgrade has just replaced its file.
        let child = Command::new("/proc/self/exe")
            .arg0("savnet")
            .arg("installer")
            .args(log.arguments())
            .stdin(OwnedFd::from(its_stream))
            .stdout(OwnedFd::from(its_sockets))
            .spawn()
            .context("cannot start the installer")?;
        let sockets = SocketService::new(sockets)?;
        let mut process = Self { child, stream, sockets, warnings: Vec::new() };
        process.warnings =
            process.ask(&Setup { backend: config.backend, hook: config.ebpf_hook })?;
        Ok(process)
    }

    /// See [`Request::Start`]. Call this before [`connect`](Self::connect).
    pub(super) fn start(&mut self) -> anyhow::Result<Filters> {
        self.ask(&Request::Start)
    }

    fn ask<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> anyhow::Result<T> {
        let mut frame = Vec::new();
        frames::encode(0, request, &mut frame)?;
        self.stream.write_all(&frame).context(GONE)?;
        let (_, outcome): (_, Outcome<T>) = frames::read(&mut self.stream).context(GONE)?;
        outcome.map_err(anyhow::Error::msg)
    }

    /// From here on a task on the main thread carries the messages, so a change wakes no other thread
    /// of ours. The second result ends when the installer does.
    pub(super) fn connect(
        &self,
        main_thread: &MainThread,
    ) -> io::Result<(Installer, oneshot::Receiver<()>)> {
        let stream = self.stream.try_clone()?;
        stream.set_nonblocking(true)?;
        let (calls, queue) = mpsc::channel(QUEUE);
        let (while_connected, ended) = oneshot::channel();
        main_thread.spawn(async move {
            // Whatever the error, the process's exit status says more.
            _ = exchange(stream, queue).await;
            drop(while_connected);
        });
        Ok((Installer(calls), ended))
    }

    /// Says why the installer has ended. SIGTERM and SIGINT are no failure, since systemd and a
    /// terminal send them to both processes.
    pub(super) fn outcome(&mut self) -> anyhow::Result<()> {
        match self.stop() {
            Some(status) if matches!(status.signal(), Some(libc::SIGTERM | libc::SIGINT)) => Ok(()),
            Some(status) => bail!("the installer has ended ({status}); the rules stay in force"),
            None => bail!("the connection to the installer has failed; the rules stay in force"),
        }
    }

    fn stop(&mut self) -> Option<std::process::ExitStatus> {
        _ = self.stream.shutdown(Shutdown::Both);
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.child.try_wait() {
                Ok(None) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(2))
                }
                ended => return ended.ok().flatten(),
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Some requests, of which the last has an answer.
#[derive(Debug)]
pub(super) struct Call {
    requests: Vec<Request>,
    answer: oneshot::Sender<Vec<u8>>,
}

/// The answer to a [`Call`].
#[derive(Debug)]
pub(super) struct Answer<T>(oneshot::Receiver<Vec<u8>>, PhantomData<T>);

impl Call {
    /// `T` is the type that the request's comment names.
    pub(super) fn new<T>(request: Request) -> (Self, Answer<T>) {
        let (answer, receiver) = oneshot::channel();
        (Self { requests: vec![request], answer }, Answer(receiver, PhantomData))
    }
}

impl<T: DeserializeOwned + Send + 'static> Answer<T> {
    /// A large answer takes a while to decode, so that is done on a thread that can wait.
    pub(super) async fn wait(self) -> anyhow::Result<T> {
        let body = self.0.await.context("the installer has ended, or is far behind")?;
        let answer = tokio::task::spawn_blocking(move || frames::decode(&body)).await?;
        answer.context("cannot read the installer's answer")
    }
}

/// Tells when some edits have been tried, or the installer has ended.
pub(super) type Installing = oneshot::Receiver<Vec<u8>>;

#[derive(Debug)]
pub(super) struct Installer(mpsc::Sender<Call>);

impl Installer {
    /// If the installer has ended or is far behind, the call is dropped and its answer fails. Half of
    /// the queue is kept for edits, so that clients which ask a silent installer cannot crowd them out.
    pub(super) fn send(&self, call: Call) {
        if self.0.capacity() > QUEUE / 2 {
            _ = self.0.try_send(call);
        }
    }

    pub(super) fn edit(&self, edits: Vec<Edit>) -> Installing {
        let edits = edits.into_iter().map(|edit| Request::Edit(edit.into()));
        let (answer, installing) = oneshot::channel();
        _ = self.0.try_send(Call { requests: edits.chain([Request::Install]).collect(), answer });
        installing
    }
}

/// The calls that have been sent and not yet answered.
#[derive(Debug, Clone, Default)]
struct Unanswered(Arc<Mutex<HashMap<Number, oneshot::Sender<Vec<u8>>>>>);

impl Unanswered {
    fn lock(&self) -> MutexGuard<'_, HashMap<Number, oneshot::Sender<Vec<u8>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn exchange(stream: UnixStream, calls: mpsc::Receiver<Call>) -> io::Result<()> {
    let (input, output) = tokio::net::UnixStream::from_std(stream)?.into_split();
    let unanswered = Unanswered::default();
    tokio::select! {
        outcome = write_calls(calls, output, &unanswered) => outcome,
        outcome = read_answers(input, &unanswered) => outcome,
        never = report_silence(&unanswered) => match never {},
    }
}

/// Logs when a call stays unanswered from one look to the next, and when that is over.
async fn report_silence(unanswered: &Unanswered) -> Infallible {
    let mut was_silent = false;
    loop {
        let waiting: Vec<Number> = unanswered.lock().keys().copied().collect();
        tokio::time::sleep(MAX_SILENCE).await;
        let is_silent = waiting.iter().any(|number| unanswered.lock().contains_key(number));
        match (was_silent, is_silent) {
            (false, true) => tracing::error!("{SILENT}"),
            (true, false) => tracing::info!("the installer answers again"),
            _ => {}
        }
        was_silent = is_silent;
    }
}

async fn write_calls(
    mut calls: mpsc::Receiver<Call>,
    mut output: OwnedWriteHalf,
    unanswered: &Unanswered,
) -> io::Result<()> {
    let mut number: Number = 0;
    while let Some(Call { requests, answer }) = calls.recv().await {
        number = number.wrapping_add(1);
        unanswered.lock().insert(number, answer);
        let mut bytes = Vec::new();
        for request in requests {
            frames::encode(number, &request, &mut bytes)?;
            if bytes.len() >= CHUNK {
                output.write_all(&std::mem::take(&mut bytes)).await?;
            }
        }
        output.write_all(&bytes).await?;
    }
    Ok(())
}

async fn read_answers(input: OwnedReadHalf, unanswered: &Unanswered) -> io::Result<()> {
    let mut input = BufReader::new(input);
    loop {
        let mut header = [0; Header::LEN];
        input.read_exact(&mut header).await?;
        let Header { number, body_len } = Header::decode(header);
        let mut body = vec![0; body_len as usize];
        input.read_exact(&mut body).await?;
        if let Some(answer) = unanswered.lock().remove(&number) {
            // A client that has left needs no answer.
            _ = answer.send(body);
        }
    }
}
