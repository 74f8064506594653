//! The rows of the command table: what a command is called, what it takes, and what it may do.

use perdure_formats::number::parse_integer;

use crate::context::{Args, Context};
use crate::error::Result;

bitflags::bitflags! {
    /// The names are those that COMMAND shows.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// May need more memory, and so is refused at `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Works while the data set is loading.
        const LOADING = 1 << 7;
        /// Works on a replica whose data is stale.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        /// Is no write, and may still reach the log or a replica. COMMAND does not show it.
        const MAY_REPLICATE = 1 << 13;
        /// A call without keys is well formed.
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Works while a script keeps the server busy.
        const ALLOW_BUSY = 1 << 17;
    }
}

/// A command's family. It gives the ACL category, and the section of the reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Keyspace,
    String,
    Bitmap,
    HyperLogLog,
    List,
    Hash,
    Set,
    SortedSet,
    Geo,
    Stream,
    Connection,
    Transaction,
    PubSub,
    Scripting,
    Server,
}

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
        match self {
            Self::None => {}
            Self::Range { first, last, step } => {
                let end =
                    if last < 0 { (args.len() + 1).saturating_add_signed(last.into()) } else { last as usize + 1 };
                args.iter().take(end).skip(first.into()).step_by(step.into()).for_each(|key| visit(key));
            }
            Self::Counted { at, leading } => {
                let at = usize::from(at);
                let count = args.get(at).and_then(|count| parse_integer(count)).unwrap_or(0).max(0) as usize;
                let before = args.iter().take(if leading { at } else { 0 }).skip(1);
                before.chain(args.iter().skip(at + 1).take(count)).for_each(|key| visit(key));
            }
            Self::Found(find) => find(args).into_iter().filter_map(|index| args.get(index)).for_each(|key| visit(key)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case; `parent|child` for a subcommand.
    pub name: &'static str,
    /// The number of arguments with the name. Negative: at least that many.
    pub arity: i8,
    pub flags: Flags,
    pub keys: Keys,
    /// In the ACL category `@dangerous`, as all admin commands are.
    pub is_dangerous: bool,
    pub summary: &'static str,
}

impl Spec {
    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 { count >= arity } else { count == arity }
    }
}

/// A row of the table. `H` is the type of function that runs it.
pub struct Command<H: 'static> {
    pub spec: Spec,
    /// None if the command is only a name for its subcommands.
    pub handler: Option<H>,
    pub subcommands: &'static [Command<H>],
}

/// Runs a call whose arity was checked. It writes one reply, or returns an error having changed nothing.
pub type DataHandler = fn(&mut Context, Args) -> Result;

/// A command that needs nothing but the keyspace.
pub type DataCommand = Command<DataHandler>;

impl<H: Copy> Command<H> {
    pub const fn new(name: &'static str, arity: i8, handler: H, summary: &'static str) -> Self {
        let spec = Spec { name, arity, flags: Flags::empty(), keys: Keys::None, is_dangerous: false, summary };
        Self { spec, handler: Some(handler), subcommands: &[] }
    }

    pub const fn parent(name: &'static str, subcommands: &'static [Self], summary: &'static str) -> Self {
        let spec = Spec { name, arity: -2, flags: Flags::empty(), keys: Keys::None, is_dangerous: false, summary };
        Self { spec, handler: None, subcommands }
    }

    pub const fn subcommands(mut self, subcommands: &'static [Self]) -> Self {
        self.subcommands = subcommands;
        self
    }

    pub const fn flag(mut self, flags: Flags) -> Self {
        self.spec.flags = self.spec.flags.union(flags);
        self
    }

    /// Reads data.
    pub const fn reads(self) -> Self {
        self.flag(Flags::READONLY)
    }

    /// Changes data, and needs no more memory for it.
    pub const fn writes(self) -> Self {
        self.flag(Flags::WRITE)
    }

    /// Changes data, and may need more memory.
    pub const fn grows(self) -> Self {
        self.flag(Flags::WRITE.union(Flags::DENYOOM))
    }

    pub const fn fast(self) -> Self {
        self.flag(Flags::FAST)
    }

    pub const fn dangerous(mut self) -> Self {
        self.spec.is_dangerous = true;
        self
    }

    /// The first argument is the one key.
    pub const fn key(self) -> Self {
        self.keys(1, 1, 1)
    }

    pub const fn keys(self, first: u8, last: i8, step: u8) -> Self {
        self.keys_by(Keys::Range { first, last, step })
    }

    pub const fn keys_by(mut self, keys: Keys) -> Self {
        self.spec.keys = keys;
        self
    }
}
