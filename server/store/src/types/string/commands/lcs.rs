//! LCS: the longest common subsequence of two strings.

use perdure_formats::resp::ReplyBuffer;

use crate::commands::arguments::{Options, integer, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::table::Entry;

/// Bytes of the subsequence that are adjacent in both strings.
struct Match {
    in_a: usize,
    in_b: usize,
    len: usize,
}

pub fn lcs(ctx: &mut Context, args: Args) -> Result {
    for key in &args[1..3] {
        ctx.db.string(key).map_err(|_| Error::fixed("ERR The specified keys must contain string values"))?;
    }
    let (mut wants_len, mut wants_runs, mut wants_run_len, mut min_run_len) = (false, false, false, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"LEN" => wants_len = true,
            b"IDX" => wants_runs = true,
            b"WITHMATCHLEN" => wants_run_len = true,
            b"MINMATCHLEN" => min_run_len = integer(options.value()?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    let [a, b] = [args[1], args[2]].map(|key| ctx.db.live(key).and_then(Entry::string).unwrap_or_default());
    if (a.len() + 1).saturating_mul(b.len() + 1) > ctx.limits.string_bytes / size_of::<u32>() {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    ctx.db.room().check((a.len() + 1) * (b.len() + 1) * size_of::<u32>() + a.len() + b.len())?;
    let (a, b) = (a.joined(), b.joined());
    let mut runs = common_runs(&a, &b);
    let len = runs.iter().map(|run| run.len).sum();
    if wants_len {
        ctx.reply.count(len);
    } else if wants_runs {
        runs.retain(|run| run.len >= min_run_len);
        reply_runs(ctx.reply, &runs, len, wants_run_len);
    } else {
        ctx.reply.bulk(&runs.iter().rev().flat_map(|run| &a[run.in_a..][..run.len]).copied().collect::<Vec<u8>>());
    }
    Ok(())
}

/// The runs of one longest subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Match> {
    // For each pair of prefixes, the length of their subsequence.
    let width = b.len() + 1;
    let mut lengths = vec![0u32; (a.len() + 1) * width];
    for (i, byte) in a.iter().enumerate() {
        let (above, row) = lengths[i * width..].split_at_mut(width);
        for (j, other) in b.iter().enumerate() {
            row[j + 1] = if byte == other { above[j] + 1 } else { above[j + 1].max(row[j]) };
        }
    }
    let mut runs = Vec::new();
    let (mut i, mut j) = (a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(a, b)| a == b).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Match { in_a: i, in_b: j, len });
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

fn reply_runs(reply: &mut ReplyBuffer, runs: &[Match], len: usize, with_run_len: bool) {
    reply.map(2);
    reply.bulk(b"matches");
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(with_run_len));
        for start in [run.in_a, run.in_b] {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if with_run_len {
            reply.count(run.len);
        }
    }
    reply.bulk(b"len");
    reply.count(len);
}
