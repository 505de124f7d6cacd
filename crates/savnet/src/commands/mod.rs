//! What each command does.

mod lab;

use std::time::Duration;

use anyhow::Context;
use savnet_feeds::kernel::Watcher;
use savnet_rules::{InterfaceName, Rules};
use serde::de::DeserializeOwned;

use crate::cli::{Cli, Command, Common, Topic};
use crate::config::{self, Backend, Config};
use crate::control::{self, NoDaemon, Request};
use crate::render::{self, Render};
use crate::report::{Check, Done, Lists, Peers, Spas, Status, Verdict};
use crate::{backend, daemon, host, log};

pub(crate) fn run(Cli { common, command }: Cli) -> anyhow::Result<()> {
    match command {
        Command::Run { log_format, log_level } => {
            log::init(log_format, log_level);
            daemon::run(common.config, common.control_socket)
        }
        Command::Check => check(&common),
        Command::Show { topic: Topic::Status } => common.show::<Status>(&Request::Status),
        Command::Show { topic: Topic::Peers } => common.show::<Peers>(&Request::Peers),
        Command::Show { topic: Topic::Spa } => common.show::<Spas>(&Request::Spa),
        Command::Show { topic: Topic::Rules } => common.show::<Lists>(&Request::Rules),
        Command::Explain { interface, address } => {
            common.show::<Verdict>(&Request::Explain { interface: interface.to_string(), address })
        }
        Command::Reload => common.show::<Done>(&Request::Reload),
        Command::Flush => flush(&common),
        Command::Accept => common.show::<Done>(&Request::Accept),
        Command::Lab { dir, keep, loopback } => lab::run(&dir, keep, loopback, common.json),
    }
}

impl Common {
    fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        let socket = match &self.control_socket {
            Some(socket) => socket.clone(),
            None if self.has_no_file() => config::DEFAULT_CONTROL_SOCKET.into(),
            None => Config::control_socket_of(&self.config)?,
        };
        control::ask(&socket, request)
    }

    /// Whether no file was named, and the default one is absent.
    fn has_no_file(&self) -> bool {
        self.config.as_os_str() == config::DEFAULT_PATH && !self.config.exists()
    }

    fn show<T: DeserializeOwned + Render>(&self, request: &Request) -> anyhow::Result<()> {
        render::print(&self.ask::<T>(request)?, self.json)
    }
}

pub(crate) fn not_filtered(interface: InterfaceName) -> String {
    format!(
        "{interface} is not filtered: no [[interface]] table names it, or it matches a pattern but does not exist"
    )
}

fn check(common: &Common) -> anyhow::Result<()> {
    let config = Config::load(&common.config)?;
    let mut rules = Rules::new(config.policy.clone());
    let mut watcher =
        Watcher::open(config.policy.clone()).context("cannot read this host's interfaces")?;
    watcher.poll(Duration::ZERO).into_iter().for_each(|change| change.apply(&mut rules));
    render::print(&Check { valid: true, warnings: host::warnings(&config, &rules) }, common.json)
}

/// The operator's way out, so it works without a daemon and with a broken file.
fn flush(common: &Common) -> anyhow::Result<()> {
    let done = match common.ask::<Done>(&Request::Flush) {
        Ok(done) => done,
        Err(_)
            if Config::load(&common.config).is_ok_and(|config| config.backend == Backend::None) =>
        {
            "The backend is none, so there is nothing to remove.".into()
        }
        Err(error) => {
            if !error.is::<NoDaemon>() {
                eprintln!("warning: {error:#}");
            }
            let _claim = backend::claim_kernel()
                .context("it would put the rules back; name its file with --config")?;
            backend::flush_all()?;
            "The rules are removed.".into()
        }
    };
    render::print(&done, common.json)
}
