//! The results in the docs. They are in blocks, each with its own machine, and a block is replaced only by a
//! whole one: so a run of some workloads never loses the figures of the others.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::summary::{headlines, shortfalls};
use super::tables::{conditions, tables};
use super::{Results, chart};

const CHART: &str = "![Jube's speed as a multiple of each peer's](performance.svg)\n\n";

#[derive(Clone, Copy, PartialEq)]
enum Block {
    /// All suites but the cluster's. They share a summary and a chart.
    Main,
    Cluster,
}

impl Block {
    const ALL: [Self; 2] = [Self::Main, Self::Cluster];

    fn workloads<'a>(self, names: &[&'a str]) -> Vec<&'a str> {
        names.iter().copied().filter(|name| name.starts_with("cluster/") == (self == Self::Cluster)).collect()
    }

    /// Why it cannot be written, unless all its workloads are at hand.
    fn lack(self, names: &[&str], is_at_hand: impl Fn(&str) -> bool) -> Option<String> {
        const NAMED: usize = 8;
        let missing: Vec<_> = self.workloads(names).into_iter().filter(|name| !is_at_hand(name)).collect();
        let list = match missing.len() {
            0 => return None,
            1..=NAMED => missing.join(" "),
            count => format!("{} and {} more", missing[..NAMED].join(" "), count - NAMED),
        };
        Some(format!("{}: no results for {list}", self.title()))
    }

    fn title(self) -> &'static str {
        match self {
            Self::Main => "the main tables",
            Self::Cluster => "the cluster's table",
        }
    }

    fn marks(self) -> [String; 2] {
        let name = if self == Self::Main { "results" } else { "cluster results" };
        [format!("<!-- begin {name} -->\n"), format!("<!-- end {name} -->")]
    }

    /// The page with `text` between this block's marks. Without them, the block is put at the end of the
    /// section that has the main one.
    fn fill(self, page: &str, text: &str) -> Result<String> {
        let [begin, end] = self.marks();
        if let Some((before, rest)) = page.split_once(&begin) {
            let (_, after) = rest.split_once(&end).with_context(|| format!("it lacks the line {end}"))?;
            return Ok(format!("{before}{begin}{text}{end}{after}"));
        }
        let [main, _] = Self::Main.marks();
        let main = page.find(&main).with_context(|| format!("it lacks the line {}", main.trim_end()))?;
        let (before, after) = page.split_at(page[main..].find("\n## ").map_or(page.len(), |at| main + at));
        Ok(format!("{before}\n{begin}{text}{end}\n{after}"))
    }
}

/// Fails unless the workloads that are at hand fill a block.
pub fn check_docs(names: &[&str], is_at_hand: impl Fn(&str) -> bool) -> Result<()> {
    let lacks: Vec<_> = Block::ALL.iter().filter_map(|block| block.lack(names, &is_at_hand)).collect();
    ensure!(
        lacks.len() < Block::ALL.len(),
        "--write-docs would lose figures; also run what one of these lacks\n  {}",
        lacks.join("\n  ")
    );
    Ok(())
}

/// Writes each block that `results` fill, and says what became of each.
pub fn write_docs(docs: &Path, results: &Results, names: &[&str]) -> Result<()> {
    for block in Block::ALL {
        if let Some(lack) = block.lack(names, |name| results.workloads.contains_key(name)) {
            eprintln!("Kept {lack}.");
            continue;
        }
        let names = &block.workloads(names);
        let (heading, picture, targets) = match block {
            Block::Main => ("", CHART, "the targets without a cluster"),
            Block::Cluster => ("## A cluster of three\n\n", "", "the cluster's targets"),
        };
        let (table, missed) = (headlines(results, names), shortfalls(results, names, targets));
        let summary = format!("{heading}{table}\n{picture}{missed}{}", conditions(results, names));
        for (page, text) in [("performance.md", summary), ("benchmark.md", tables(results, names))] {
            let page = docs.join(page);
            let old = fs::read_to_string(&page).with_context(|| format!("cannot read {page:?}"))?;
            fs::write(&page, block.fill(&old, &text).with_context(|| format!("cannot fill {page:?}"))?)?;
        }
        if block == Block::Main {
            fs::write(docs.join("performance.svg"), chart(results, names))?;
        }
        eprintln!("Wrote {}.", block.title());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Measured;

    const NAMES: [&str; 3] = ["tcp/set-1", "tcp/set-64", "cluster/set-1"];
    const MAIN: &str = "<!-- begin results -->\nold figures\n<!-- end results -->\n\nA remark.\n";

    #[test]
    fn a_block_is_written_only_whole_and_leaves_the_other_alone() -> Result<()> {
        let docs = tempfile::tempdir()?;
        let pages = ["performance.md", "benchmark.md"].map(|page| docs.path().join(page));
        pages.iter().try_for_each(|page| fs::write(page, format!("{MAIN}\n## Next\n")))?;
        let write = |workloads: &[&str], machine: &str| {
            let mut results = Results::default();
            for &name in workloads {
                let measured =
                    Measured { rows: Vec::new(), floor: 0.0, stolen: 0.0, conditions: machine.into() };
                results.workloads.insert(name.to_owned(), measured);
            }
            write_docs(docs.path(), &results, &NAMES)?;
            anyhow::Ok([fs::read_to_string(&pages[0])?, fs::read_to_string(&pages[1])?])
        };

        let first = write(&NAMES[1..], "one machine")?;
        assert_eq!(write(&NAMES[1..], "one machine")?, first);
        assert!(first.iter().all(|page| page.starts_with(MAIN) && page.ends_with("-->\n\n## Next\n")));
        assert!(!docs.path().join("performance.svg").exists());
        for page in write(&NAMES[..2], "another")? {
            assert!(
                !page.contains("old figures") && page.contains("another") && page.contains("one machine")
            );
        }
        Ok(())
    }

    #[test]
    fn workloads_that_fill_no_block_are_refused() {
        assert!(check_docs(&NAMES, |name| name == "tcp/set-1").is_err());
        assert!(check_docs(&NAMES, |name| name == "cluster/set-1").is_ok());
    }
}
