//! `notify-keyspace-events`: which events are published, and where.

use perdure_store::keyspace::EventClass;

use super::values::{Form, Parsed};

/// The letters in the order that they are shown. `A` stands for those before `n`.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: u16 = (1 << 10) - 1;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Notifications(u16);

impl Notifications {
    #[inline]
    fn has(self, letter: u8) -> bool {
        self.0 != 0 && LETTERS.iter().position(|&known| known == letter).is_some_and(|bit| self.0 & 1 << bit != 0)
    }

    /// On the `__keyspace` channels.
    #[inline]
    pub fn are_by_key(self) -> bool {
        self.has(b'K')
    }

    /// On the `__keyevent` channels.
    #[inline]
    pub fn are_by_event(self) -> bool {
        self.has(b'E')
    }

    pub fn include(self, class: EventClass) -> bool {
        self.has(match class {
            EventClass::Generic => b'g',
            EventClass::String => b'$',
            EventClass::List => b'l',
            EventClass::Set => b's',
            EventClass::Hash => b'h',
            EventClass::SortedSet => b'z',
            EventClass::Expired => b'x',
            EventClass::Evicted => b'e',
            EventClass::Stream => b't',
            EventClass::New => b'n',
            EventClass::Miss => b'm',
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
