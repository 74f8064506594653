//! What follows from a row: its ACL categories, and its entry in COMMAND INFO.

use perdure_formats::resp::ReplyBuffer;

use super::{Flags, Group, KeySpec, Spec};

bitflags::bitflags! {
    /// The ACL categories, in the order of ACL CAT.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The category with this name, in any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::all().iter_names().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, found)| found)
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}

impl Group {
    /// As COMMAND DOCS gives it.
    pub fn name(self) -> &'static str {
        self.name_and_category().0
    }

    fn name_and_category(self) -> (&'static str, Categories) {
        match self {
            Self::Keyspace => ("generic", Categories::KEYSPACE),
            Self::String => ("string", Categories::STRING),
            Self::Bitmap => ("bitmap", Categories::BITMAP),
            Self::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Self::List => ("list", Categories::LIST),
            Self::Hash => ("hash", Categories::HASH),
            Self::Set => ("set", Categories::SET),
            Self::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Self::Geo => ("geo", Categories::GEO),
            Self::Stream => ("stream", Categories::STREAM),
            Self::Connection => ("connection", Categories::CONNECTION),
            Self::Transaction => ("transactions", Categories::TRANSACTION),
            Self::PubSub => ("pubsub", Categories::PUBSUB),
            Self::Scripting => ("scripting", Categories::SCRIPTING),
            Self::Server => ("server", Categories::empty()),
        }
    }
}

impl Spec {
    pub fn categories(&self, group: Group) -> Categories {
        let has = |flag| self.flags.contains(flag);
        let by_flag = [
            (Categories::WRITE, has(Flags::WRITE)),
            // Being allowed to read must not be enough to run a script.
            (Categories::READ, has(Flags::READONLY) && group != Group::Scripting),
            (Categories::ADMIN, has(Flags::ADMIN)),
            (Categories::FAST, has(Flags::FAST)),
            (Categories::SLOW, !has(Flags::FAST)),
            (Categories::BLOCKING, has(Flags::BLOCKING)),
            (Categories::DANGEROUS, has(Flags::ADMIN) || self.is_dangerous),
        ];
        let by_flag = by_flag.into_iter().filter_map(|(category, applies)| applies.then_some(category));
        by_flag.chain([self.own_categories.unwrap_or(group.name_and_category().1)]).collect()
    }

    /// Writes the row's entry in COMMAND INFO. The caller goes on with the entries of its `subcommands`.
    pub fn describe(&self, group: Group, subcommands: usize, reply: &mut ReplyBuffer) {
        let key_specs = self.all_key_specs();
        let fixed: Vec<_> = key_specs.iter().filter_map(KeySpec::fixed_positions).collect();
        let flags = self.flag_names(fixed.len() < key_specs.len());
        let categories = self.categories(group);
        reply.array(10);
        reply.bulk(self.name.as_bytes());
        reply.integer(self.arity.into());
        reply.set(flags.len());
        flags.iter().for_each(|flag| reply.simple(flag));
        let positions = fixed.into_iter().reduce(|[first, ..], [_, last, step]| [first, last, step]);
        positions.unwrap_or_default().into_iter().for_each(|position| reply.integer(position));
        reply.set(categories.iter().count());
        categories.names().for_each(|category| reply.simple(&format!("@{category}")));
        // Tips, which tell a client how to spread a call over a cluster.
        reply.set(0);
        reply.set(key_specs.len());
        key_specs.iter().for_each(|key_spec| key_spec.write(reply));
        if subcommands == 0 { reply.set(0) } else { reply.array(subcommands) }
    }

    fn flag_names(&self, are_keys_movable: bool) -> Vec<String> {
        let name = |(name, flag): (&str, Flags)| {
            if flag == Flags::SKIP_SLOWLOG { "skip_commandlog".into() } else { name.to_ascii_lowercase() }
        };
        let names = (self.flags - Flags::MAY_REPLICATE).iter_names().map(name);
        names.chain(are_keys_movable.then(|| "movablekeys".into())).collect()
    }
}
