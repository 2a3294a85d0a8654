//! Checks what lies outside the trees: the header, the superblocks and the log.

use super::Findings;
use crate::format::{Front, LogMark, RegionKind, Soundness, Superblock};
use crate::model::{Error, Result};
use crate::storage::offline::{Ending, Pager, Ring, Survey};

pub fn check_front(pager: &Pager, front: &Front, findings: &mut Findings) -> Result<()> {
    for (page, (copy, kind)) in (0..).zip(front.copies.iter().zip(RegionKind::ALL)) {
        match copy {
            Soundness::Sound => {}
            Soundness::Behind => findings
                .notes
                .push(format!("{} is one switch behind; opening the store completes it", kind.name())),
            Soundness::Damaged(problem) => findings.add_in(kind, &Error::corrupt(problem).at_page(page)),
        }
    }
    if pager.device().len()? > front.superblock.file_bytes() {
        findings.notes.push("the file is longer than the store: a growth has not been completed".into());
    }
    Ok(())
}

/// For a file that nobody is writing.
pub fn check_log(pager: &Pager, superblock: &Superblock, findings: &mut Findings) -> Result<Survey> {
    let survey = Survey::run(pager.device(), superblock, |_| Ok(()))?;
    if !superblock.clean {
        findings.notes.push(format!(
            "the store was not closed; the log holds {} groups to replay, up to revision {}",
            survey.groups, survey.end.revision
        ));
    }
    match survey.ending {
        Ending::Plain => {}
        Ending::Torn => findings.notes.push(format!(
            "the log ends in a torn group at {}, which opening the store drops",
            survey.end_page
        )),
        Ending::Damaged => findings.add_in(RegionKind::Wal, &survey.damage().at_page(survey.end_page.0)),
    }
    Ok(survey)
}

/// For a running store, whose log is known to be durable up to `written` and is changing after that.
pub fn check_written_log(pager: &Pager, superblock: &Superblock, written: LogMark) -> Result<()> {
    let ring = Ring::new(pager.device(), superblock);
    let mut mark = superblock.tail;
    while mark.position < written.position {
        let page = ring.page(mark.position);
        let group = Survey::next(&ring, superblock, mark)?.ok_or_else(|| {
            Error::corrupt(format!(
                "the log is damaged at {page}, after revision {}; a checkpoint saves those commits from memory",
                mark.revision
            ))
            .at_page(page.0)
        })?;
        mark = Survey::after(mark, &group);
    }
    Ok(())
}
