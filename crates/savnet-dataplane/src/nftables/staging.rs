//! The sets that an update fills before it points any rule at them.

use savnet_codec::Afi;

use super::lists::Content;
use super::names::Names;

/// A set that must be made before the program can run.
#[derive(Debug)]
pub(super) struct NewSet {
    pub(super) name: String,
    pub(super) afi: Afi,
    pub(super) content: Content,
}

impl NewSet {
    pub(super) fn is_map(&self) -> bool {
        matches!(self.content, Content::Chains(_) | Content::BlockChains(_))
    }
}

/// Hands out names, and notes the sets to make.
#[derive(Debug)]
pub(super) struct Staging<'a> {
    /// The last serial number that a name got.
    pub(super) serial: &'a mut u64,
    pub(super) sets: Vec<NewSet>,
}

impl Staging<'_> {
    pub(super) fn name(&mut self, names: &Names, kind: &str, afi: Afi) -> String {
        *self.serial += 1;
        names.numbered(kind, afi, *self.serial)
    }

    pub(super) fn set(&mut self, names: &Names, kind: &str, afi: Afi, content: Content) -> String {
        let name = self.name(names, kind, afi);
        self.sets.push(NewSet { name: name.clone(), afi, content });
        name
    }
}
