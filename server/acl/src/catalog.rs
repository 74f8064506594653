//! The command table as permissions see it, and what each call touches beside its keys.

use std::collections::HashMap;
use std::ops::Range;

use perdure_formats::number::parse_integer;
use perdure_store::command::{Categories, Group, Keys, Reach, Spec, Traits};
use perdure_store::commands::arguments::{is, keyword};
use perdure_store::context::Args;

/// Commands of Valkey that the table may lack. Rules can name them, to no effect, so that its ACL files load.
const FOREIGN: &str = "asking cluster clusterscan failover lolwut module pfdebug pfselftest psync readonly readwrite replconf \
                       replicaof role sentinel slaveof sync";

pub struct Catalog {
    rows: Vec<Row>,
    ids: HashMap<&'static [u8], usize>,
    database_count: usize,
}

pub struct Row {
    pub spec: Spec,
    pub categories: Categories,
    pub subcommands: Vec<usize>,
    /// It works on the connection's database.
    pub uses_database: bool,
}

impl Row {
    fn new(spec: Spec, group: Group) -> Self {
        let categories = spec.categories(group);
        let has_data = categories.intersects(Categories::KEYSPACE | Categories::READ | Categories::WRITE);
        let uses_database = !spec.has(Traits::OTHER_DATABASES) && (has_data || !matches!(spec.keys, Keys::None));
        Self { spec, categories, subcommands: Vec::new(), uses_database }
    }

    /// The indexes of the call's channels or channel patterns.
    pub fn channels(&self, args: Args) -> Range<usize> {
        match self.spec.reach {
            Reach::OneChannel => 1..args.len().min(2),
            Reach::Channels | Reach::ChannelPatterns => 1..args.len(),
            _ => 0..0,
        }
    }

    /// The first option of a SORT that can read any key at all.
    pub fn open_ended_option(&self, args: Args) -> Option<&'static str> {
        let mut rest = args.get(2..).filter(|_| self.spec.reach == Reach::SortPatterns)?;
        loop {
            let [option, value, ..] = rest else { return None };
            rest = match keyword(option).as_bytes() {
                b"BY" if value.contains(&b'*') => return Some("BY"),
                b"GET" => return Some("GET"),
                b"LIMIT" => rest.get(3..)?,
                b"BY" | b"STORE" => &rest[2..],
                _ => &rest[1..],
            };
        }
    }
}

impl Catalog {
    pub fn new(table: impl IntoIterator<Item = (Spec, Group)>, database_count: usize) -> Self {
        let mut rows: Vec<_> = table.into_iter().map(|(spec, group)| Row::new(spec, group)).collect();
        let ids: HashMap<_, _> = rows.iter().enumerate().map(|(id, row)| (row.spec.name.as_bytes(), id)).collect();
        for id in 0..rows.len() {
            if let Some(&parent) = rows[id].spec.name.split_once('|').and_then(|(parent, _)| ids.get(parent.as_bytes()))
            {
                rows[parent].subcommands.push(id);
            }
        }
        Self { rows, ids, database_count }
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The row with this name, which is in lower case.
    pub fn id(&self, name: &[u8]) -> Option<usize> {
        self.ids.get(name).copied()
    }

    /// Whether the name is that of a command or subcommand that only other servers have.
    pub fn is_foreign(&self, name: &[u8]) -> bool {
        let command = name.split(|&byte| byte == b'|').next().unwrap_or_default();
        self.id(command).is_none() && FOREIGN.split(' ').any(|foreign| foreign.as_bytes() == command)
    }

    /// The row that would run a call.
    pub fn resolve(&self, args: Args) -> Option<usize> {
        let id = self.id(&args.first()?.to_ascii_lowercase()).filter(|_| !args[0].contains(&b'|'))?;
        match args.get(1) {
            Some(first) if !self.rows[id].subcommands.is_empty() => {
                self.id(&[args[0], b"|", first].concat().to_ascii_lowercase())
            }
            _ => Some(id),
        }
    }

    pub fn database_count(&self) -> usize {
        self.database_count
    }

    /// The databases that a call names, after the index of each. None, if the command is going to refuse one of them.
    pub fn named_databases(&self, row: &Row, args: Args) -> Option<Vec<(usize, usize)>> {
        let indexes: Vec<_> = match row.spec.reach {
            Reach::Databases { from, count } => (from..from + count).collect(),
            Reach::CopyTargets => copy_targets(args)?,
            _ => Vec::new(),
        };
        let database = |index: usize| usize::try_from(parse_integer(args.get(index)?)?).ok();
        let named = |index| Some((index, database(index).filter(|&db| db < self.database_count)?));
        indexes.into_iter().map(named).collect()
    }
}

fn copy_targets(args: Args) -> Option<Vec<usize>> {
    let (mut targets, mut at) = (Vec::new(), 3);
    while let Some(option) = args.get(at) {
        if is(option, "db") {
            at += 1;
            targets.push(at);
        } else if !is(option, "replace") {
            return None;
        }
        at += 1;
    }
    Some(targets)
}
