//! Two marks that the simulator needs in the engine. Outside tests they compile to nothing.

/// Counts a path that is seldom taken, so that the simulator can tell if it never is.
macro_rules! rare {
    ($path:ident $(if $condition:expr)?) => {
        #[cfg(test)]
        if true $(&& $condition)? {
            $crate::probe::Rare::$path.count();
        }
    };
}

/// Whether this thread is to make a mistake on purpose, to show that the tests catch it.
macro_rules! planted {
    ($fault:ident) => {{
        #[cfg(test)]
        let planted = $crate::probe::Planted::$fault.is_on();
        #[cfg(not(test))]
        let planted = false;
        planted
    }};
}

#[cfg(test)]
pub use marks::{Planted, Rare};

#[cfg(test)]
mod marks {
    use std::cell::Cell;

    macro_rules! listed {
        ($name:ident: $($variant:ident),* $(,)?) => {
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            pub enum $name { $($variant),* }

            impl $name {
                pub const ALL: &[Self] = &[$(Self::$variant),*];
            }
        };
    }

    listed!(Rare:
        TornTail, GroupWrapsRing, GroupOfTimeAlone, InterruptedSwitch, FixedPageRebuilt, CheckpointDuringReplay,
        CheckpointInSteps, ChangeMergedTwice, PagesMerged, DeepTree, ListOfExtentLists, ReservedRegionUsed,
        PageKeptForSnapshot, ChangeSetAside, DryRun, Reclaim, RingMoved, GapSkipped, KeySwept,
        Blocked, Full, TokenReplayed, WatchResumed, HistoryGone, CommitsLost, ClockBehindStore, StoreStopped,
        OpenRefused, CutInCreation, CutInRecovery, CutInCheckpoint, CutInGrowth, CutInRollback,
        CutInRepair, LossyRepair, ChangesDeferred, BacklogPartlySettled, LargeValueSettled, BacklogStuck,
        LeavesPacked, PeriodicSnapshotDropped, CutInPeriodicSnapshot, CutInPeriodicDrop, ClockReset,
        CutInClockReset, SeparatorHandedOn, PinnedNodeSpared, StepRedone, ReserveBorrowed, ViewAnchored, ViewFloatsOn, ViewSpilled,
        RangeKeptForView, RunAside,
        // From here on, only a cluster takes them.
        LogCut, LeaderDeposed, EntryDeclined, VoteInDoubt, StoreCopied, CopiedAgain, MemberPromoted, MemberReplaced,
        SnapshotCommandDone, LeadTransferred,
    );

    listed!(Planted:
        NoLogSync, SuperblockBeforePages, PageReusedEarly, OldLapReplayed, ReplyBeforeSync, UnsyncedReadAsDurable,
        ExpiryNotPersisted, RevisionsNotSkipped, SnapshotPageFreed, WritingAfterFailure, LostWriteBelieved,
        ReserveGivenAway, DeletionNotDeferred, ExpiredOutliveReset, PeakNotCounted, SeparatorsLengthened,
        ViewedCellReplaced, SpillNotHeld, ViewsNotReckoned,
        // From here on, only a cluster shows them.
        AckBeforeSync, UnconfirmedMerged, ReadWithoutQuorum,
        DeposedChangesKept, VoteNotSynced, TermSkipsNoRevisions, OwnClockTrusted, LostEntryOverlooked,
    );

    thread_local! {
        static COUNTS: [Cell<u64>; Rare::ALL.len()] = const { [const { Cell::new(0) }; Rare::ALL.len()] };
        static PLANTED: Cell<Option<Planted>> = const { Cell::new(None) };
    }

    impl Rare {
        /// Those of a single store, and those of a cluster.
        pub fn by_setting() -> (&'static [Self], &'static [Self]) {
            Self::ALL.split_at(Self::LogCut as usize)
        }

        pub fn count(self) {
            COUNTS.with(|counts| counts[self as usize].set(self.times() + 1));
        }

        /// How often this thread has taken it.
        pub fn times(self) -> u64 {
            COUNTS.with(|counts| counts[self as usize].get())
        }
    }

    impl Planted {
        /// Those of a single store, and those of a cluster.
        pub fn by_setting() -> (&'static [Self], &'static [Self]) {
            Self::ALL.split_at(Self::AckBeforeSync as usize)
        }

        /// Makes this the one fault of this thread.
        pub fn plant(fault: Option<Self>) {
            PLANTED.set(fault);
        }

        pub fn is_on(self) -> bool {
            PLANTED.get() == Some(self)
        }
    }
}
