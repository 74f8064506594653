//! One set of permissions: commands, keys, channels and databases.

use std::collections::BTreeSet;

use perdure_store::command::{Access, Flags, Reach};
use perdure_store::context::Args;
use perdure_store::glob;

use crate::catalog::{Catalog, Row};
use crate::command_rules::CommandRules;
use crate::denial::Reason;
use crate::rule::{Fault, has_separator};

/// For keys, channels and databases, None stands for all.
#[derive(Clone)]
pub struct Selector {
    commands: CommandRules,
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
    databases: Option<BTreeSet<usize>>,
}

#[derive(Clone)]
struct KeyPattern {
    glob: Vec<u8>,
    may_read: bool,
    may_write: bool,
}

/// What rules are read against.
pub struct Setting {
    pub catalog: Catalog,
    /// `acl-pubsub-default allchannels`
    pub grants_all_channels: bool,
}

/// Why a selector refuses a call, and the index of the argument at fault. The greater has come nearer to being allowed.
pub type Refusal = (Reason, usize);

impl Selector {
    pub fn new(setting: &Setting) -> Self {
        Self {
            commands: CommandRules::all_or_none(false, &setting.catalog),
            keys: Some(Vec::new()),
            channels: (!setting.grants_all_channels).then(Vec::new),
            databases: None,
        }
    }

    pub fn unrestricted(catalog: &Catalog) -> Self {
        Self { commands: CommandRules::all_or_none(true, catalog), keys: None, channels: None, databases: None }
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.databases.is_none() && self.commands.allows_all()
    }

    pub fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), Fault> {
        match rule.to_ascii_lowercase().as_slice() {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"alldbs" => self.databases = None,
            b"resetdbs" => self.databases = Some(BTreeSet::new()),
            b"allcommands" => self.commands = CommandRules::all_or_none(true, catalog),
            b"nocommands" => self.commands = CommandRules::all_or_none(false, catalog),
            [b'd', b'b', b'=', list @ ..] => {
                self.databases = Some(list.split(|&byte| byte == b',').map(parse_database).collect::<Result<_, _>>()?);
            }
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            lowered @ [b'+' | b'-', ..] => self.commands.apply(lowered, catalog)?,
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let patterns = self.keys.as_mut().ok_or(Fault::AfterAllKeys)?;
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let (may_read, may_write) = match parts.next().unwrap_or_default().to_ascii_uppercase().as_slice() {
            b"" | b"%RW" | b"%WR" => (true, true),
            b"%R" => (true, false),
            b"%W" => (false, true),
            _ => return Err(Fault::Syntax),
        };
        let glob = parts.next().unwrap_or_default();
        if has_separator(glob) {
            return Err(Fault::Syntax);
        }
        match patterns.iter_mut().find(|pattern| pattern.glob == glob) {
            Some(old) => (old.may_read, old.may_write) = (old.may_read || may_read, old.may_write || may_write),
            None => patterns.push(KeyPattern { glob: glob.to_vec(), may_read, may_write }),
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, glob: &[u8]) -> Result<(), Fault> {
        let patterns = self.channels.as_mut().ok_or(Fault::AfterAllChannels)?;
        if has_separator(glob) {
            return Err(Fault::Syntax);
        }
        if !patterns.iter().any(|pattern| pattern == glob) {
            patterns.push(glob.to_vec());
        }
        Ok(())
    }

    pub fn check(&self, catalog: &Catalog, id: usize, args: Args, db: usize) -> Result<(), Refusal> {
        let row = &catalog.rows()[id];
        if let Some(index) = self.refused_database(catalog, row, args, db) {
            return Err((Reason::Database, index));
        }
        if !self.commands.allows(id, args) && !row.spec.flags.contains(Flags::NO_AUTH) {
            return Err((Reason::Command, 0));
        }
        if let Some(index) = self.refused_key(row, args) {
            return Err((Reason::Key, index));
        }
        let are_patterns = row.spec.reach == Reach::ChannelPatterns;
        if let Some(index) = row.channels(args).find(|&index| !self.allows_channel(args[index], are_patterns)) {
            return Err((Reason::Channel, index));
        }
        match row.open_ended_option(args) {
            Some(option) if !self.may_read_every_key() => Err((Reason::SortOption(option), 0)),
            _ => Ok(()),
        }
    }

    /// The index is 0 for a database that no argument names.
    fn refused_database(&self, catalog: &Catalog, row: &Row, args: Args, db: usize) -> Option<usize> {
        let allowed = self.databases.as_ref()?;
        if row.spec.reach == Reach::AllDatabases {
            return (0..catalog.database_count()).any(|db| !allowed.contains(&db)).then_some(0);
        }
        let named = catalog.named_databases(row, args).into_iter().flatten();
        named.chain(row.uses_database.then_some((0, db))).find(|(_, db)| !allowed.contains(db)).map(|(index, _)| index)
    }

    fn refused_key(&self, row: &Row, args: Args) -> Option<usize> {
        let (patterns, mut refused) = (self.keys.as_ref()?, None);
        row.spec.each_key(args, |index, access| {
            if refused.is_none() && !patterns.iter().any(|pattern| pattern.allows(args[index], access)) {
                refused = Some(index);
            }
        });
        refused
    }

    fn may_read_every_key(&self) -> bool {
        self.keys
            .as_ref()
            .is_none_or(|patterns| patterns.iter().any(|pattern| pattern.may_read && pattern.glob == b"*"))
    }

    /// A pattern to subscribe to must be, letter for letter, one that was granted.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let allows = |granted: &Vec<u8>| if is_pattern { granted == channel } else { glob::matches(granted, channel) };
        self.channels.as_ref().is_none_or(|granted| granted.iter().any(allows))
    }

    /// The rules that make this selector from a new one, whatever `acl-pubsub-default` is.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let reset_channels = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        let databases = match &self.databases {
            None => Vec::new(),
            Some(databases) if databases.is_empty() => vec![b"resetdbs".to_vec()],
            Some(_) => vec![self.database_word()],
        };
        [self.key_words(), reset_channels, self.channel_words(), databases, self.commands.words()].concat()
    }

    /// As ACL GETUSER shows it.
    pub fn fields(&self) -> [(&'static str, Vec<u8>); 4] {
        [
            ("commands", self.commands.words().join(&b' ')),
            ("keys", self.key_words().join(&b' ')),
            ("channels", self.channel_words().join(&b' ')),
            ("databases", self.database_word()),
        ]
    }

    fn key_words(&self) -> Vec<Vec<u8>> {
        let Some(patterns) = &self.keys else { return vec![b"~*".to_vec()] };
        let mut words: Vec<_> = patterns.iter().map(KeyPattern::word).collect();
        // Read back, a plain `~*` stands for all keys, and no pattern may follow that.
        words.iter_mut().rev().skip(1).filter(|word| *word == b"~*").for_each(|word| *word = b"%RW~*".to_vec());
        words
    }

    fn channel_words(&self) -> Vec<Vec<u8>> {
        let word = |glob: &Vec<u8>| [b"&", &glob[..]].concat();
        self.channels.as_ref().map_or(vec![b"&*".to_vec()], |patterns| patterns.iter().map(word).collect())
    }

    fn database_word(&self) -> Vec<u8> {
        match &self.databases {
            None => b"alldbs".to_vec(),
            Some(databases) if databases.is_empty() => Vec::new(),
            Some(databases) => {
                format!("db={}", Vec::from_iter(databases.iter().map(usize::to_string)).join(",")).into()
            }
        }
    }
}

impl KeyPattern {
    fn allows(&self, key: &[u8], access: Access) -> bool {
        (self.may_read || !access.needs_read_permission())
            && (self.may_write || !access.needs_write_permission())
            && glob::matches(&self.glob, key)
    }

    fn word(&self) -> Vec<u8> {
        let prefix = match (self.may_read, self.may_write) {
            (true, true) => "~",
            (true, false) => "%R~",
            (false, _) => "%W~",
        };
        [prefix.as_bytes(), &self.glob].concat()
    }
}

fn parse_database(text: &[u8]) -> Result<usize, Fault> {
    let number: i64 = str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Fault::Syntax)?;
    i32::try_from(number).ok().and_then(|number| usize::try_from(number).ok()).ok_or(Fault::DatabaseOutOfRange)
}
