//! Puts a repair's plan in words, and decides which parts of it lose something.

use std::time::Duration;

use super::Repair;
use super::log::Cut;
use super::mend::Damage;
use crate::admin::inspect::{Harm, Hole, Inspection, Owner};
use crate::format::{Front, RegionKind, Soundness};
use crate::storage::offline::{Ending, MANIFEST_KEY, Survey};

pub fn describe(
    front: &Front,
    survey: &Survey,
    cut: Option<&Cut>,
    inspection: &Inspection<'_>,
    damage: &Damage,
) -> Repair {
    let (mut steps, mut losses) = (Vec::new(), Vec::new());
    for (copy, kind) in front.copies.iter().zip(RegionKind::ALL) {
        match copy {
            Soundness::Sound => {}
            Soundness::Behind => steps.push(format!("complete an interrupted switch of {}", kind.name())),
            Soundness::Damaged(problem) => steps.push(format!("rebuild {}: {problem}", kind.name())),
        }
    }
    let (mut bitmap_problem, mut unmerged_is_sound) = (None, front.superblock.unmerged.is_some());
    for (fault, harm) in &inspection.walker.findings.listed {
        let (keys, problem) = (fault.keys.as_deref().unwrap_or_default(), &fault.problem);
        match harm {
            Harm::Outside | Harm::Manifest | Harm::Record { is_manifest: true, .. } => {}
            Harm::Bitmap => bitmap_problem = bitmap_problem.or(Some(problem)),
            Harm::Summary => steps.push(format!("rebuild the index of {keys}: {problem}")),
            Harm::Record { .. } => losses.push(format!("{keys}: {problem}")),
            Harm::Unmerged => {
                unmerged_is_sound = false;
                losses.push(format!("{keys}, whose keys are left older or absent: {problem}"));
            }
            Harm::Subtree(hole) => match loss_in(hole, damage, inspection.manifest.is_none()) {
                None => steps.push(format!("rebuild the index of {keys}: {problem}")),
                Some(loss) if hole.owner == Owner::Backlog => {
                    losses.push(format!(
                        "{keys} ({loss}), which leaves those keys as they were before: {problem}"
                    ));
                }
                Some(loss) => losses.push(format!("{keys} ({loss}): {problem}")),
            },
        }
    }
    if inspection.manifest.is_none() {
        steps.push("restore the manifest".to_owned());
    }
    steps.extend(bitmap_problem.map(|problem| format!("rebuild the bitmap: {problem}")));
    losses.extend(cut.map(Cut::to_string));
    if survey.ending == Ending::Torn {
        steps.push(format!("drop the torn group at the end of the log ({})", survey.end_page));
    }
    if !front.superblock.clean {
        steps.push(format!("replay the {} sound groups of the log, and close the store", survey.groups));
    }
    if unmerged_is_sound {
        steps.push("merge the changes that were kept aside".to_owned());
    }
    Repair { steps, losses, applied: false }
}

pub fn describe_reset(ahead_ms: u64) -> String {
    let ahead = humantime::format_duration(Duration::from_millis(ahead_ms));
    format!("remove the keys that have expired, and set the store's clock back by {ahead}")
}

/// `None` if every record of the hole is sure to be back.
fn loss_in(hole: &Hole, damage: &Damage, manifest_is_lost: bool) -> Option<String> {
    let pieces = damage.salvage.pieces(&hole.reference);
    let keys = |vouched| {
        pieces
            .iter()
            .filter(|piece| piece.is_vouched_for == vouched)
            .map(|piece| piece.reference.keys)
            .sum::<u64>()
    };
    let (held, found) = (hole.reference.keys, keys(false));
    let remade = u64::from(hole.level == 0 && manifest_is_lost && hole.span().contains(MANIFEST_KEY));
    match (held.saturating_sub(keys(true) + found + remade), found) {
        (0, 0) => None,
        (lost, 0) if pieces.is_empty() => Some(format!("{lost} lost")),
        (lost, 0) => Some(format!("{lost} of {held} lost")),
        (lost, _) => Some(format!(
            "{lost} of {held} lost, and {found} kept from pages found by search, which nothing proves to be current"
        )),
    }
}
