//! Rules that the simulation breaks on purpose, to show that it would notice. Outside tests none can be broken.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    OldestPodWins,
    VotesAfterLosingItsVolume,
    VotesWithoutFencing,
    OneConfirmationIsEnough,
    ForgetsItsConfirmations,
    PermitOutlastsExpiry,
    ChangesMembersAtOnce,
    HandsOverToALaggard,
    NeverRegainsItsVote,
    VotesAfterLosingWrites,
    DropsAReplicaWithoutTheLease,
    ForcedPrimaryStandsAlone,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flaws {
    #[cfg(test)]
    pub(crate) broken: Option<Flaw>,
}

impl Flaws {
    #[cfg(test)]
    pub(crate) fn has(self, flaw: Flaw) -> bool {
        self.broken == Some(flaw)
    }

    #[cfg(not(test))]
    pub(crate) fn has(self, _: Flaw) -> bool {
        false
    }
}
