//! Which arguments of a call are keys, and what the command does to each.

use perdure_formats::number::parse_integer;

use super::{Flags, Spec};
use crate::context::Args;

/// Which arguments are keys.
#[derive(Clone, Copy, Debug)]
pub enum Keys {
    None,
    /// A negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// The argument at this index says how many keys follow it. Any argument before it is a key if `leading`.
    Counted {
        at: u8,
        leading: bool,
    },
    /// A function finds their indexes.
    Found(fn(Args) -> Vec<usize>),
}

impl Keys {
    /// Visits the keys of a call, however malformed.
    #[inline]
    pub fn each<'a>(self, args: Args<'a>, mut visit: impl FnMut(&'a [u8])) {
        self.each_index(args, |index| visit(args[index]));
    }

    /// A call whose count of keys cannot be right has none: its command refuses it.
    #[inline]
    fn each_index(self, args: Args, visit: impl FnMut(usize)) {
        match self {
            Self::None => {}
            Self::Range { first, last, step } => {
                let end =
                    if last < 0 { (args.len() + 1).saturating_add_signed(last.into()) } else { last as usize + 1 };
                (first.into()..end.min(args.len())).step_by(step.into()).for_each(visit);
            }
            Self::Counted { at, leading } => {
                let at = usize::from(at);
                let count = args.get(at).and_then(|count| usize::try_from(parse_integer(count)?).ok());
                if let Some(count) = count.filter(|count| (1..args.len() - at).contains(count)) {
                    (1..if leading { at } else { 0 }).chain(at + 1..at + 1 + count).for_each(visit);
                }
            }
            Self::Found(find) => find(args).into_iter().filter(|&index| index < args.len()).for_each(visit),
        }
    }
}

bitflags::bitflags! {
    /// What a command does to a key, by the names that COMMAND shows. Rows use the combinations below.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        /// Shows or copies the key's data.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which cluster clients route as they do a key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl Access {
    /// Shows only facts about the value, such as its size, which a write's reply may give too.
    pub const INSPECTS: Self = Self::RO;
    pub const READS: Self = Self::RO.union(Self::ACCESS);
    pub const UPDATES: Self = Self::RW.union(Self::UPDATE);
    pub const INSERTS: Self = Self::RW.union(Self::INSERT);
    /// Deletes parts of the value.
    pub const DELETES: Self = Self::RW.union(Self::DELETE);
    /// Shows data and changes it.
    pub const EXCHANGES: Self = Self::UPDATES.union(Self::ACCESS);
    /// Shows data and deletes it.
    pub const TAKES: Self = Self::DELETES.union(Self::ACCESS);
    pub const OVERWRITES: Self = Self::OW.union(Self::UPDATE);
    /// Sets a key that does not exist.
    pub const CREATES: Self = Self::OW.union(Self::INSERT);
    /// Deletes the key.
    pub const REMOVES: Self = Self::RM.union(Self::DELETE);

    pub fn needs_read_permission(self) -> bool {
        self.contains(Self::ACCESS)
    }

    pub fn needs_write_permission(self) -> bool {
        self.intersects(Self::UPDATE | Self::INSERT | Self::DELETE)
    }
}

/// What a command does to each of its keys.
#[derive(Clone, Copy, Debug)]
pub enum KeyAccess {
    /// The most that its flags allow: it reads them, and unless it is read-only it changes them too.
    Assumed,
    All(Access),
    FirstAndRest(Access, Access),
    ByOptions(fn(Args) -> Access),
}

impl Spec {
    /// Visits the index of each key of a call, with what the call does to that key.
    pub fn each_key(&self, args: Args, mut visit: impl FnMut(usize, Access)) {
        let (mut access, rest) = match self.access {
            KeyAccess::ByOptions(decide) => (decide(args), decide(args)),
            _ => self.widest_access(),
        };
        self.keys.each_index(args, |index| visit(index, std::mem::replace(&mut access, rest)));
    }

    /// To the first key and to the others, whatever the options.
    pub(super) fn widest_access(&self) -> (Access, Access) {
        let access = match self.access {
            KeyAccess::FirstAndRest(first, rest) => return (first, rest),
            KeyAccess::All(access) => access,
            KeyAccess::Assumed if self.flags.contains(Flags::READONLY) => Access::READS,
            KeyAccess::Assumed => Access::EXCHANGES,
            KeyAccess::ByOptions(_) => Access::EXCHANGES | Access::VARIABLE_FLAGS,
        };
        (access, access)
    }
}
