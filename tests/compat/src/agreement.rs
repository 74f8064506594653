//! When two servers' replies count as the same: always byte for byte, except where Redis leaves the reply open.

use perdure_harness::Reply;

use crate::Command;

/// How far apart two servers may have run one command. Lives in the workload differ by far more.
const CLOCK_SLACK_S: i64 = 120;

/// The workload's absolute expiry times, which must be reported exactly.
const ABSOLUTE_TIMES_S: std::ops::Range<i64> = 4_000_000_000..4_200_000_000;

/// Follows one connection, so as to know which commands an EXEC answers for.
#[derive(Default)]
pub struct Agreement {
    queued: Vec<Command>,
}

impl Agreement {
    /// `None` if the replies agree; otherwise the command and both replies, in words.
    pub fn check(&mut self, command: &Command, ours: &Reply, theirs: &Reply) -> Option<String> {
        if matches!(theirs, Reply::Simple(text) if text == "QUEUED") {
            self.queued.push(command.clone());
        } else if ["EXEC", "DISCARD"].contains(&command.name().as_str()) {
            let queued = std::mem::take(&mut self.queued);
            if let (Reply::Array(ours), Reply::Array(theirs)) = (ours, theirs)
                && ours.len() == theirs.len()
            {
                let mut results = queued.iter().zip(ours.iter().zip(theirs));
                return results.find_map(|(command, (ours, theirs))| disagreement(command, ours, theirs));
            }
        }
        disagreement(command, ours, theirs)
    }
}

fn disagreement(command: &Command, ours: &Reply, theirs: &Reply) -> Option<String> {
    if ours == theirs {
        return None;
    }
    let name = command.name();
    let (ours, theirs) = (canonical(&name, ours.clone()), canonical(&name, theirs.clone()));
    let agree = match name.as_str() {
        "TTL" | "EXPIRETIME" | "HTTL" | "HEXPIRETIME" => times_agree(&ours, &theirs, 1),
        "PTTL" | "PEXPIRETIME" | "HPTTL" | "HPEXPIRETIME" => times_agree(&ours, &theirs, 1000),
        // Valkey quotes an argument in an error only up to its first NUL.
        _ if command.0.iter().any(|word| word.contains(&0)) && theirs.is_error() => code(&ours) == code(&theirs),
        _ => ours == theirs,
    };
    (!agree).then(|| {
        let (ours, theirs) = (format!("{ours:?}"), format!("{theirs:?}"));
        let shared = ours.chars().zip(theirs.chars()).take_while(|(one, other)| one == other).count();
        let excerpt = |text: &str| text.chars().skip(shared.saturating_sub(100)).take(240).collect::<String>();
        format!("{command}\n    ours:   {}\n    theirs: {}", excerpt(&ours), excerpt(&theirs))
    })
}

/// The first word of an error, such as `WRONGTYPE`.
fn code(reply: &Reply) -> Option<&str> {
    match reply {
        Reply::Error(message) => message.split(' ').next(),
        _ => None,
    }
}

fn times_agree(ours: &Reply, theirs: &Reply, units_a_second: i64) -> bool {
    match (ours, theirs) {
        (Reply::Array(ours), Reply::Array(theirs)) if ours.len() == theirs.len() => {
            ours.iter().zip(theirs).all(|(ours, theirs)| times_agree(ours, theirs, units_a_second))
        }
        (&Reply::Integer(ours), &Reply::Integer(theirs))
            if theirs > 0 && !ABSOLUTE_TIMES_S.contains(&(theirs / units_a_second)) =>
        {
            ours.abs_diff(theirs) <= (CLOCK_SLACK_S * units_a_second).unsigned_abs()
        }
        _ => ours == theirs,
    }
}

fn canonical(name: &str, reply: Reply) -> Reply {
    match (name, reply) {
        ("RANDOMKEY" | "SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER", reply) => shape(reply),
        ("HGETALL" | "CONFIG", reply @ Reply::Array(_)) => {
            Reply::Array(sorted(reply.into_pairs()).into_iter().flat_map(<[Reply; 2]>::from).collect())
        }
        ("HGETALL" | "CONFIG", Reply::Map(pairs)) => Reply::Map(sorted(pairs)),
        ("KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF", Reply::Array(items)) => {
            Reply::Array(sorted(items))
        }
        (_, Reply::Set(items)) => Reply::Set(sorted(items)),
        (name, reply) if name.starts_with('Z') => without_negative_zero(reply),
        (_, reply) => reply,
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// The types and lengths of a reply whose elements are picked at random.
fn shape(reply: Reply) -> Reply {
    match reply {
        Reply::Bulk(_) => Reply::bulk("any"),
        Reply::Double(_) => Reply::Double("any".to_owned()),
        Reply::Array(items) => Reply::Array(items.into_iter().map(shape).collect()),
        Reply::Set(items) => Reply::Set(items.into_iter().map(shape).collect()),
        other => other,
    }
}

/// In Valkey, whether a score of zero keeps its sign depends on the encoding of the set.
fn without_negative_zero(reply: Reply) -> Reply {
    match reply {
        Reply::Bulk(text) if text == b"-0" => Reply::bulk("0"),
        Reply::Double(text) if text == "-0" => Reply::Double("0".to_owned()),
        Reply::Array(items) => Reply::Array(items.into_iter().map(without_negative_zero).collect()),
        other => other,
    }
}
