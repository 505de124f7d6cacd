//! The loop that drives the engine: it gives the engine each event, and carries out its actions.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use savnet_engine::report::Status;
use savnet_engine::{
    Action, AnalysisResult, Command, Engine, Event, InterfaceSurvey, Refusal, Ticket,
};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::bgp::Bgp;
use super::bmp::Bmp;
use super::http::Http;
use super::installer::{Call, Installer, Installing};
use super::kernel::{self, Loaded};
use super::query::{Query, Reply};
use super::readers::Readers;
use super::runtimes::MainThread;
use super::state_file;
use super::survey::Survey;
use crate::config::Config;
use crate::host::Inspection;
use crate::installer::sockets::SocketService;

/// How long the engine works before this thread's timer and BMP connections get a turn.
const LONGEST_TURN: Duration = Duration::from_micros(200);
/// How long edits that are not urgent wait for more. The kernel takes milliseconds to set up a link
/// when it has thousands.
const GATHERING_TIME: Duration = Duration::from_millis(20);

/// What the loop can wake up for.
#[derive(Debug)]
enum Work {
    Event(Event),
    Query(Query),
    ContinueSurvey,
    /// There is no event for the engine, but a peer or the installer may now have room for more.
    Wakeup,
}

/// The sockets, threads and files through which the engine reaches the world.
#[derive(Debug)]
pub(super) struct Parts {
    pub(super) bgp: Bgp,
    pub(super) bmp: Bmp,
    pub(super) readers: Readers,
    pub(super) http: Http,
    pub(super) kernel: kernel::Updates,
    pub(super) installer: Installer,
    pub(super) state_file: state_file::Writer,
    pub(super) queries: mpsc::Receiver<Query>,
    pub(super) main_thread: MainThread,
    pub(super) sockets: SocketService,
    /// The restrictions that could not be applied to the daemon or to the installer.
    pub(super) confinement_warnings: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Core {
    engine: Engine,
    config: Config,
    parts: Parts,
    analyses: JoinSet<AnalysisResult>,
    /// The edits that the installer is working on. Further ones add up in the engine.
    installing: Option<Installing>,
    /// When to send the edits that are being gathered while the installer is idle.
    edits_due: Option<Instant>,
    /// The clients whose commands have yet to take effect.
    waiting: Vec<(Ticket, Reply<anyhow::Result<()>>)>,
    /// The clients that wait for a status. Only the first survey is in progress.
    surveys: VecDeque<(Survey, Reply<(Status, Inspection)>)>,
    reload_error: Option<String>,
    /// Why the listeners could not admit the peers of the last reload, for example because the
    /// kernel refused an MD5 key.
    listen_error: Option<String>,
}

impl Core {
    pub(super) fn start(engine: Engine, config: Config, parts: Parts) -> anyhow::Result<Self> {
        let mut core = Self {
            engine,
            config,
            parts,
            analyses: JoinSet::new(),
            installing: None,
            edits_due: None,
            waiting: Vec::new(),
            surveys: VecDeque::new(),
            reload_error: None,
            listen_error: None,
        };
        core.apply_config()?;
        // This is sent even without edits, since an earlier daemon may have left unwanted filters.
        core.installing = Some(core.parts.installer.edit(core.engine.take_edits()));
        Ok(core)
    }

    pub(super) async fn run(mut self) -> anyhow::Result<()> {
        let mut busy = Duration::ZERO;
        loop {
            let work = self.next_work().await?;
            let now = Instant::now();
            match work {
                Work::Event(event) => self.engine.handle(event, now),
                Work::Query(query) => self.answer(query),
                Work::ContinueSurvey => self.continue_survey(),
                Work::Wakeup => {}
            }

            self.carry_out_actions();
            self.parts.bgp.transmit(&mut self.engine);
            if self.installing.is_none() && !self.is_gathering_edits(now) {
                self.install();
            }
            self.reply_to_finished_commands();

            busy += now.elapsed();
            if busy >= LONGEST_TURN {
                tokio::task::yield_now().await;
                busy = Duration::ZERO;
            }
        }
    }

    async fn next_work(&mut self) -> anyhow::Result<Work> {
        let timeout = self.engine.poll_timeout().into_iter().chain(self.edits_due).min();
        let Parts { bgp, bmp, readers, kernel, queries, main_thread, .. } = &mut self.parts;
        Ok(tokio::select! {
            event = bgp.next() => event.map_or(Work::Wakeup, Work::Event),
            event = bmp.next() => event.map_or(Work::Wakeup, Work::Event),
            event = readers.next() => event.map_or(Work::Wakeup, Work::Event),
            update = kernel.recv() => {
                let (changes, health) = update.context("the thread that reads the kernel has died")?;
                Work::Event(Event::Kernel(changes, health))
            }
            Some(result) = self.analyses.join_next() => {
                let result = result.context("the analysis of routes and RPKI data failed")?;
                Work::Event(Event::Analysed(result))
            }
            Some(done) = async { Some(self.installing.as_mut()?.await) } => {
                done.context("the installer did not get the last changes")?;
                self.installing = None;
                Work::Wakeup
            }
            Some(query) = queries.recv() => Work::Query(query),
            () = std::future::ready(()), if !self.surveys.is_empty() => Work::ContinueSurvey,
            () = main_thread.sleep_until(timeout) => Work::Event(Event::Timeout),
        })
    }

    fn carry_out_actions(&mut self) {
        let Parts { bgp, bmp, state_file, .. } = &mut self.parts;
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::StartPeer(config) => bgp.start(*config),
                Action::StopPeer(address, reason) => bgp.stop(address, reason),
                Action::ResetPeer(address, reason) => bgp.reset(address, reason),
                Action::SetStaleTime(stale_time) => bgp.set_stale_time(stale_time),
                Action::CloseBmp(address) => bmp.close(address),
                Action::Analyse(job) => _ = self.analyses.spawn_blocking(|| job.run()),
                Action::Remember(memory) => state_file.store(memory),
                action => {
                    unreachable!("the daemon does not handle the engine's action {action:?}")
                }
            }
        }
    }

    fn reply_to_finished_commands(&mut self) {
        let engine = &self.engine;
        let finished = self.waiting.extract_if(.., |(ticket, _)| engine.has_taken_effect(*ticket));
        for (_, reply) in finished {
            _ = reply.send(Ok(()));
        }
    }

    /// Whether the engine's edits should wait for more. The first such edit starts the timer.
    fn is_gathering_edits(&mut self, now: Instant) -> bool {
        if !self.engine.edits_can_wait() {
            return false;
        }
        let due = *self.edits_due.get_or_insert(now + GATHERING_TIME);
        now < due
    }

    fn install(&mut self) {
        self.edits_due = None;
        let edits = self.engine.take_edits();
        if !edits.is_empty() {
            self.installing = Some(self.parts.installer.edit(edits));
        }
    }

    /// A client that has left needs no reply, so a failure to send one is ignored.
    fn answer(&mut self, query: Query) {
        let now = Instant::now();
        match query {
            Query::Status(reply) => self.surveys.push_back((Survey::new(&self.config), reply)),
            Query::Peers(reply) => {
                _ = reply.send(self.engine.peers(&self.parts.bgp.statuses(), now));
            }
            Query::Spas(reply) => _ = reply.send(self.engine.selected_spas()),
            Query::Routes(prefix, reply) => _ = reply.send(self.engine.routes(prefix)),
            Query::Origins(reply) => _ = reply.send(self.engine.known_origins()),
            Query::Explain(interface, address, reply) => {
                _ = reply.send(self.engine.explain(interface, address));
            }
            Query::Reload(loaded, reply) => {
                let outcome = self.reload(loaded);
                self.reply_when_done(outcome, reply);
            }
            Query::Accept(reply) => {
                let outcome = self.engine.execute(Command::Accept, now);
                self.reply_when_done(outcome.map_err(Into::into), reply);
            }
            Query::Installer(call) => self.ask_installer(call),
        }
    }

    fn reply_when_done(
        &mut self,
        outcome: anyhow::Result<Ticket>,
        reply: Reply<anyhow::Result<()>>,
    ) {
        match outcome {
            Ok(ticket) => self.waiting.push((ticket, reply)),
            Err(error) => _ = reply.send(Err(error)),
        }
    }

    /// Sends the pending edits first, so that the answer reflects them. The installer's queue stays
    /// bounded because each client waits for its reply.
    fn ask_installer(&mut self, call: Call) {
        self.install();
        self.parts.installer.send(call);
    }

    fn continue_survey(&mut self) {
        let ended = self.surveys.pop_front_if(|(survey, _)| survey.advance(&self.engine));
        if let Some((Survey { interfaces, inspection, .. }, reply)) = ended {
            _ = reply.send((self.status(interfaces), inspection));
        }
    }

    fn status(&self, interfaces: InterfaceSurvey) -> Status {
        let sessions = self.parts.bgp.statuses();
        let mut status = self.engine.status_with(interfaces, &sessions, Instant::now());
        if let Some(error) = &self.reload_error {
            status.problems.push(format!("the last reload was refused: {error}"));
        }
        status.problems.extend(self.listen_error.clone());
        status.problems.extend(self.parts.state_file.error());
        status.warnings.extend_from_slice(&self.parts.confinement_warnings);
        status.reload_error = self.reload_error.clone();
        status.log_lines_suppressed = crate::log::suppressed();
        status
    }

    fn reload(&mut self, loaded: anyhow::Result<Box<Loaded>>) -> anyhow::Result<Ticket> {
        let outcome = loaded.and_then(|loaded| self.reconfigure(*loaded));
        self.reload_error = outcome.as_ref().err().map(on_one_line);
        if let Some(error) = &self.reload_error {
            tracing::error!("the running configuration stays in force: {error}");
        }
        let ticket = outcome.context("the running configuration stays in force")?;
        tracing::info!("reloaded the configuration");

        let admitted = self
            .apply_config()
            .context("the configuration is in force, but peers cannot connect to this router");
        self.listen_error = admitted.as_ref().err().map(|error| format!("{error:#}"));
        admitted.map(|()| ticket)
    }

    /// Switches to a new configuration. On an error, the old one stays in force.
    fn reconfigure(&mut self, Loaded { config, setup, updates }: Loaded) -> anyhow::Result<Ticket> {
        self.engine.check(&setup)?;

        let old = &self.config;
        for (key, is_unchanged) in [
            ("control_socket", old.control_socket == config.control_socket),
            ("state_file", old.state_file == config.state_file),
            ("backend", old.backend == config.backend),
            ("ebpf_hook", old.ebpf_hook == config.ebpf_hook),
        ] {
            ensure!(is_unchanged, Refusal::NeedsRestart(key));
        }

        if let Err(error) = self.parts.listen(&config) {
            return Err(match self.parts.listen(old) {
                Ok(()) => error,
                Err(lost) => {
                    error.context(format!("an old listener could not be restored ({lost:#})"))
                }
            });
        }

        let ticket = self.engine.execute(Command::Reconfigure(Box::new(setup)), Instant::now())?;
        self.parts.kernel = updates;
        // A status must not describe some interfaces by the old configuration and some by the new.
        for (survey, _) in &mut self.surveys {
            *survey = Survey::new(&config);
        }
        self.config = config;
        Ok(ticket)
    }

    /// Starts what the engine's new configuration needs, and admits its peers.
    fn apply_config(&mut self) -> anyhow::Result<()> {
        self.parts.readers.configure(&self.config.engine.sources);
        self.parts.bmp.admit(&self.config.engine.bmp_routers);
        self.carry_out_actions();
        let inspection = Inspection::new(&self.config, self.engine.rules());
        tokio::task::spawn_blocking(|| {
            for warning in inspection.warnings() {
                tracing::warn!("{warning}");
            }
        });
        self.parts.bgp.admit()
    }
}

/// A configuration error quotes the wrong line below its message. The status and the log need both
/// on one line.
fn on_one_line(error: &anyhow::Error) -> String {
    format!("{error:#}").replace("\n   ", ":")
}

impl Parts {
    fn listen(&mut self, config: &Config) -> anyhow::Result<()> {
        self.bmp.listen(config.bmp_listen, &self.sockets)?;
        self.http.listen(config.metrics_listen, &self.sockets)?;
        self.bgp.listen(&config.listen)
    }
}
