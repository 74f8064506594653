//! `notify-keyspace-events`: which events are published, and where.

use super::values::{Form, Parsed};

/// The letters in the order that they are shown. `A` stands for those before `n`.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: u16 = (1 << 10) - 1;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Notifications(u16);

impl Notifications {
    pub fn has(self, letter: u8) -> bool {
        LETTERS.iter().position(|&known| known == letter).is_some_and(|bit| self.0 & 1 << bit != 0)
    }

    pub fn are_on(self) -> bool {
        self.has(b'K') || self.has(b'E')
    }

    /// Whether the event with this name is published.
    pub fn include(self, event: &str) -> bool {
        self.has(match event {
            "expired" => b'x',
            "evicted" => b'e',
            "keymiss" => b'm',
            "new" => b'n',
            "set" | "setrange" | "setbit" | "incrby" | "incrbyfloat" | "append" | "pfadd" => b'$',
            "rpush" | "rpop" | "sortstore" => b'l',
            _ => match event.as_bytes().first() {
                Some(&letter @ (b'l' | b's' | b'h' | b'z')) => letter,
                Some(b'g') => b'z',
                Some(b'x') => b't',
                _ => b'g',
            },
        })
    }
}

pub struct Letters;

impl Form<Notifications> for Letters {
    fn parse(&self, text: &[u8], _: &Notifications) -> Parsed<Notifications> {
        let bits = |letter: &u8| match letter {
            b'A' => Ok(ALL),
            _ => LETTERS.iter().position(|known| known == letter).map(|bit| 1 << bit).ok_or(()),
        };
        let all = text.iter().try_fold(0, |all, letter| bits(letter).map(|bits| all | bits));
        all.map(Notifications).map_err(|()| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn show(&self, value: &Notifications) -> Vec<u8> {
        let has_all = value.0 & ALL == ALL;
        let letters = LETTERS.iter().skip(if has_all { ALL.count_ones() as usize } else { 0 });
        has_all.then_some(b'A').into_iter().chain(letters.copied().filter(|&letter| value.has(letter))).collect()
    }
}
