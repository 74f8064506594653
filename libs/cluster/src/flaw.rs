//! Rules that the simulation breaks on purpose, to show that it would notice.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    SourceServesWhileHolding,
    SourceTellsBeforeItIsDurable,
    AnyAttemptWillDo,
    LateAnswersCount,
    RewoundSourceSkipsItsChallenge,
    RewoundSourceResumesTheMove,
    RewoundShardTrustsItsLog,
    SourceDeletesBeforeItIsArchived,
    // These are rules for whoever runs a participant.
    #[cfg(test)]
    RewoundShardLeavesThePlanAlone,
    #[cfg(test)]
    RepliesPassTheBarrier,
    #[cfg(test)]
    MovesPassTheBarrier,
}
