//! The kinds of run, one of which each seed selects.

use super::harsh;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ordinary,
    /// Little data and short lives, so that a power cut and the checks after it cost little.
    Brisk,
    Harsh,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Ordinary, Self::Brisk, Self::Harsh];

    pub fn of(seed: u64) -> Self {
        match seed % 3 {
            _ if harsh::is_selected_by(seed) => Self::Harsh,
            2 => Self::Brisk,
            _ => Self::Ordinary,
        }
    }

    pub fn steps(self) -> u32 {
        match self {
            Self::Ordinary | Self::Brisk => 600,
            Self::Harsh => 100,
        }
    }

    /// The steps that a process may take.
    pub fn lifetimes(self) -> &'static [u32] {
        match self {
            Self::Ordinary | Self::Harsh => &[1, 5, 10, 20, 40, 150],
            Self::Brisk => &[1, 1, 2, 3, 5, 10],
        }
    }

    /// A process's mishap falls on one of its first so many calls.
    pub fn calls_at_risk(self) -> u64 {
        match self {
            Self::Ordinary => 60,
            Self::Brisk => 6,
            Self::Harsh => 300,
        }
    }

    /// Silent damage ends a run's power cuts, and soon the run.
    pub fn has_damage(self) -> bool {
        self == Self::Ordinary
    }
}
