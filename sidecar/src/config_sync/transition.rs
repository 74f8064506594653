//! Decides the next step in turning a live server's log on or off.
//!
//! Turning it off, and what a crash after each step leaves:
//!
//! 1. Save a snapshot, to know that saving works. The log is whole, and the next start uses it.
//! 2. `CONFIG SET appendonly no`. The log holds everything up to here, and the next start still uses it.
//! 3. Save again. The server marks the log as superseded, and only now does the config say `appendonly no`.

use super::info::Info;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Done,
    Wait,
    TurnOn,
    TurnOff,
    Save,
    SaveFailed,
    /// A save did not supersede the log, so the log holds data that this server never loaded.
    ForeignLog,
}

/// `saves_before` is the server's count of saves when the sidecar asked for the one that it is waiting for.
pub fn next_step(wants_log: bool, info: &Info, log_is_current: bool, saves_before: Option<u64>) -> Step {
    match (wants_log, info.log_enabled, saves_before) {
        (true, false, _) => Step::TurnOn,
        (true, true, _) if log_is_current => Step::Done,
        (true, true, _) => Step::Wait,
        (false, false, _) if !log_is_current => Step::Done,
        _ if info.saving || info.rewriting => Step::Wait,
        (false, _, Some(_)) if info.save_failed => Step::SaveFailed,
        (false, _, None) => Step::Save,
        (false, _, Some(before)) if info.saves <= before => Step::Wait,
        (false, true, Some(_)) => Step::TurnOff,
        (false, false, Some(_)) => Step::ForeignLog,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_goes_off_only_after_a_save_of_our_own_has_succeeded() {
        let on = Info { log_enabled: true, saves: 4, ..Info::default() };
        assert_eq!(next_step(false, &on, true, None), Step::Save);
        assert_eq!(next_step(false, &on, true, Some(4)), Step::Wait);
        assert_eq!(next_step(false, &Info { saving: true, ..on.clone() }, true, Some(3)), Step::Wait);
        assert_eq!(next_step(false, &Info { save_failed: true, ..on.clone() }, true, Some(3)), Step::SaveFailed);
        assert_eq!(next_step(false, &on, true, Some(3)), Step::TurnOff);
    }

    #[test]
    fn a_log_that_is_off_is_not_left_looking_current() {
        assert_eq!(next_step(false, &Info::default(), true, None), Step::Save);
        assert_eq!(next_step(false, &Info::default(), false, Some(0)), Step::Done);
        assert_eq!(next_step(false, &Info { saves: 1, ..Info::default() }, true, Some(0)), Step::ForeignLog);
    }

    #[test]
    fn turning_the_log_on_ends_with_its_first_rewrite() {
        let on = Info { log_enabled: true, ..Info::default() };
        assert_eq!(next_step(true, &Info::default(), false, None), Step::TurnOn);
        assert_eq!(next_step(true, &on, false, None), Step::Wait);
        assert_eq!(next_step(true, &on, true, None), Step::Done);
    }
}
