//! The names, numbers and layouts that the daemon shares with `bpf/savnet.c`. The tests below read
//! that file, and fail if the two differ.
//!
//! Later releases read these maps back, so a change to a layout needs a new name for its map.

pub(super) const TC_PROGRAM: &str = "savnet_tc";
pub(super) const XDP_PROGRAM: &str = "savnet_xdp";

/// The names of the maps.
pub(super) mod map {
    pub(crate) const LINKS: &str = "savnet_links";
    pub(crate) const PORTS: &str = "savnet_ports";
    pub(crate) const CELLS: &str = "savnet_cells";
    pub(crate) const TALLIES: &str = "savnet_tallies";
    pub(crate) const SAMPLES: &str = "savnet_samples";
}

/// The number of slots in the table of links.
pub(super) const LINKS: usize = 65_536;
/// How many slots of that table are searched for one link.
pub(super) const PROBES: usize = 64;
/// The multiplier for Fibonacci hashing, which spreads runs of link indexes evenly.
pub(super) const LINK_HASH: u32 = 0x9E37_79B1;

/// The upper half of a trie's entry that holds the index of a node. A bitmap that happens to start
/// like this is put into a node.
pub(super) const INDIRECT: u64 = 0x9E37_79B9;
/// How many bits of an address one node of a trie decides.
pub(super) const STRIDE: u32 = 6;
pub(super) const NODE_CELLS: usize = 3;
/// Where a trie's root has the index of its table, and its number of buckets of shortcuts.
pub(super) const ROOT_TABLE_SHIFT: u32 = 8;
pub(super) const ROOT_BUCKETS_SHIFT: u32 = 40;

/// How many bits of an IPv6 address a shortcut skips.
pub(super) const SHORTCUT_DEPTH: u32 = 42;
pub(super) const SHORTCUT_HASH: u64 = 0x9E37_79B9_7F4A_7C15;
pub(super) const BUCKET_CELLS: usize = 8;

/// Where the fields of `struct port` start, in 64-bit words. A port is the entry of one filtered interface.
pub(super) mod word {
    pub(crate) const PERMITTED: usize = 0;
    pub(crate) const URPF_EXEMPT: usize = 2;
    pub(crate) const MODE: usize = 4;
    pub(crate) const LIMIT_INTERVAL: usize = 5;
    pub(crate) const NAME: usize = 6;
    /// What earlier programs counted, in the order of `savnet_tallies`.
    pub(crate) const CARRIED: usize = 11;
    pub(crate) const ROUTING: usize = 17;
    pub(crate) const LOCAL: usize = 19;
}

pub(super) const PORT_WORDS: usize = 24;

/// The bits of a port's mode.
pub(super) mod mode {
    pub(crate) const DROPS: u64 = 1;
    pub(crate) const URPF_LOOSE: u64 = 2;
    pub(crate) const URPF_STRICT: u64 = 4;
    pub(crate) const ETHERNET: u64 = 8;
    pub(crate) const BLOCKLIST: u64 = 16;
    pub(crate) const SHARES_SEGMENT: u64 = 32;
}

/// The bits of a port's routing.
pub(super) mod routing {
    pub(crate) const COUNTS_LOOSE: u64 = 1;
    pub(crate) const COUNTS_STRICT: u64 = 2;
    pub(crate) const BY_POLICY: u64 = 4;
    pub(crate) const BY_INPUT: u64 = 8;
    pub(crate) const MULTIPATH: u64 = 16;
    pub(crate) const LISTS_LOCAL: u64 = 32;
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use savnet_rules::Sample;

    use super::*;

    /// The names and numbers of `savnet.c`, in order, without its comments.
    fn tokens(source: &str) -> Vec<&str> {
        let code =
            source.split("/*").map(|part| part.split_once("*/").map_or(part, |(_, code)| code));
        let is_separator = |c: char| !c.is_ascii_alphanumeric() && c != '_';
        code.flat_map(|code| code.split(is_separator)).filter(|token| !token.is_empty()).collect()
    }

    const SOURCE: &str = include_str!("../../bpf/savnet.c");

    /// The number that follows the first use of a name, which is its `#define` or its place in an `enum`.
    fn constant(name: &str) -> u64 {
        let tokens = tokens(SOURCE);
        let definition = tokens.windows(2).find(|pair| pair[0] == name);
        let value = definition.unwrap_or_else(|| panic!("savnet.c has no {name}"))[1];
        let value = value.trim_end_matches(['U', 'L']);
        let number = match value.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            None => value.parse(),
        };
        number.unwrap_or_else(|_| panic!("{name} is not a plain number in savnet.c"))
    }

    #[test]
    fn the_c_program_has_the_same_constants() {
        for (name, in_rust) in [
            ("SAMPLE_RATE", Sample::RATE.into()),
            ("SAMPLE_BURST", Sample::BURST.into()),
            ("SAMPLE_LIFETIME_SECONDS", Sample::LIFETIME.as_secs()),
            ("LINKS", LINKS as u64),
            ("PROBES", PROBES as u64),
            ("LINK_HASH", LINK_HASH.into()),
            ("INDIRECT", INDIRECT),
            ("STRIDE", STRIDE.into()),
            ("NODE_CELLS", NODE_CELLS as u64),
            ("ROOT_TABLE_SHIFT", ROOT_TABLE_SHIFT.into()),
            ("ROOT_BUCKETS_SHIFT", ROOT_BUCKETS_SHIFT.into()),
            ("SHORTCUT_DEPTH", SHORTCUT_DEPTH.into()),
            ("SHORTCUT_HASH", SHORTCUT_HASH),
            ("BUCKET_CELLS", BUCKET_CELLS as u64),
            ("DROPS", mode::DROPS),
            ("URPF_LOOSE", mode::URPF_LOOSE),
            ("URPF_STRICT", mode::URPF_STRICT),
            ("ETHERNET", mode::ETHERNET),
            ("BLOCKLIST", mode::BLOCKLIST),
            ("SHARES_SEGMENT", mode::SHARES_SEGMENT),
            ("COUNTS_LOOSE", routing::COUNTS_LOOSE),
            ("COUNTS_STRICT", routing::COUNTS_STRICT),
            ("BY_POLICY", routing::BY_POLICY),
            ("BY_INPUT", routing::BY_INPUT),
            ("MULTIPATH", routing::MULTIPATH),
            ("LISTS_LOCAL", routing::LISTS_LOCAL),
        ] {
            assert_eq!(constant(name), in_rust, "{name}");
        }
    }

    #[test]
    fn the_c_program_has_the_same_layout_of_a_port() {
        let (_, from_struct) = SOURCE.split_once("struct port {").unwrap();
        let (fields, _) = from_struct.split_once("};").unwrap();
        // Every field is a `u64`, or an array of them.
        let mut offsets = BTreeMap::new();
        let mut words = 0;
        for token in tokens(fields).into_iter().filter(|&token| token != "u64") {
            if let Ok(array_len) = token.parse::<usize>() {
                words += array_len - 1;
            } else {
                offsets.insert(token, words);
                words += 1;
            }
        }

        assert_eq!(words, PORT_WORDS);
        for (field, in_rust) in [
            ("permitted", word::PERMITTED),
            ("urpf_exempt", word::URPF_EXEMPT),
            ("mode", word::MODE),
            ("limit_interval", word::LIMIT_INTERVAL),
            ("name", word::NAME),
            ("carried", word::CARRIED),
            ("routing", word::ROUTING),
            ("local", word::LOCAL),
        ] {
            assert_eq!(offsets[field], in_rust, "{field}");
        }
    }
}
