//! The numbers of `<linux/netfilter/nf_tables.h>` that we use, grouped by the object they describe.

pub(super) const TABLE: &str = "savnet";
/// In each object that lives in a table, this attribute names it.
pub(super) const OWNING_TABLE: u16 = 1;
pub(super) const LIST_ENTRY: u16 = 1;
pub(super) const SUBSYSTEM: u16 = libc::NFNL_SUBSYS_NFTABLES as u16;

/// The three messages about one kind of object.
#[derive(Debug, Clone, Copy)]
pub(super) struct Messages(u16);

impl Messages {
    pub(super) const TABLE: Self = Self(0);
    pub(super) const CHAIN: Self = Self(3);
    pub(super) const RULE: Self = Self(6);
    pub(super) const SET: Self = Self(9);
    pub(super) const ELEMENTS: Self = Self(12);
    pub(super) const GENERATION: Self = Self(15);
    pub(super) const OBJECT: Self = Self(18);

    pub(super) fn add(self) -> u16 {
        SUBSYSTEM << 8 | self.0
    }

    pub(super) fn get(self) -> u16 {
        self.add() + 1
    }

    pub(super) fn delete(self) -> u16 {
        self.add() + 2
    }
}

pub(super) mod table {
    pub(crate) const FLAGS: u16 = 2;
    pub(crate) const HANDLE: u16 = 4;
}

pub(super) mod chain {
    pub(crate) const NAME: u16 = 3;
    pub(crate) const HOOK: u16 = 4;
    pub(crate) const POLICY: u16 = 5;
    pub(crate) const TYPE: u16 = 7;
    pub(crate) const HOOK_NUMBER: u16 = 1;
    pub(crate) const HOOK_PRIORITY: u16 = 2;
}

pub(super) mod rule {
    pub(crate) const CHAIN: u16 = 2;
    pub(crate) const EXPRESSIONS: u16 = 4;
    pub(crate) const EXPRESSION_NAME: u16 = 1;
    pub(crate) const EXPRESSION_DATA: u16 = 2;
}

pub(super) mod set {
    pub(crate) const NAME: u16 = 2;
    pub(crate) const FLAGS: u16 = 3;
    pub(crate) const KEY_TYPE: u16 = 4;
    pub(crate) const KEY_LEN: u16 = 5;
    pub(crate) const DATA_TYPE: u16 = 6;
    pub(crate) const DESCRIPTION: u16 = 9;
    pub(crate) const DESCRIPTION_SIZE: u16 = 1;
    pub(crate) const ID: u16 = 10;
    pub(crate) const LIFETIME: u16 = 11;
    pub(crate) const USER_DATA: u16 = 13;
    pub(crate) const OBJECT_TYPE: u16 = 15;

    pub(crate) const ANONYMOUS: u32 = 1;
    pub(crate) const CONSTANT: u32 = 2;
    pub(crate) const INTERVAL: u32 = 4;
    pub(crate) const MAP: u32 = 8;
    pub(crate) const TIMEOUT: u32 = 0x10;
    pub(crate) const DYNAMIC: u32 = 0x20;
    pub(crate) const OBJECTS: u32 = 0x40;
    pub(crate) const VERDICTS: u32 = 0xFFFF_FF00;

    // The kernel only stores these. They tell the `nft` command how to print a key.
    pub(crate) const IPV4_ADDRESS: u32 = 7;
    pub(crate) const IPV6_ADDRESS: u32 = 8;
    pub(crate) const INTERFACE_INDEX: u32 = 20;
    pub(crate) const INTERFACE_NAME: u32 = 41;
    /// Each part of a joined key takes this many bits of its type.
    pub(crate) const TYPE_BITS: u32 = 6;
}

pub(super) mod element {
    pub(crate) const LIST: u16 = 3;
    pub(crate) const KEY: u16 = 1;
    pub(crate) const DATA: u16 = 2;
    pub(crate) const FLAGS: u16 = 3;
    pub(crate) const EXPRESSION: u16 = 7;
    pub(crate) const OBJECT: u16 = 9;
    pub(crate) const INTERVAL_END: u32 = 1;
}

pub(super) mod data {
    pub(crate) const VALUE: u16 = 1;
    pub(crate) const VERDICT: u16 = 2;
    pub(crate) const VERDICT_CODE: u16 = 1;
    pub(crate) const VERDICT_CHAIN: u16 = 2;
}

pub(super) mod object {
    pub(crate) const NAME: u16 = 2;
    pub(crate) const TYPE: u16 = 3;
    pub(crate) const DATA: u16 = 4;
    pub(crate) const COUNTER: u32 = 1;
    pub(crate) const LIMIT: u32 = 4;
    pub(crate) const COUNTER_PACKETS: u16 = 2;
}

pub(super) const GENERATION_ID: u16 = 1;
