//! The names of one database's keys. The head sorts after the data, so that an import brings it last.

use jube::KeyRange;

pub struct Keys {
    pub head: String,
    /// Exists while there may be drafts, and says whose they are.
    pub mark: String,
    pub turn: String,
    blocks: String,
    drafts: String,
    line: String,
}

impl Keys {
    pub fn new(prefix: &str, database: &str) -> Self {
        let name = database.replace('%', "%25").replace('/', "%2F");
        let [head, mark, turn, blocks, drafts, line] = ["head", "draft", "turn", "block/", "draft/", "line/"]
            .map(|end| format!("{prefix}sql/{name}/{end}"));
        Self { head, mark, turn, blocks, drafts, line }
    }

    pub fn block(&self, number: u64) -> String {
        format!("{}{number:010x}", self.blocks)
    }

    pub fn blocks_from(&self, number: u64) -> KeyRange {
        KeyRange::new(self.block(number), KeyRange::prefix(&self.blocks).end())
    }

    pub fn draft(&self, number: u64) -> String {
        format!("{}{number:010x}", self.drafts)
    }

    pub fn drafts(&self) -> KeyRange {
        KeyRange::prefix(&self.drafts)
    }

    /// The key of the block that a draft replaces.
    pub fn block_of_draft(&self, draft: &str) -> String {
        format!("{}{}", self.blocks, draft.strip_prefix(&self.drafts).unwrap_or_default())
    }

    pub fn ticket(&self, arrival: u64, id: u64) -> String {
        format!("{}{arrival:016x}-{id:016x}", self.line)
    }

    pub fn line(&self) -> KeyRange {
        KeyRange::prefix(&self.line)
    }
}
