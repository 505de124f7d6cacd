//! What each command does.

mod generate;
mod init;
mod lab;
mod offline;

use std::time::Duration;

use std::path::PathBuf;

use anyhow::Context;
use savnet_engine::Setup;
use savnet_engine::report::{Lists, Peers, Plan, Spas, Status};
use savnet_feeds::kernel::Watcher;
use serde::de::DeserializeOwned;

use self::offline::Offline;
use crate::cli::{Cli, Command, Common, Topic};
use crate::config::{self, Backend, Config};
use crate::control::{self, NoDaemon, Request};
use crate::render::{self, Render};
use crate::report::{Check, Done, Drops};
use crate::{backend, daemon, export, host, installer, log};

pub(crate) fn run(Cli { common, command }: Cli) -> anyhow::Result<()> {
    match command {
        Command::Run(options) => {
            log::init(options);
            daemon::run(common.config, common.control_socket, options)
        }
        Command::Installer(options) => {
            log::init(options);
            installer::run()
        }
        Command::Check => check(&common),
        Command::Show { topic, prefix, offline } => match topic {
            Topic::Status => common.show::<Status>(&Request::Status),
            Topic::Peers => common.show::<Peers>(&Request::Peers),
            Topic::Spa => common.show::<Spas>(&Request::Spa),
            Topic::Rules => common.show::<Lists>(&Request::Rules),
            Topic::Drops => common.show::<Drops>(&Request::Drops),
            Topic::Routes => {
                let compute = |files: Offline| Ok(files.routes(prefix));
                if offline {
                    common.show_computed(compute)
                } else {
                    common.show_or_compute(&Request::Routes { prefix }, compute)
                }
            }
        },
        Command::Explain { interface, address, offline } => {
            let compute = |files: Offline| files.explain(interface, address);
            if offline {
                common.show_computed(compute)
            } else {
                let request = Request::Explain { interface: interface.to_string(), address };
                common.show_or_compute(&request, compute)
            }
        }
        Command::Plan => render::print(&plan(&common, Offline::plan)?, common.json),
        Command::Export { format, offline: true } => {
            export::print(plan(&common, Offline::lists)?.lists, format)
        }
        Command::Export { format, offline: false } => {
            export::print(common.ask(&Request::Rules)?, format)
        }
        Command::Reload => common.show::<Done>(&Request::Reload),
        Command::Flush => flush(&common),
        Command::Accept => common.show::<Done>(&Request::Accept),
        Command::Init { asn } => init::run(asn),
        Command::Generate { dir } => generate::run(&dir),
        Command::Lab(options) => lab::run(&options, &common),
    }
}

impl Common {
    fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        control::ask(&self.socket_path()?, request)
    }

    fn socket_path(&self) -> anyhow::Result<PathBuf> {
        match &self.control_socket {
            Some(socket) => Ok(socket.clone()),
            None if self.has_no_file() => Ok(config::DEFAULT_CONTROL_SOCKET.into()),
            None => Config::control_socket_of(&self.config),
        }
    }

    /// Whether no file was named, and the default one is absent.
    fn has_no_file(&self) -> bool {
        self.config.as_os_str() == config::DEFAULT_PATH && !self.config.exists()
    }

    fn show<T: DeserializeOwned + Render>(&self, request: &Request) -> anyhow::Result<()> {
        render::print(&self.ask::<T>(request)?, self.json)
    }

    /// Asks the daemon. If none is running and the configuration names data files, computes the
    /// report from those.
    fn show_or_compute<T: DeserializeOwned + Render>(
        &self,
        request: &Request,
        compute: impl FnOnce(Offline) -> anyhow::Result<T>,
    ) -> anyhow::Result<()> {
        let has_files = || Config::load(&self.config).is_ok_and(|config| config.has_files());
        match self.ask::<T>(request) {
            Err(error) if error.is::<NoDaemon>() && has_files() => {
                eprintln!("warning: no daemon is running, so this is from the files alone");
                self.show_computed(compute)
            }
            answer => render::print(&answer?, self.json),
        }
    }

    fn show_computed<T: Render>(
        &self,
        compute: impl FnOnce(Offline) -> anyhow::Result<T>,
    ) -> anyhow::Result<()> {
        let files = Offline::read(&Config::load(&self.config)?)?;
        warn(&files.warnings());
        render::print(&compute(files)?, self.json)
    }
}

fn check(common: &Common) -> anyhow::Result<()> {
    let config = Config::load(&common.config)?;
    let mut watcher = Watcher::open(config.engine.policy.clone())
        .context("cannot read this host's interfaces")?;
    let mut setup = Setup::new(config.engine.clone());
    setup.handle_kernel(watcher.poll(Duration::ZERO), watcher.health());

    let mut warnings = host::Inspection::new(&config, setup.rules()).warnings();
    warnings.extend(Offline::read(&config)?.warnings());
    if config.backend == Backend::None && backend::has_orphaned_rules() {
        warnings.push(backend::ORPHANED_RULES.into());
    }
    warn(&warnings);
    render::print(&Check { valid: true, warnings }, common.json)
}

/// This is the operator's way out of trouble, so it also works without a daemon and with a broken
/// configuration.
fn flush(common: &Common) -> anyhow::Result<()> {
    let done = match common.ask::<Done>(&Request::Flush) {
        Ok(done) => {
            if let Some(daemon) = control::process_of(&common.socket_path()?) {
                backend::flush_beside(daemon)?;
            }
            done
        }
        Err(error) => flush_without_daemon(common, &error)?,
    };
    render::print(&done, common.json)
}

/// `error` says why the daemon did not flush the rules.
fn flush_without_daemon(common: &Common, error: &anyhow::Error) -> anyhow::Result<Done> {
    if Config::load(&common.config).is_ok_and(|config| config.backend == Backend::None) {
        if !backend::flush_orphaned_rules()? {
            return Ok("The backend is none, so there is nothing to remove.".into());
        }
    } else {
        if !error.is::<NoDaemon>() {
            eprintln!("warning: {error:#}");
        }
        let _claim = backend::claim_kernel().context(
            "a running daemon would put the rules back; give its configuration with --config",
        )?;
        backend::flush_all()?;
    }
    Ok("The rules are removed.".into())
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
}

fn plan(common: &Common, compute: fn(Offline) -> Plan) -> anyhow::Result<Plan> {
    let config = Config::load(&common.config)?;
    let plan = compute(Offline::read(&config)?);
    warn(&plan.warnings);
    Ok(plan)
}
