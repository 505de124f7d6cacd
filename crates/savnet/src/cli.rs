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
#[command(name = "savnet", version)]
#[command(after_help = "Exit status: 0 on success, 1 on failure, 2 on wrong usage.")]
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
    /// The daemon's control socket; overrides `control_socket` in the configuration
    #[arg(long, global = true, value_name = "PATH")]
    pub(crate) control_socket: Option<PathBuf>,
    /// Print the result as JSON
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
    /// Validate the configuration, and warn about host settings that interfere with it
    Check,
    /// Show the state of the running daemon
    Show {
        /// What to show
        #[arg(value_enum)]
        topic: Topic,
        /// With `routes`: list the routes that cover this prefix or address, or lie inside it
        #[arg(value_parser = prefix_or_address)]
        prefix: Option<IpNet>,
        /// With `routes`: read the configured route files instead of asking the daemon
        #[arg(long)]
        offline: bool,
    },
    /// Explain why a source address is permitted or denied on an interface
    Explain {
        /// The interface on which the packet arrives
        interface: InterfaceName,
        /// The packet's source address
        address: IpAddr,
        /// Use the configuration and its data files instead of asking the daemon
        #[arg(long)]
        offline: bool,
    },
    /// Compute the lists from the configuration and its data files, without a daemon
    Plan,
    /// Print the lists in the configuration format of another router or firewall
    Export {
        /// The output format
        #[arg(long, short, ignore_case = true)]
        format: export::Format,
        /// Compute the lists as `plan` does, instead of asking the daemon
        #[arg(long)]
        offline: bool,
    },
    /// Make the daemon reload its configuration file
    Reload,
    /// Remove savnet's rules from the kernel; a running daemon restores them at the next reload
    Flush,
    /// Apply the changes that the safety rules are holding back; lists may then deny more
    Accept,
    /// Print a starter configuration for this host, which counts packets and drops none
    Init {
        /// Your AS number
        #[arg(long)]
        asn: Option<Asn>,
    },
    /// Write the manual pages and the shell completions to DIR
    #[command(hide = true)]
    Generate { dir: PathBuf },
    /// Build a test network, send packets through it, and compare savnet with uRPF
    Lab(LabOptions),
}

#[derive(Debug, Args)]
pub(crate) struct LabOptions {
    /// A directory with a lab.toml, or a built-in example such as figure-1
    pub(crate) dir: PathBuf,
    /// Show every row, not only those on which the methods differ or savnet is wrong
    #[arg(long)]
    pub(crate) all: bool,
    /// Keep the network running until Ctrl-C, so that you can explore it
    #[arg(long)]
    pub(crate) keep: bool,
    /// Run the daemons on loopback instead of in namespaces; verdicts are computed, not measured
    #[arg(long)]
    pub(crate) loopback: bool,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Topic {
    /// Problems and warnings, and the state of each source and interface
    Status,
    /// The BGP sessions
    Peers,
    /// The selected SPAs (source prefix advertisements)
    Spa,
    /// Each interface's allowlist or blocklist
    Rules,
    /// The packet counters, and the most often denied source addresses
    Drops,
    /// The routes from the route feeds, by neighbour and address family
    Routes,
}

fn prefix_or_address(text: &str) -> Result<IpNet, &'static str> {
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    prefix
        .map(|prefix| prefix.trunc())
        .map_err(|_| "write a prefix such as 192.0.2.0/24, or an address")
}

impl Cli {
    /// Parses the process's arguments, and exits on wrong usage.
    pub(crate) fn from_arguments() -> Self {
        let cli = Self::parse();
        if let Command::Show { topic, prefix, offline } = cli.command
            && !matches!(topic, Topic::Routes)
            && (prefix.is_some() || offline)
        {
            let message = "only `show routes` takes a prefix or --offline";
            Self::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
        cli
    }
}
