//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use ipnet::IpNet;
use savnet_codec::Asn;
use savnet_rules::InterfaceName;

use crate::{config, export, log};

/// Stops spoofed source addresses at a network's boundary, without dropping legitimate traffic
#[derive(Debug, Parser)]
#[command(name = "savnet", version, after_help = "Exit status: 0 done, 1 failed, 2 wrong usage.")]
pub(crate) struct Cli {
    #[command(flatten)]
    pub(crate) common: Common,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Args)]
pub(crate) struct Common {
    /// The configuration file
    #[arg(long, short, global = true, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    pub(crate) config: PathBuf,
    /// The daemon's control socket, in place of the one that the file names
    #[arg(long, global = true, value_name = "PATH")]
    pub(crate) control_socket: Option<PathBuf>,
    /// Report as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Run the daemon in the foreground; SIGHUP reloads it, and SIGTERM stops it
    Run(log::Options),
    /// The daemon's privileged process, which `run` starts
    #[command(hide = true)]
    Installer(log::Options),
    /// Validate the configuration, and warn of what on this host would defeat it
    Check,
    /// Ask the daemon
    Show {
        #[arg(value_enum)]
        topic: Topic,
        /// With `routes`: list the routes that cover this prefix or address, or lie inside it
        #[arg(value_parser = prefix_or_address)]
        prefix: Option<IpNet>,
        /// With `routes`: answer from the configuration's files, as `plan` would
        #[arg(long)]
        offline: bool,
    },
    /// Give the verdict for a source address on an interface, and why
    Explain {
        /// The interface on which a packet arrives
        interface: InterfaceName,
        /// The packet's source address
        address: IpAddr,
        /// Answer from the configuration and its files, as `plan` would
        #[arg(long)]
        offline: bool,
    },
    /// Compute the lists from the configuration and its files alone
    Plan,
    /// Print the lists for a router that savnet does not run on
    Export {
        /// The language to write them in
        #[arg(long, short, ignore_case = true)]
        format: export::Format,
        /// Compute them as `plan` does, instead of asking the daemon
        #[arg(long)]
        offline: bool,
    },
    /// Have the daemon apply the configuration file again
    Reload,
    /// Remove our rules from the kernel; a running daemon leaves them out until the next reload
    Flush,
    /// Let through what the safety rules are holding back
    Accept,
    /// Print a first configuration for this host, which only counts
    Init {
        /// Your AS number
        #[arg(long)]
        asn: Option<Asn>,
    },
    /// Write the manual pages and the shell completions to DIR
    #[command(hide = true)]
    Generate { dir: PathBuf },
    /// Build the network that DIR describes, send packets through it, and print the verdicts
    Lab {
        /// A directory with a lab.toml, or a built-in example such as figure-1
        dir: PathBuf,
        /// Leave the network up to explore, until interrupted
        #[arg(long)]
        keep: bool,
        /// Use no namespaces: run the daemons on loopback, and show computed verdicts
        #[arg(long)]
        loopback: bool,
    },
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Topic {
    /// Whether all is well
    Status,
    /// The BGP sessions
    Peers,
    /// The selected SPAs
    Spa,
    /// Each interface's list
    Rules,
    /// The counters, and the sources that are denied most
    Drops,
    /// What the route feeds hold, by neighbour and family
    Routes,
}

fn prefix_or_address(text: &str) -> Result<IpNet, &'static str> {
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    prefix
        .map(|prefix| prefix.trunc())
        .map_err(|_| "write a prefix such as 192.0.2.0/24, or an address")
}

impl Cli {
    /// Exits on wrong usage.
    pub(crate) fn from_arguments() -> Self {
        let cli = Self::parse();
        if let Command::Show { topic, prefix, offline } = cli.command
            && !matches!(topic, Topic::Routes)
            && (prefix.is_some() || offline)
        {
            let words = "only `show routes` takes a prefix or --offline";
            Self::command().error(ErrorKind::ArgumentConflict, words).exit();
        }
        cli
    }
}
