//! OpenBGPD, which runs as three processes.

use std::path::PathBuf;

use savnet_lab::{Namespace, Process};
use tempfile::TempDir;

use crate::measure::poll;

pub(crate) struct OpenBgpd {
    parent: Process,
    namespace: Namespace,
    directory: TempDir,
}

impl OpenBgpd {
    pub(crate) fn start(config: &str, namespace: &Namespace) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (file, socket) = (directory.path().join("bgpd.conf"), directory.path().join("socket"));
        std::fs::write(&file, format!("socket {socket:?}\n{config}")).unwrap();
        // Its children confine themselves to this directory, which the package's unit would make.
        std::fs::create_dir_all("/run/openbgpd").unwrap();
        let mut command = namespace.command("/usr/sbin/bgpd");
        command.arg("-d").arg("-f").arg(file);
        let mut parent = Process::spawn(command, &directory.path().join("log")).unwrap();
        poll(std::time::Duration::from_millis(10), || {
            parent.ensure_running().unwrap();
            socket.exists()
        });
        Self { parent, namespace: namespace.clone(), directory }
    }

    pub(crate) fn routes_from(&self, peer: &str) -> u64 {
        let mut command = self.namespace.command("/usr/sbin/bgpctl");
        command.arg("-s").arg(self.directory.path().join("socket"));
        let output = command.args(["-j", "show", "neighbor", peer]).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        report["neighbors"][0]["stats"]["prefixes"]["received"].as_u64().unwrap_or(0)
    }

    /// The sum of its processes' peaks.
    pub(crate) fn memory(&self) -> u64 {
        let (id, process) = (self.parent.id(), |id: &str| PathBuf::from("/proc").join(id));
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        let peak = |child: &str| {
            let status = std::fs::read_to_string(process(child).join("status")).unwrap();
            let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
            line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
        };
        self.parent.memory("VmHWM").unwrap() + children.split_whitespace().map(peak).sum::<u64>()
    }
}
