//! StayRTR, serving what a test tells it to.

use std::path::Path;

use savnet_lab::{Namespace, Process};
use serde_json::json;
use tempfile::TempDir;

/// Replaces a file in one step, as validators do.
pub fn replace_file(path: &Path, text: &str) {
    let new = path.with_extension("new");
    std::fs::write(&new, text).unwrap();
    std::fs::rename(&new, path).unwrap();
}

#[derive(Debug)]
pub struct Cache {
    namespace: Namespace,
    flags: Vec<String>,
    process: Option<Process>,
    directory: TempDir,
}

impl Cache {
    pub const ADDRESS: &str = "127.0.0.1:3323";

    pub fn start(
        namespace: &Namespace,
        roas: &[(&str, u32)],
        aspas: &[(u32, &[u32])],
        flags: &[&str],
    ) -> Self {
        let mut cache = Self {
            namespace: namespace.clone(),
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            process: None,
            directory: tempfile::tempdir().unwrap(),
        };
        cache.serve(roas, aspas);
        cache.resume();
        cache
    }

    /// Each ROA is a prefix and an AS, and each ASPA a customer and its providers.
    pub fn serve(&mut self, roas: &[(&str, u32)], aspas: &[(u32, &[u32])]) {
        let length = |prefix: &str| prefix.parse::<ipnet::IpNet>().unwrap().prefix_len();
        let roas: Vec<_> = roas
            .iter()
            .map(|(prefix, asn)| json!({"prefix": prefix, "maxLength": length(prefix), "asn": asn}))
            .collect();
        let aspas: Vec<_> = aspas
            .iter()
            .map(|(customer, providers)| json!({"customer_asid": customer, "providers": providers}))
            .collect();
        let export = json!({
            "metadata": {},
            "roas": roas,
            "provider_authorizations": {"ipv4": aspas, "ipv6": aspas},
        });
        replace_file(&self.directory.path().join("rpki.json"), &export.to_string());
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn resume(&mut self) {
        let mut command = self.namespace.command("stayrtr");
        command.args(["-bind", Self::ADDRESS, "-metrics.addr", ""]);
        command.args(["-checktime=false", "-refresh", "1"]);
        command.args(&self.flags);
        command.arg("-cache").arg(self.directory.path().join("rpki.json"));
        let log = self.directory.path().join("stayrtr.log");
        self.process = Some(Process::spawn(command, &log).unwrap());
    }
}
