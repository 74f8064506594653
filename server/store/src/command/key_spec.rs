//! Key specifications: how COMMAND tells a client to find the keys of a call without asking.

use perdure_formats::resp::ReplyBuffer;

use super::{Access, Keys, Spec};

/// One run of keys.
#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    access: Access,
    begin: Begin,
    find: Find,
}

#[derive(Clone, Copy, Debug)]
enum Begin {
    Index(u8),
    /// After a keyword, which is sought from this index, backwards if it is negative.
    Keyword(&'static str, i8),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
enum Find {
    /// `last` counts from the beginning of the run, or back from the end of the call. A `limit` of 2 takes half.
    Range {
        last: i8,
        step: u8,
        limit: u8,
    },
    /// The run begins with the number of its keys.
    Counted {
        step: u8,
    },
    Unknown,
}

impl KeySpec {
    /// Of SPUBLISH.
    pub const SHARD_CHANNEL: &[Self] = &[Self::at(1, Access::NOT_KEY)];
    /// Of SSUBSCRIBE and SUNSUBSCRIBE.
    pub const SHARD_CHANNELS: &[Self] = &[Self::at(1, Access::NOT_KEY).to_the_end()];

    pub const fn at(index: u8, access: Access) -> Self {
        Self { access, begin: Begin::Index(index), find: Find::Range { last: 0, step: 1, limit: 0 } }
    }

    /// The key after a keyword, which is sought from the index `from`.
    pub const fn after(keyword: &'static str, from: i8, access: Access) -> Self {
        Self { begin: Begin::Keyword(keyword, from), ..Self::at(0, access) }
    }

    /// As many keys as the argument at this index says.
    pub const fn counted(index: u8, step: u8, access: Access) -> Self {
        Self { find: Find::Counted { step }, ..Self::at(index, access) }
    }

    /// Keys that only COMMAND GETKEYS can find.
    pub const fn unknown(access: Access) -> Self {
        Self { access, begin: Begin::Unknown, find: Find::Unknown }
    }

    pub const fn to_the_end(self) -> Self {
        self.through(-1, 1)
    }

    pub const fn halfway_to_the_end(self) -> Self {
        Self { find: Find::Range { last: -1, step: 1, limit: 2 }, ..self }
    }

    const fn through(self, last: i8, step: u8) -> Self {
        Self { find: Find::Range { last, step, limit: 0 }, ..self }
    }

    /// The first and last index and the step, if no argument moves them.
    pub(super) fn fixed_positions(&self) -> Option<[i64; 3]> {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (self.begin, self.find) else { return None };
        Some([first.into(), i64::from(last) + if last < 0 { 0 } else { first.into() }, step.into()])
    }

    pub(super) fn write(&self, reply: &mut ReplyBuffer) {
        reply.map(3);
        reply.bulk(b"flags");
        self.access.write(reply);
        reply.bulk(b"begin_search");
        match self.begin {
            Begin::Index(index) => write_step(reply, "index", None, &[("index", index.into())]),
            Begin::Keyword(keyword, from) => write_step(reply, "keyword", Some(keyword), &[("startfrom", from.into())]),
            Begin::Unknown => write_step(reply, "unknown", None, &[]),
        }
        reply.bulk(b"find_keys");
        match self.find {
            Find::Range { last, step, limit } => {
                let numbers = [("lastkey", last.into()), ("keystep", step.into()), ("limit", limit.into())];
                write_step(reply, "range", None, &numbers);
            }
            Find::Counted { step } => {
                write_step(reply, "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", step.into())]);
            }
            Find::Unknown => write_step(reply, "unknown", None, &[]),
        }
    }
}

fn write_step(reply: &mut ReplyBuffer, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]) {
    reply.map(2);
    ["type", kind, "spec"].iter().for_each(|text| reply.bulk(text.as_bytes()));
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    if let Some(keyword) = keyword {
        reply.bulk(b"keyword");
        reply.bulk(keyword.as_bytes());
    }
    for (name, number) in numbers {
        reply.bulk(name.as_bytes());
        reply.integer(*number);
    }
}

impl Access {
    /// Writes the set of its names.
    pub fn write(self, reply: &mut ReplyBuffer) {
        reply.set(self.iter().count());
        for (name, _) in self.iter_names() {
            if name.len() == 2 { reply.simple(name) } else { reply.simple(&name.to_ascii_lowercase()) }
        }
    }
}

impl Spec {
    /// Those that the row states, or else those that follow from its keys.
    pub(super) fn all_key_specs(&self) -> Vec<KeySpec> {
        if !self.key_specs.is_empty() {
            return self.key_specs.to_vec();
        }
        let (access, rest) = self.widest_access();
        match self.keys {
            Keys::None => Vec::new(),
            Keys::Range { first, last, step } => {
                let run = |first: u8, access| {
                    KeySpec::at(first, access).through(if last < 0 { last } else { last - first as i8 }, step)
                };
                if access == rest {
                    vec![run(first, access)]
                } else {
                    vec![KeySpec::at(first, access), run(first + step, rest)]
                }
            }
            Keys::Counted { at, leading: true } => vec![KeySpec::at(1, access), KeySpec::counted(at, 1, rest)],
            Keys::Counted { at, leading: false } => vec![KeySpec::counted(at, 1, access)],
            Keys::Found(_) => vec![KeySpec::unknown(access)],
        }
    }
}
