//! `savnet plan` on the JINX table, beside `bgpdump -m` merely printing it.

use std::process::Command;

use proto_tests::{savnet, uncompressed};
use serde_json::Value;

use crate::measure::{Cost, header, in_turn, row};

const CONFIG: &str = r#"
asn = 64500
router_id = "192.0.2.1"
routes = { files = ["table"] }
rpki = { files = ["rpki"] }
interface = [
  { name = "up", role = "provider", neighbor_as = [30844] },
  { name = "ix", role = "peer", neighbor_as = [3741, 6083, 6968, 10474, 33764, 36910, 37105], method = "bicone" },
]
"#;

/// The table of peers, and every tenth record after it.
fn tenth_of_table(mut mrt: &[u8]) -> Vec<u8> {
    let records = std::iter::from_fn(|| {
        let len = 12 + u32::from_be_bytes(*mrt.get(8..)?.first_chunk()?) as usize;
        mrt.split_off(..len)
    });
    records.step_by(10).flatten().copied().collect()
}

fn tenth_of_roas(json: &[u8]) -> Vec<u8> {
    let mut export: Value = serde_json::from_slice(json).unwrap();
    let roas: Value = export["roas"].as_array().unwrap().iter().step_by(10).cloned().collect();
    serde_json::to_vec(&serde_json::json!({ "roas": roas, "aspas": export["aspas"].take() }))
        .unwrap()
}

pub(crate) fn run() {
    header(&["Input", "`savnet plan`", "`bgpdump -m`"]);
    let whole = ["mrt/routeviews-jinx-20140530.bz2", "rpki/rpki-client-20250720T093135Z.json.bz2"]
        .map(uncompressed);
    for (size, [table, rpki]) in
        [("A tenth", [tenth_of_table(&whole[0]), tenth_of_roas(&whole[1])]), ("Whole", whole)]
    {
        let directory = tempfile::tempdir().unwrap();
        for (name, content) in
            [("table", &table[..]), ("rpki", &rpki), ("savnet.toml", CONFIG.as_bytes())]
        {
            std::fs::write(directory.path().join(name), content).unwrap();
        }
        let savnet = savnet();
        let commands = [
            &[savnet.to_str().unwrap(), "plan", "--config", "savnet.toml"][..],
            &["bgpdump", "-m", "table"],
        ];
        let runs = in_turn(5, &commands, |command| {
            let mut time = Command::new("time");
            time.current_dir(&directory);
            Cost::of(time, command)
        });
        row([size.to_owned()].into_iter().chain(runs.into_iter().map(Cost::summary)));
    }
}
