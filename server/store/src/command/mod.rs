//! The rows of the command table: what a command is called, what it takes, and what it may do.

mod behaviour;
mod description;
mod key_spec;
mod keys;

pub use behaviour::{IsSecret, Reach, Replay, ScriptBy, Traits, likely_key_index};
pub use description::Categories;
pub use key_spec::KeySpec;
pub use keys::{Access, KeyAccess, Keys};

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
        /// Implies ASKING, in a cluster.
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        /// Is no write, and may still reach the log or a replica. COMMAND does not show it.
        const MAY_REPLICATE = 1 << 14;
        /// A call without keys is well formed.
        const NO_MANDATORY_KEYS = 1 << 15;
        const NO_ASYNC_LOADING = 1 << 16;
        const NO_MULTI = 1 << 17;
        /// Works while a script keeps the server busy.
        const ALLOW_BUSY = 1 << 18;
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

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case; `parent|child` for a subcommand.
    pub name: &'static str,
    /// The number of arguments with the name. Negative: at least that many.
    pub arity: i8,
    pub flags: Flags,
    pub keys: Keys,
    pub access: KeyAccess,
    /// Empty where they follow from `keys`.
    pub key_specs: &'static [KeySpec],
    /// The ACL categories that it has in place of its group's.
    pub own_categories: Option<Categories>,
    /// In the ACL category `@dangerous`, as all admin commands are.
    pub is_dangerous: bool,
    pub traits: Traits,
    pub reach: Reach,
    pub script: Option<ScriptBy>,
    pub replay: Replay,
    pub is_secret: IsSecret,
    pub summary: &'static str,
}

impl Spec {
    const fn new(name: &'static str, arity: i8, summary: &'static str) -> Self {
        Self {
            name,
            arity,
            flags: Flags::empty(),
            keys: Keys::None,
            access: KeyAccess::Assumed,
            key_specs: &[],
            own_categories: None,
            is_dangerous: false,
            traits: Traits::empty(),
            reach: Reach::Nothing,
            script: None,
            replay: Replay::Refused,
            is_secret: |_, _| false,
            summary,
        }
    }

    #[inline]
    pub fn has(&self, traits: Traits) -> bool {
        self.traits.contains(traits)
    }

    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 { count >= arity } else { count == arity }
    }

    /// The arguments as MONITOR and SLOWLOG may show them.
    pub fn redact<'a>(&self, args: Args<'a>) -> Vec<&'a [u8]> {
        let shown = |(index, arg): (usize, &&'a [u8])| if (self.is_secret)(args, index) { b"(redacted)" } else { *arg };
        args.iter().enumerate().map(shown).collect()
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
        Self { spec: Spec::new(name, arity, summary), handler: Some(handler), subcommands: &[] }
    }

    pub const fn parent(name: &'static str, subcommands: &'static [Self], summary: &'static str) -> Self {
        let spec = Spec { own_categories: Some(Categories::empty()), ..Spec::new(name, -2, summary) };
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

    pub const fn traits(mut self, traits: Traits) -> Self {
        self.spec.traits = self.spec.traits.union(traits);
        self
    }

    pub const fn reach(mut self, reach: Reach) -> Self {
        self.spec.reach = reach;
        self
    }

    pub const fn script(mut self, by: ScriptBy) -> Self {
        self.spec.script = Some(by);
        self
    }

    pub const fn replay(mut self, replay: Replay) -> Self {
        self.spec.replay = replay;
        self
    }

    pub const fn secrets(mut self, is_secret: IsSecret) -> Self {
        self.spec.is_secret = is_secret;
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

    /// What it does to its keys, where that is less than [`KeyAccess::Assumed`].
    pub const fn access(self, access: Access) -> Self {
        self.access_by(KeyAccess::All(access))
    }

    /// What it does to its first key, and what to the others.
    pub const fn accesses(self, first: Access, rest: Access) -> Self {
        self.access_by(KeyAccess::FirstAndRest(first, rest))
    }

    pub const fn access_by(mut self, access: KeyAccess) -> Self {
        self.spec.access = access;
        self
    }

    /// Tells clients how to find the keys that [`Keys::Found`] finds.
    pub const fn key_specs(mut self, key_specs: &'static [KeySpec]) -> Self {
        self.spec.key_specs = key_specs;
        self
    }

    /// Puts it in these ACL categories in place of its group's.
    pub const fn categories(mut self, categories: Categories) -> Self {
        self.spec.own_categories = Some(categories);
        self
    }
}
