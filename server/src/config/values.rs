//! The forms that option values take, and how each is read and shown.

use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use perdure_formats::conf::parse_memory;
use perdure_formats::number::{parse_double, parse_integer};

use perdure_persistence::SavePoint;

use super::{OutputLimit, OutputLimits, Share};

/// What is wrong with a value. It never repeats the value, which may be a secret.
pub type Parsed<T> = Result<T, String>;

pub trait Form<T> {
    fn parse(&self, text: &[u8], old: &T) -> Parsed<T>;
    fn show(&self, value: &T) -> Vec<u8>;
}

fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn within<T: TryFrom<i64>>(value: i64, min: i64, max: i64) -> Parsed<T> {
    let value = (min..=max).contains(&value).then(|| T::try_from(value).ok()).flatten();
    value.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub struct YesNo;

impl Form<bool> for YesNo {
    fn parse(&self, text: &[u8], old: &bool) -> Parsed<bool> {
        Choice(&[("yes", true), ("no", false)]).parse(text, old).map_err(|_| "argument must be 'yes' or 'no'".into())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

pub struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Form<T> for Choice<T> {
    fn parse(&self, text: &[u8], _: &T) -> Parsed<T> {
        let found = self.0.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| *name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        })
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name).into()
    }
}

/// An integer between these bounds.
pub struct Integer(pub i64, pub i64);

impl<T: TryFrom<i64> + Display> Form<T> for Integer {
    fn parse(&self, text: &[u8], _: &T) -> Parsed<T> {
        within(parse_integer(text).ok_or("argument couldn't be parsed into an integer")?, self.0, self.1)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// At least this many bytes, with an optional unit.
pub struct Memory(pub i64);

impl<T: TryFrom<i64> + Display> Form<T> for Memory {
    fn parse(&self, text: &[u8], _: &T) -> Parsed<T> {
        let bytes = parse_memory(text).map_err(|_| "argument must be a memory value")?;
        within(i64::try_from(bytes).unwrap_or(-1), self.0, i64::MAX)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

pub struct MemoryOrPercent;

impl Form<Share> for MemoryOrPercent {
    fn parse(&self, text: &[u8], _: &Share) -> Parsed<Share> {
        match text.strip_suffix(b"%").map(parse_integer) {
            Some(Some(percent @ 0..=100)) => Ok(Share::Percent(percent as usize)),
            Some(Some(101..)) => Err("percentage argument must be less or equal to 100".into()),
            _ => Memory(0)
                .parse(text, &0)
                .map(Share::Bytes)
                .map_err(|_| "argument must be a memory or percent value".into()),
        }
    }

    fn show(&self, value: &Share) -> Vec<u8> {
        match value {
            Share::Bytes(bytes) => bytes.to_string().into(),
            Share::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

pub struct FileMode;

impl Form<u32> for FileMode {
    fn parse(&self, text: &[u8], _: &u32) -> Parsed<u32> {
        let mode = std::str::from_utf8(text).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        mode.filter(|&mode| mode <= 0o777).ok_or_else(|| "argument must be an octal mode between 0 and 777".into())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub struct Text;

impl Form<Vec<u8>> for Text {
    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Parsed<Vec<u8>> {
        Ok(text.to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Form<String> for Text {
    fn parse(&self, text: &[u8], _: &String) -> Parsed<String> {
        let text = std::str::from_utf8(text).ok().filter(|text| !text.contains('\0'));
        text.map(str::to_owned).ok_or_else(|| "argument must be UTF-8 text".into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

/// Leaves room for suffixes in a file name, and for escapes in a line of the manifest.
const MAX_NAME_BYTES: usize = 200;

/// A name within the data directory, for the option called this.
pub struct FileName(pub &'static str);

impl Form<String> for FileName {
    fn parse(&self, text: &[u8], old: &String) -> Parsed<String> {
        match Text.parse(text, old)? {
            name if name.is_empty() => Err(format!("{} can't be empty", self.0)),
            name if name.contains(['/', '\\']) || name == "." || name == ".." => {
                Err(format!("{} can't be a path, just a filename", self.0))
            }
            name if name.len() > MAX_NAME_BYTES => Err(format!("{} can have at most {MAX_NAME_BYTES} bytes", self.0)),
            name => Ok(name),
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

/// A directory that exists. A relative one starts from the old value, as if each had been entered in turn.
pub struct Directory;

impl Form<PathBuf> for Directory {
    fn parse(&self, text: &[u8], old: &PathBuf) -> Parsed<PathBuf> {
        if text.is_empty() {
            return Err("dir can't be empty".into());
        }
        let path = old.join(Path::new(std::ffi::OsStr::from_bytes(text)));
        match path.canonicalize() {
            Ok(path) if path.is_dir() => Ok(path),
            Ok(_) => Err(format!("Not a directory: {}", path.display())),
            Err(error) => Err(format!("{error}: {}", path.display())),
        }
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }
}

/// Words, each one of these unless there are none.
pub struct Words(pub &'static [&'static str]);

impl Form<Vec<String>> for Words {
    fn parse(&self, text: &[u8], _: &Vec<String>) -> Parsed<Vec<String>> {
        let parse = |word: &[u8]| match String::from_utf8_lossy(word).to_ascii_lowercase() {
            word if self.0.is_empty() || self.0.contains(&word.as_str()) => Ok(word),
            _ => Err(format!("argument(s) must be one of the following: {}", self.0.join(", "))),
        };
        words(text).into_iter().map(parse).collect()
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

pub struct Percentiles;

impl Form<Vec<f64>> for Percentiles {
    fn parse(&self, text: &[u8], _: &Vec<f64>) -> Parsed<Vec<f64>> {
        let percent = |word| parse_double(word).filter(|percent| (0.0..=100.0).contains(percent));
        let all = words(text).into_iter().map(percent).collect::<Option<_>>();
        all.ok_or_else(|| "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        value.iter().map(f64::to_string).collect::<Vec<_>>().join(" ").into()
    }
}

pub struct SavePoints;

impl Form<Vec<SavePoint>> for SavePoints {
    fn parse(&self, text: &[u8], _: &Vec<SavePoint>) -> Parsed<Vec<SavePoint>> {
        let number = |word: &[u8]| parse_integer(word).and_then(|number| u64::try_from(number).ok());
        let point = |pair: &[&[u8]]| {
            let after = Duration::from_secs(number(pair[0]).filter(|&seconds| seconds > 0)?);
            Some(SavePoint { after, changes: number(pair.get(1)?)? })
        };
        words(text).chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        let points: Vec<_> = value.iter().map(|point| format!("{} {}", point.after.as_secs(), point.changes)).collect();
        points.join(" ").into()
    }
}

/// Groups of class, hard limit, soft limit and seconds. Classes that are not named keep their limits.
pub struct BufferLimits;

impl Form<OutputLimits> for BufferLimits {
    fn parse(&self, text: &[u8], old: &OutputLimits) -> Parsed<OutputLimits> {
        let mut limits = *old;
        for group in words(text).chunks(4) {
            let [class, hard, soft, seconds] = *group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let class = Choice(&[("normal", 0), ("slave", 1), ("replica", 1), ("pubsub", 2)])
                .parse(class, &0)
                .map_err(|_| "Invalid client class specified in buffer limit configuration.")?;
            let limit = || {
                let (hard, soft) = (Memory(0).parse(hard, &0)?, Memory(0).parse(soft, &0)?);
                Parsed::Ok(OutputLimit { hard, soft, soft_seconds: Integer(0, i64::MAX).parse(seconds, &0)? })
            };
            limits[class] =
                limit().map_err(|_| "Error in hard, soft or soft_seconds setting in buffer limit configuration.")?;
        }
        Ok(limits)
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        let classes = ["normal", "slave", "pubsub"].iter().zip(value);
        let groups =
            classes.map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds));
        groups.collect::<Vec<_>>().join(" ").into()
    }
}
