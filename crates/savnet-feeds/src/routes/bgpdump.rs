//! The output of `bgpdump -m`.
//!
//! A line has a kind, a time, an action, a peer, its AS, a prefix, perhaps a path identifier, and the
//! AS path. The fields after the path do not matter.

use std::io;

use savnet_codec::UnicastRoute;

use super::file_tables::FileTables;
use super::text_fields::{as_path, value};
use crate::error::{invalid, quoted};

/// For an announcement, returns how many fields follow its path.
pub(super) fn read_line(line: &str, tables: &mut FileTables) -> io::Result<Option<usize>> {
    let separator = line.chars().find(|c| "|;\t".contains(*c)).unwrap_or('|');
    let mut fields = line.split(separator).map(|field| field.trim().trim_matches('"'));

    let kind = fields.next().unwrap_or_default().to_ascii_uppercase();
    if !kind.starts_with("TABLE_DUMP") && !kind.starts_with("BGP4MP") {
        return Err(invalid(format!(
            "{} is not a line of `bgpdump -m`; the file must be that, MRT, FRR's \
             `show bgp all json` or BIRD's `show route all`",
            quoted(line)
        )));
    }
    if let Some(time) = fields.next().and_then(|time| time.parse().ok()) {
        tables.note_time(time);
    }
    let action = value::<String>(fields.next(), "B, A, W or STATE")?.to_ascii_uppercase();
    let peer = value(fields.next(), "a peer's address")?;
    let asn = value(fields.next(), "an AS number")?;
    if action == "STATE" {
        let old = value(fields.next(), "a state")?;
        let new = value(fields.next(), "a state")?;
        tables.change_state(peer, asn, old, new);
        return Ok(None);
    }

    let prefix = value(fields.next(), "a prefix")?;
    let path_id =
        if kind.ends_with("_AP") { value(fields.next(), "a path identifier")? } else { 0 };
    let route = UnicastRoute { prefix, path_id };
    let rib = tables.rib(peer, asn)?;
    // The collector itself sent this route.
    if kind.contains("LOCAL") {
        return Ok(None);
    }
    match action.as_str() {
        "W" => {
            tables.routes.withdraw(rib, [route]);
            Ok(None)
        }
        "A" | "B" => {
            let path = as_path(&value::<String>(fields.next(), "an AS path")?)?;
            tables.announce(rib, &path, route)?;
            Ok(Some(fields.count()))
        }
        _ => Err(invalid(format!("{} is not B, A, W or STATE", quoted(&action)))),
    }
}
